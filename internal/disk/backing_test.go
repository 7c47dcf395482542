package disk

import (
	"bytes"
	"cmp"
	"errors"
	"flag"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"refrain"
	"refrain/cache"
	"refrain/shim"
)

var update = flag.Bool("update", false, "write testdata anew, which is only for a new version")

const page = cache.PageSize

type end struct {
	*Backing
	store  *cache.Store
	mirror *cache.Mirror
	outbox [][]byte
	told   int // bytes
}

// A link has bytes go from its first end to its second.
type link struct {
	testing.TB
	ends    [2]*end
	folders [2]string
	size    int
	key     byte
	epoch   uint64
	now     time.Duration
	loses   func() bool
}

func newLink(t testing.TB, size int) *link {
	l := &link{TB: t, size: size, folders: [2]string{t.TempDir(), t.TempDir()}, loses: func() bool { return false }}
	t.Cleanup(l.crash)
	return l
}

func (l *link) must(err error) {
	l.Helper()
	if err != nil {
		l.Fatal(err)
	}
}

func (l *link) crash() {
	for i, e := range l.ends {
		if e != nil {
			e.Close()
			e.store.Close()
			e.mirror.Close()
		}
		l.ends[i] = nil
	}
}

func (l *link) stop() {
	l.ends[0].Finish()
	l.ends[1].Finish()
	l.crash()
}

func (l *link) open() {
	for i := range l.ends {
		e := new(end)
		var errs [3]error
		e.store, errs[0] = cache.NewStore(l.size, 1)
		e.mirror, errs[1] = cache.NewMirror(l.size)
		e.Backing, errs[2] = New(Config{
			Store: e.store, Mirror: e.mirror, Size: l.size, Key: [32]byte{l.key}, Device: &Folder{Path: l.folders[i]}, SaveEvery: time.Second,
			Tell: func(_ uint64, message []byte) { e.outbox, e.told = append(e.outbox, message), e.told+len(message) },
		})
		l.must(errors.Join(errs[:]...))
		l.must(e.Open())
		e.Follow(shim.Options{Selector: refrain.Winn, Period: 32, PeriodOpaque: 256})
		l.ends[i] = e
	}
}

func (l *link) begin() {
	l.epoch++
	for _, e := range l.ends {
		e.Begin(Epoch{Number: l.epoch, Size: l.size, Restores: true})
	}
}

func (l *link) start() {
	l.open()
	l.begin()
	l.run(time.Minute)
}

func (l *link) run(d time.Duration) {
	for end := l.now + d; l.now < end; l.now += 100 * time.Millisecond {
		for i, e := range l.ends {
			for busy := true; busy; {
				busy, _ = e.Step(l.now)
			}
			for _, message := range e.outbox {
				if !l.loses() {
					l.ends[1-i].Hear(l.now, l.epoch, message)
				}
			}
			e.outbox = nil
		}
	}
}

func content(number int) []byte {
	data := make([]byte, page)
	_, _ = rand.NewChaCha8([32]byte{byte(number), byte(number >> 8)}).Read(data)
	return data
}

// send returns where each page has gone.
func (l *link) send(pages int) (positions []cache.Position) {
	shard := l.ends[0].store.Shard(0)
	var stream cache.Stream
	for number := range pages {
		record := shard.Begin(false)
		at, _ := shard.Append(&stream, content(number))
		shard.Judge(record, l.ends[1].mirror.Write(at, content(number)))
		shard.Release(record)
		positions = append(positions, at)
	}
	return positions
}

// usable counts the pages that the store offers, each of which the mirror must have.
func (l *link) usable(positions []cache.Position) (pages int) {
	l.Helper()
	got := make([]byte, page)
	for number, at := range positions {
		if _, stored := l.ends[0].store.Shard(0).View(at); len(stored) > 0 {
			if !l.ends[1].mirror.Read(got, at) || !bytes.Equal(got, stored) || !bytes.Equal(got, content(number)) {
				l.Fatalf("page %d is in use, and the ends do not have the same", number)
			}
			pages++
		}
	}
	return pages
}

// edit changes a file of the second end.
func (l *link) edit(which int, change func([]byte) []byte) {
	path := filepath.Join(l.folders[1], fileNames[which])
	file, err := os.ReadFile(path)
	l.must(err)
	l.must(os.WriteFile(path, change(file), 0o600))
}

