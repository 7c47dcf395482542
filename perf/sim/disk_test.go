package sim

import (
	"bytes"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"syscall"
	"time"
)

const sector = 512

// A fakeDisk is a disk.Device, with all the faults of a real one.
type fakeDisk struct {
	random        *rand.Rand
	files, synced image
	unsynced      []write
	snapshot      image
	bytesLeft     int // until the process dies, after which it writes nothing
	full          bool
	stalledUntil  time.Duration // for store-disk
}

// An image has the files by name.
type image map[string][]byte

type write struct {
	file   string
	offset int
	bytes  []byte
}

func newFakeDisk(random *rand.Rand) *fakeDisk {
	return &fakeDisk{random: random, bytesLeft: math.MaxInt, files: image{}, synced: image{}}
}

func (m image) clone() image {
	clone := image{}
	for name, file := range m {
		clone[name] = bytes.Clone(file)
	}
	return clone
}

func (m image) apply(w write) {
	m[w.file] = append(m[w.file], make([]byte, max(w.offset+len(w.bytes)-len(m[w.file]), 0))...)
	copy(m[w.file][w.offset:], w.bytes)
}

// pickFile may pick a store's that is not there.
func (d *fakeDisk) pickFile() string {
	names := []string{"sent", "received"}
	for _, name := range slices.Sorted(maps.Keys(d.files)) {
		if !slices.Contains(names[:2], name) {
			names = append(names, name)
		}
	}
	return names[d.random.IntN(len(names))]
}

func (d *fakeDisk) List() (map[string]int64, error) {
	sizes := map[string]int64{}
	for name, file := range d.files {
		sizes[name] = int64(len(file))
	}
	return sizes, nil
}

func (d *fakeDisk) shows(secret []byte) bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(d.files)), func(file []byte) bool { return bytes.Contains(file, secret) })
}

func (d *fakeDisk) Lock() error { return nil }
func (d *fakeDisk) Unlock()     {}

func (d *fakeDisk) Read(name string, into []byte, offset int64) (int, error) {
	file := d.files[name]
	return copy(into, file[min(int(offset), len(file)):]), nil
}

func (d *fakeDisk) Write(name string, data []byte, offset int64) error {
	if d.full {
		return syscall.ENOSPC
	}
	w := write{name, int(offset), bytes.Clone(data[:min(len(data), d.bytesLeft)])}
	d.bytesLeft -= len(w.bytes)
	if len(w.bytes) > 0 {
		d.files.apply(w)
		d.unsynced = append(d.unsynced, w)
	}
	return nil
}

func (d *fakeDisk) Sync(name string) error {
	d.unsynced = slices.DeleteFunc(d.unsynced, func(w write) bool {
		syncs := d.bytesLeft > 0 && w.file == name
		if syncs {
			d.synced.apply(w)
		}
		return syncs
	})
	return nil
}

// Remove is not synced, so a power cut can bring the file back.
func (d *fakeDisk) Remove(name string) error {
	if d.bytesLeft > 0 {
		delete(d.files, name)
	}
	return nil
}

// cutPower keeps some sectors of the writes that were not synced, in any order.
func (d *fakeDisk) cutPower() {
	d.files = d.synced
	d.random.Shuffle(len(d.unsynced), func(i, j int) { d.unsynced[i], d.unsynced[j] = d.unsynced[j], d.unsynced[i] })
	kept := pick(d.random, 0.5, 0.99)
	for _, w := range d.unsynced {
		for len(w.bytes) > 0 {
			n := min(len(w.bytes), sector-w.offset%sector)
			if d.random.Float64() < kept {
				d.files.apply(write{w.file, w.offset, w.bytes[:n]})
			}
			w.offset, w.bytes = w.offset+n, w.bytes[n:]
		}
	}
	d.replace(d.files)
}

func (d *fakeDisk) replace(m image) {
	d.files, d.synced = m.clone(), m.clone()
	d.unsynced = nil
}

func (d *fakeDisk) cut(name string) {
	d.files[name] = d.files[name][:d.random.IntN(len(d.files[name])+1)]
}

func (d *fakeDisk) flip(name string, bits int) {
	for range bits {
		d.files[name][d.random.IntN(len(d.files[name]))] ^= 1 << d.random.IntN(8)
	}
}

// spoil is what may happen to a file while its end runs.
func (d *fakeDisk) spoil(how int) {
	switch name := d.pickFile(); how {
	case 0:
		d.cut(name)
	case 1:
		d.flip(name, min(len(d.files[name]), 3))
	default:
		delete(d.files, name)
	}
}

// mishap is what may happen to a disk while its end is stopped.
func (d *fakeDisk) mishap(other *fakeDisk) {
	d.bytesLeft, d.full = math.MaxInt, d.random.IntN(12) == 0
	name := d.pickFile()
	switch d.random.IntN(12) {
	case 0, 1, 2:
		d.cutPower()
	case 3, 4:
		d.replace(d.snapshot)
	case 5:
		d.replace(other.files)
	case 6:
		d.cut(name)
	case 7:
		d.flip(name, len(d.files[name])/20_000)
	}
	if d.random.IntN(3) == 0 {
		d.snapshot = d.files.clone()
	}
}
