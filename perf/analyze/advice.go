package analyze

import (
	"fmt"
	"slices"
	"time"

	"refrain/internal/human"
)

// advise says what would change the result, most important first.
func advise(r *Report) []string {
	advice := []string{}
	if r.Frames == 0 {
		return advice
	}
	add := func(applies bool, format string, arguments ...any) {
		if applies {
			advice = append(advice, fmt.Sprintf(format, arguments...))
		}
	}
	opaque, framing := human.Percent(r.OpaqueBytes, r.FrameBytes), human.Saved(r.FrameBytes, r.RecordBytes)-r.WireSavedPercent
	ours := r.Model == "refrain"
	add(opaque > 50, "%.0f%% of this is encrypted or compressed, and new: place Refrain before the VPN or the TLS proxy.", opaque)
	add(ours && framing > 15 && r.settings.FlushDelay < 10*time.Millisecond && r.Frames > 100,
		"The tunnel's own framing takes %.0f points, because few frames share a datagram: if they can wait, try --set flush-delay=20ms.", framing)
	add(r.FrameBytes < 10<<20, "This is only %s, and a store saves more the longer it has listened: try an hour of traffic.", human.Bytes(r.FrameBytes))
	add(ours && r.settings.Compress == "fast" && human.Percent(r.CompressionSavedBytes, r.FrameBytes) > 5,
		"Much of what is new here compresses: --set compress=auto saves more whenever there is time for it.")

	trials, what := r.StoreSizes, "store"
	if r.DiskSize > 0 {
		trials, what = r.DiskSizes, "disk"
	}
	if len(trials) == 0 {
		add(ours && r.DiskSize == 0 && r.StoreUsed == r.StoreSize && opaque < 95, "The store filled up: --compare shows whether a larger one would save more.")
		add(ours && r.DiskSize == 0 && r.FrameBytes > max(4*uint64(r.StoreSize), 1<<30), "For repeats that lie further apart than memory reaches, try --set store-disk=100GiB.")
		add(r.filledDisk(), "The disk filled up: --compare shows whether a larger one would save more.")
		return advice
	}
	best := trials[len(trials)-1].WireSavedPercent
	enough := trials[slices.IndexFunc(trials, func(t Trial) bool { return t.WireSavedPercent >= best-0.5 })]
	add(best > 0 && enough.Name != "none", "A %s of %s comes within half a point of the largest one tried.", what, enough.Name)
	add(enough.Name == "none", "A disk would add less than half a point.")
	return advice
}
