package tier

import (
	"bytes"
	"encoding/hex"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"refrain/internal/disk"
	"refrain/internal/settings"
	"refrain/shim"
)

// A bench is a Tier on a real folder, with no workers.
type bench struct {
	*testing.T
	*Tier
	folder string
	size   int
	clock  time.Duration
}

func newBench(t *testing.T, size int) *bench {
	b := &bench{T: t, folder: t.TempDir(), size: size}
	b.start()
	t.Cleanup(func() { b.Close() })
	return b
}

func (b *bench) start() {
	var err error
	clock := func() time.Time { return time.Unix(1e9, 0).Add(b.clock) }
	if b.Tier, err = New(Config{Device: &disk.Folder{Path: b.folder}, Size: b.size, Clock: clock, Stepped: true}, nil); err != nil {
		b.Fatal(err)
	}
	b.Follow(shim.Options{Period: 256, PeriodOpaque: 512}, true)
}

func (b *bench) restart(accounts ...*Account) {
	for _, a := range accounts {
		a.Close()
	}
	b.Close()
	b.start()
}

func (b *bench) settle() {
	b.Step(b.clock)
	for b.reader.pending+b.writer.pending > 0 {
		b.Step(b.clock)
	}
}

func (b *bench) open(key byte) *Account {
	a := b.Open([32]byte{key}, nil, nil)
	a.Begin(Terms{Tiered: true, Size: 32 << 20})
	b.settle()
	return a
}

func (b *bench) save(a *Account, data []byte) {
	for part := range slices.Chunk(data, mostSegment) {
		s := &saving{account: a, round: a.round, buffer: b.buffers.take(), entry: entry{Name: a.nameOf(part), Size: uint32(len(part))}}
		b.buffers.writing++
		copy(s.data(), part)
		s.start()
		b.clock += time.Second
		b.settle()
	}
}

// has returns how many of data's bytes the disk gives back.
func (b *bench) has(a *Account, data []byte) (n int) {
	for part := range slices.Chunk(data, mostSegment) {
		if s := a.named(a.nameOf(part)); s != nil {
			a.read(s.id, func(got []byte, done func()) {
				if got != nil && !bytes.Equal(got, part) {
					b.Error("the disk has given other bytes")
				}
				n += len(got)
				done()
			})
			b.settle()
		}
	}
	return n
}

func (b *bench) onDisk() (bytes int) {
	sizes, _ := b.config.Device.List()
	for _, size := range sizes {
		bytes += int(size)
	}
	return bytes
}

