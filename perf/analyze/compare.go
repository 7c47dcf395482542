package analyze

import (
	"context"
	"runtime/debug"
	"slices"

	"refrain/internal/human"
	"refrain/internal/settings"
)

func trialOf(name string, r *Report) Trial {
	return Trial{
		Name: name, StoreSize: r.StoreSize, DiskSize: r.DiskSize, MatchedPercent: human.Percent(r.MatchedBytes, r.PayloadBytes),
		SavedPercent: human.Saved(r.FrameBytes, r.RecordBytes), WireSavedPercent: r.WireSavedPercent, Seconds: r.Seconds,
	}
}

// again makes one more pass for a comparison. It returns nil if that was interrupted or failed.
func (a *analysis) again(ctx context.Context, main *Report, paper bool, pairs []string) (*Report, error) {
	debug.FreeOSMemory() // of the last pass
	r, err := a.pass(ctx, paper, pairs)
	if err != nil || ctx.Err() != nil {
		return nil, err
	}
	main.Mismatches += r.Mismatches
	return r, nil
}

// compareSizes tries larger and larger stores, up to one that the input does not fill.
func (a *analysis) compareSizes(ctx context.Context, main *Report) (trials []Trial, err error) {
	sizes := []int{1 << 20, 4 << 20, 16 << 20, 64 << 20, 256 << 20, 1 << 30, main.StoreSize}
	slices.Sort(sizes)
	for _, size := range slices.Compact(sizes) {
		r := main
		if size != main.StoreSize {
			if r, err = a.again(ctx, main, false, append(slices.Clone(a.Settings), sizeSetting(size))); r == nil {
				break
			}
		}
		trials = append(trials, trialOf(settings.FormatSize(size), r))
		if size >= main.StoreSize && r.StoreUsed < size {
			break
		}
	}
	return trials, err
}

// compareDisks tries no disk, and then larger and larger ones, up to one that the input does not fill.
func (a *analysis) compareDisks(ctx context.Context, main *Report) (trials []Trial, err error) {
	sizes := []int{0, main.DiskSize}
	for size := max(2*main.StoreSize, 1<<20); size <= mostDisk; size *= 2 {
		sizes = append(sizes, size)
	}
	slices.Sort(sizes)
	filled := true
	for _, size := range slices.Compact(sizes) {
		r, name := main, settings.FormatSize(size)
		if size != main.DiskSize && !filled {
			continue
		}
		if size != main.DiskSize {
			if r, err = a.again(ctx, main, false, append(slices.Clone(a.Settings), "store-disk="+name)); r == nil {
				break
			}
		}
		if size == 0 {
			name = "none"
		}
		trials = append(trials, trialOf(name, r))
		filled = size == 0 || r.filledDisk()
	}
	return trials, err
}

const mostDisk = 8 << 40

func (r *Report) filledDisk() bool { return r.diskWritten > uint64(r.DiskUsed) }

// ladder is the paper's argument. Each step keeps the ones before it; a variant does not stay.
var ladder = []struct {
	name    string
	pairs   []string
	variant bool
	files   bool // it needs their names
}{
	{name: "MODP 32, 32-byte chunks, FIFO", pairs: []string{"selector=modp", "chunk-size=32", "overlap=none", "bypass-below=0", "policy=fifo"}},
	{name: "Base case: WINN 35", pairs: []string{"selector=winn"}},
	{name: "+ 64-byte chunks", pairs: []string{"chunk-size=64"}},
	{name: "+ size bypass at 96", pairs: []string{"bypass-below=96"}},
	{name: "+ half overlap", pairs: []string{"overlap=half"}},
	{name: "or any overlap", pairs: []string{"overlap=any"}, variant: true},
	{name: "or LRU", pairs: []string{"policy=lru"}, variant: true},
	{name: "+ LSA: the paper's best", pairs: []string{"policy=lsa"}},
	{name: "or MAXP", pairs: []string{"selector=maxp"}, variant: true},
	{name: "or SAMPLEBYTE", pairs: []string{"selector=samplebyte"}, variant: true},
	{name: "or SAMPLEBYTE, trained", pairs: []string{"selector=samplebyte", "train=on"}, variant: true},
	{name: "or FIXED", pairs: []string{"selector=fixed"}, variant: true},
	{name: "or textiness bypass", pairs: []string{"content=text"}, variant: true},
	{name: "or five-band periods", pairs: []string{"content=bands"}, variant: true},
	{name: "or bypass by file type", pairs: []string{"bypass-types=mp3,mp4,mkv,webm,ogg,jpg,jpeg,png,gif,webp,gz,xz,zst,bz2,zip,7z"}, variant: true, files: true},
}

// climb runs each of the paper's techniques, and then Refrain, with the main run's store size.
func (a *analysis) climb(ctx context.Context, main *Report) (trials []Trial, err error) {
	kept := []string{sizeSetting(main.StoreSize)}
	for _, rung := range ladder {
		if rung.files && main.Files == 0 {
			continue
		}
		pairs := slices.Concat(kept, rung.pairs)
		r, err := a.again(ctx, main, true, pairs)
		if r == nil {
			return trials, err
		}
		trials = append(trials, trialOf(rung.name, r))
		if !rung.variant {
			kept = pairs
		}
	}
	r, err := a.again(ctx, main, false, kept[:1])
	if r != nil {
		trials = append(trials, trialOf("Refrain", r))
	}
	return trials, err
}