func TestEachMishapCostsOnlyItsPagesAndIsNamed(t *testing.T) {
	const pages = 300
	eachFile := func(l *link, change func([]byte) []byte) {
		l.edit(sent, change)
		l.edit(received, change)
	}
	for name, c := range map[string]struct {
		mishap  func(*link)
		left    int
		warning string
	}{
		"none": {func(*link) {}, pages, ""},
		"a bit": {func(l *link) {
			l.edit(received, func(b []byte) []byte { b[slotOffset(7)+100]++; return b })
		}, pages - 1, "4.00 KiB is damaged"},
		"slots swapped": {func(l *link) {
			l.edit(received, func(b []byte) []byte { copy(b[slotOffset(1):slotOffset(2)], b[slotOffset(0):]); return b })
		}, pages - 1, "is damaged"},
		"cut off":     {func(l *link) { l.edit(received, func(b []byte) []byte { return b[:slotOffset(100)+9] }) }, 100, "800 KiB is damaged or cut off"},
		"first block": {func(l *link) { eachFile(l, func(b []byte) []byte { clear(b[:page]); return b }) }, pages, ""},
		"all of it":   {func(l *link) { eachFile(l, func([]byte) []byte { return []byte("no store") }) }, 0, "are damaged"},
		"newer": {func(l *link) {
			eachFile(l, func([]byte) []byte { return append([]byte("\x02"+magic), make([]byte, page)...) })
		}, 0, "newer refrain"},
		"another key":  {func(l *link) { l.key++ }, 0, "another key"},
		"a new size":   {func(l *link) { l.size *= 2 }, 0, "store-size of 2.00 MiB"},
		"none there":   {func(l *link) { l.folders[1] = l.TempDir() }, 0, "differ in 100%"},
		"not a folder": {func(l *link) { l.folders[1] = filepath.Join(l.folders[1], "sent", "below") }, 0, "not a directory"},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLink(t, 2<<20)
			l.start()
			positions := l.send(pages)
			l.stop()
			c.mishap(l)
			random := rand.New(rand.NewPCG(1, 1))
			l.loses = func() bool { return name == "a bit" && random.IntN(4) == 0 }
			l.start()
			warning := l.ends[1].Stats().Warning
			if left := l.usable(positions); left != c.left || !strings.Contains(warning, c.warning) || c.warning == "" && warning != "" {
				t.Errorf("%d pages are left, with %q; want %d and %q", left, warning, c.left, c.warning)
			}
			l.stop()
			l.start()
			if s := l.ends[0].Stats(); s.Warning != "" || s.OnDisk[sent] != c.left*page {
				t.Errorf("at the next start, the other end has %+v", s)
			}
		})
	}
}

func TestAgreeingIsCheap(t *testing.T) {
	const size = 80 << 20 // more than one run of groups
	l := newLink(t, size)
	l.start()
	positions := l.send(size / page)
	l.begin() // as when the peer has restarted: nothing is on disk yet
	l.run(time.Second)
	if told := l.ends[0].told + l.ends[1].told; l.usable(positions) != len(positions) || told > size/50_000 {
		t.Errorf("%d pages are in use after %d bytes", l.usable(positions), told)
	}
	l.ends[1].mirror.Flush()
	l.begin()
	l.run(time.Second)
	if told := l.ends[0].told + l.ends[1].told; l.usable(positions) > 0 || told > size*22/10_000 {
		t.Errorf("%d pages are in use after %d bytes, though all differ", l.usable(positions), told)
	}
}

func TestNewBytesWinOverOldOnes(t *testing.T) {
	l := newLink(t, cache.MinSize)
	l.start()
	old := l.send(16)
	l.stop()
	l.open()
	l.begin()
	fresh := l.send(4) // before anything is loaded
	l.run(time.Minute)
	if l.usable(old) != 12 || l.usable(fresh) != 4 {
		t.Errorf("%d old pages and %d new ones are in use", l.usable(old), l.usable(fresh))
	}
}

func TestAGenerationThatComesAgainIsSavedAgain(t *testing.T) {
	l := newLink(t, cache.MinSize)
	l.start()
	positions := l.send(1)
	l.stop()
	own := l.folders[0]
	l.folders[0] = t.TempDir() // so that the sender counts from the start again
	l.start()
	l.ends[1].mirror.Write(positions[0], content(99))
	l.stop()
	l.folders[0] = own
	l.open()
	l.begin()
	l.run(time.Second)
	var got [page]byte
	if p, _ := l.ends[1].mirror.Describe(0); l.usable(positions) != 0 || !l.ends[1].mirror.Copy(&got, 0, p) || !bytes.Equal(got[:], content(99)) {
		t.Error("the mirror has come back with the older bytes")
	}
}