func noise(seed byte, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func TestWhatHasEarnedOutlastsWhatHasNotEvenAfterARestart(t *testing.T) {
	b := newBench(t, 16<<20)
	a := b.open(1)
	earner, idler := noise(1, 3<<20), noise(2, 3<<20)
	b.save(a, earner)
	for _, v := range a.owner.volumes {
		v.earn(v.bytes)
	}
	b.save(a, idler)
	b.restart(a)
	a = b.open(1)
	b.save(a, noise(3, 18<<20))
	if got := [2]int{b.has(a, earner), b.has(a, idler)}; got != [2]int{len(earner), 0} {
		t.Errorf("it has %v", got)
	}
	if s := b.Stats(); b.onDisk() > b.size || s.Used < b.size*3/4 || s.Written > 19<<20 || s.Reach < 15*time.Second || s.Reach > 30*time.Second {
		t.Errorf("with %d bytes on the disk: %+v", b.onDisk(), s)
	}
}

func TestAFloodEvictsOnlyItsOwnAndThoseOfNoPeer(t *testing.T) {
	b := newBench(t, 16<<20)
	quiet, gone := b.open(1), b.open(2)
	flood := b.open(3)
	b.save(quiet, noise(1, 4<<20))
	b.save(gone, noise(2, 2<<20))
	gone.Close()
	b.save(flood, noise(3, 30<<20))
	if got := [2]int{b.has(quiet, noise(1, 4<<20)), b.open(2).Used()}; got != [2]int{4 << 20, 0} {
		t.Errorf("it has %v", got)
	}
}

func TestAShiftedCopyIsNotWrittenAgainAndStaysItsOwners(t *testing.T) {
	b := newBench(t, 64<<20)
	first, second := b.open(1), b.open(2)
	data := noise(1, 8<<20)
	shifted := slices.Concat(noise(2, 70_001), data[:3<<20], []byte("an edit"), data[3<<20:])
	b.save(first, data)
	b.save(second, shifted)
	b.restart(first, second)
	first, second = b.open(1), b.open(2)
	if b.has(second, shifted) != len(shifted) || b.has(second, data) > 0 || second.Used() > len(data)/10 {
		t.Errorf("the copy takes %d bytes, and gives %d", second.Used(), b.has(second, shifted))
	}
	first.Flush()
	b.settle()
	if b.has(second, shifted) > mostSegment || b.onDisk() > second.Used() || b.Stats().Damaged > 0 {
		t.Errorf("after a flush of the first, %d bytes are on the disk: %+v", b.onDisk(), b.Stats())
	}
}

func TestAnotherKeyRemovesTheFilesAndOthersAreLeftAlone(t *testing.T) {
	b := newBench(t, 16<<20)
	notes := filepath.Join(b.folder, "notes.data")
	if err := os.WriteFile(notes, []byte("x"), 0o600); err != nil {
		t.Fatal(err)
	}
	b.restart()
	a := b.open(1)
	b.save(a, noise(1, 20<<20))
	a.Rekey([32]byte{2})
	b.settle()
	if b.onDisk() != 1 {
		t.Errorf("%d bytes are left", b.onDisk())
	}
}

func TestASmallerSizeTakesEffectWithoutTraffic(t *testing.T) {
	b := newBench(t, 32<<20)
	a := b.open(1)
	b.save(a, noise(1, 12<<20))
	b.size = 4 << 20
	b.restart(a)
	b.open(1)
	b.clock += creditEvery
	b.settle()
	if used := b.onDisk(); used > b.size || used == 0 {
		t.Errorf("it takes %d bytes", used)
	}
}

func TestARecipeWhoseBaseHasBecomeOneIsWrittenAgain(t *testing.T) {
	b := newBench(t, 64<<20)
	first, second := b.open(1), b.open(2)
	third := b.open(3)
	data := noise(1, mostSegment)
	b.save(first, data)
	b.save(second, data)
	first.Flush()
	first.Begin(Terms{Tiered: true, Size: 32 << 20})
	b.save(third, data)
	b.save(first, data)
	if b.has(second, data) > 0 {
		t.Fatal("its base is still there")
	}
	b.save(second, data)
	if b.has(second, data) != len(data) {
		t.Error("it stays unreadable")
	}
}

func TestTheIndexTakesUnderAMiBForEachGiB(t *testing.T) {
	values := settings.Defaults()
	for _, size := range []int{1 << 30, 4 << 40, maxSize} {
		if err := values.Set("store-disk", settings.FormatSize(size)); err != nil {
			t.Fatal(err)
		}
		needs := settings.Needs(&values, false)
		if index := indexSize(size); index > size>>10 || needs[len(needs)-1].Bytes < index+2*(mostWriting+mostReading)*bufferSize {
			t.Errorf("for %d bytes it takes %d, and the settings allow %v", size, index, needs)
		}
	}
}

// Every later release must read these.
func TestFilesOfFormat1StillLoad(t *testing.T) {
	b := newBench(t, 16<<20)
	data := noise(1, 6000)
	edited := slices.Concat([]byte("new"), data)
	if err := os.CopyFS(b.folder, os.DirFS("testdata/format1")); err != nil {
		t.Fatal(err)
	}
	b.restart()
	a := b.open(1)
	a.Begin(Terms{Tiered: true, Size: 64 << 10})
	if b.has(a, data) != len(data) || b.has(a, edited) != len(edited) || a.named(a.nameOf(edited)).flags != isRecipe {
		t.Errorf("%+v", b.Stats())
	}
	for _, hook := range b.hooksOf(data, &a.scale) {
		if b.index.find(hook ^ uint64(a.owner.id))[0] == 0 {
			t.Errorf("hook %x is not found", hook)
		}
	}
}

func FuzzMessage(f *testing.F) {
	for _, seed := range []string{"220101", "2107" + "000102030405060708090a0b0c0d0e0f" + "8080088040", "2001" + hex.EncodeToString(make([]byte, 32)) + "0a05037f"} {
		message, _ := hex.DecodeString(seed)
		if _, ok := parseMessage(message, nil); !ok {
			f.Fatal("refused: ", seed)
		}
		f.Add(message)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		m, ok := parseMessage(data, nil)
		if !ok {
			return
		}
		again, ok := parseMessage(m.bytes(), nil)
		if !ok || m.size > mostSegment || again.name != m.name || !slices.Equal(again.spans, m.spans) {
			t.Errorf("%+v has become %+v", m, again)
		}
	})
}

func FuzzRecipe(f *testing.F) {
	base := noise(1, 1000)
	f.Add((&recipe{make([]baseName, 1), []piece{{10, 500, 0, 7}}}).bytes(base), uint16(len(base)))
	f.Fuzz(func(t *testing.T, text []byte, size uint16) {
		data := make([]byte, size)
		r, ok := parseRecipe(data, text)
		if !ok {
			return
		}
		r.fill(data, 0, base)
		if again, ok := parseRecipe(data, r.bytes(data)); !ok || !slices.Equal(again.pieces, r.pieces) {
			t.Errorf("%+v has become %+v", r, again)
		}
	})
}

func FuzzIndex(f *testing.F) {
	sealer := disk.NewSealer([32]byte{}, "test")
	f.Add(make([]byte, entrySize), []byte("rest"))
	f.Fuzz(func(t *testing.T, plain, rest []byte) {
		box := append(make([]byte, disk.BoxHead), plain...)
		box = append(box, make([]byte, entrySize)...)[:entrySize]
		sealer.Seal(box, boxContext(asEntry, 1, name{}))
		_, entries, _ := parseIndex(sealer, 1, slices.Concat(sealHeader(sealer, 1, header{}), box, rest))
		if len(entries) > 1 || len(entries) == 1 && boxSize(int(entries[0].Stored)) > bufferSize {
			t.Errorf("%+v", entries)
		}
		if owner, number, ok := parseFileName(string(rest)); ok && !bytes.HasPrefix(rest, []byte(fileStem(owner, number))) {
			t.Errorf("%q is taken for a volume", rest)
		}
	})
}