func TestAFolderHasOneBacking(t *testing.T) {
	first := &Folder{Path: t.TempDir()}
	if err := first.Lock(); err != nil {
		t.Fatal(err)
	}
	second := &Folder{Path: first.Path}
	defer second.Unlock()
	refused := second.Lock()
	first.Unlock()
	if err := second.Lock(); err != nil || !errors.Is(refused, ErrInUse) {
		t.Error(refused, err)
	}
}

// A stuckDisk does not return from a write until it is told to.
type stuckDisk struct {
	Device
	entered, proceed chan struct{}
}

func (d stuckDisk) Write(string, []byte, int64) error {
	d.entered <- struct{}{}
	<-d.proceed
	return errors.New("too late")
}

func TestAStuckDiskHoldsUpNothingElse(t *testing.T) {
	l := newLink(t, cache.MinSize)
	l.start()
	l.send(4)
	b := l.ends[0].Backing
	disk := stuckDisk{b.config.Device, make(chan struct{}, 2*headerCopies), make(chan struct{})}
	b.config.Device = disk
	done := make(chan struct{})
	go func() {
		defer close(done)
		b.Finish()
	}()
	<-disk.entered
	b.mutex.Lock()
	b.waitsSince = b.waitsSince.Add(-slowAfter)
	b.mutex.Unlock()
	if warning := b.Stats().Warning; !strings.Contains(warning, "slow") {
		t.Errorf("the warning is %q", warning)
	}
	l.begin()
	l.crash() // which frees the memory under it
	close(disk.proceed)
	<-done
}

// Every release must open these files.
func TestVersion1Opens(t *testing.T) {
	l := newLink(t, cache.MinSize)
	l.start()
	positions := l.send(2)
	l.stop()
	for end, name := range fileNames {
		golden, own := filepath.Join("testdata", "v1-"+name), filepath.Join(l.folders[end], name)
		if *update {
			golden, own = own, golden
		} else {
			l.must(os.Remove(filepath.Join(l.folders[end], fileNames[1-end])))
		}
		file, err := os.ReadFile(golden)
		l.must(cmp.Or(err, os.WriteFile(own, file, 0o600)))
	}
	l.start()
	if l.usable(positions) != 2 {
		t.Error(l.ends[0].Stats(), l.ends[1].Stats())
	}
}

// FuzzMessages plays a peer that has the key.
func FuzzMessages(f *testing.F) {
	f.Add(append(run{ofGroups: true}.head(offer), make([]byte, 16)...), append(run{ofGroups: true}.head(answer), bytes.Repeat([]byte{1}, 16)...))
	f.Add(run{index: 1 << 30}.head(offer), run{index: 1}.head(answer))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		l := newLink(t, 130*page)
		l.open()
		l.begin()
		l.send(3)
		l.begin()
		l.loses = func() bool { return true }
		for _, message := range [][]byte{first, second, first} {
			l.ends[0].Hear(l.now, l.epoch, message)
			l.ends[1].Hear(l.now, l.epoch, message)
			l.run(time.Millisecond)
		}
		if used, _ := l.ends[1].mirror.Fill(); used > 0 {
			t.Error("the mirror has woken pages without their sums")
		}
	})
}

func FuzzFiles(f *testing.F) {
	golden, _ := os.ReadFile("testdata/v1-sent")
	f.Add(golden[:headerSize], golden[firstSlot:][:100], uint16(len(golden)))
	f.Fuzz(func(t *testing.T, head, slot []byte, size uint16) {
		l := newLink(t, cache.MinSize)
		file := bytes.Clone(golden)
		copy(file, head)
		copy(file[firstSlot:], slot)
		l.must(os.WriteFile(filepath.Join(l.folders[0], "sent"), file[:min(len(file), int(size))], 0o600))
		l.open()
		l.begin()
		l.run(time.Millisecond)
		var got [page]byte
		for number := range 16 {
			if p, _ := l.ends[0].store.Describe(number); p.Chunks != 0 && l.ends[0].store.Copy(&got, number, p) && !bytes.Equal(got[:], content(number)) {
				t.Error("a wrong page was loaded")
			}
		}
	})
}

// BenchmarkLoad reports the speed at which two ends load a store and its mirror, in turn.
func BenchmarkLoad(b *testing.B) {
	const size = 256 << 20
	l := newLink(b, size)
	l.start()
	l.send(size / page)
	b.SetBytes(2 * size)
	for b.Loop() {
		b.StopTimer()
		l.stop()
		l.open()
		l.ends[0].store.Populate()
		l.ends[1].store.Populate()
		l.ends[1].mirror.Populate()
		b.StartTimer()
		l.begin()
		l.run(time.Millisecond)
	}
}
