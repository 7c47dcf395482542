package sim

import (
	"bytes"
	"math"
	"math/rand/v2"
	"slices"
	"syscall"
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
}

// An image has the files by name: the store's, then the mirror's.
type image [2][]byte

type write struct {
	file   int
	offset int
	bytes  []byte
}

func newFakeDisk(random *rand.Rand) *fakeDisk {
	return &fakeDisk{random: random, bytesLeft: math.MaxInt}
}

func (m image) clone() image { return image{bytes.Clone(m[0]), bytes.Clone(m[1])} }

func (m *image) apply(w write) {
	file := &m[w.file]
	*file = append(*file, make([]byte, max(w.offset+len(w.bytes)-len(*file), 0))...)
	copy((*file)[w.offset:], w.bytes)
}

func fileNumber(name string) int { return slices.Index([]string{"sent", "received"}, name) }

func (d *fakeDisk) Lock() error { return nil }
func (d *fakeDisk) Unlock()     {}

func (d *fakeDisk) Read(name string, into []byte, offset int64) (int, error) {
	file := d.files[fileNumber(name)]
	return copy(into, file[min(int(offset), len(file)):]), nil
}

func (d *fakeDisk) Write(name string, data []byte, offset int64) error {
	if d.full {
		return syscall.ENOSPC
	}
	w := write{fileNumber(name), int(offset), bytes.Clone(data[:min(len(data), d.bytesLeft)])}
	d.bytesLeft -= len(w.bytes)
	if len(w.bytes) > 0 {
		d.files.apply(w)
		d.unsynced = append(d.unsynced, w)
	}
	return nil
}

func (d *fakeDisk) Sync(name string) error {
	d.unsynced = slices.DeleteFunc(d.unsynced, func(w write) bool {
		syncs := d.bytesLeft > 0 && w.file == fileNumber(name)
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
		d.files[fileNumber(name)] = nil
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

// mishap is what may happen to a disk while its end is stopped.
func (d *fakeDisk) mishap(other *fakeDisk) {
	d.bytesLeft, d.full = math.MaxInt, d.random.IntN(12) == 0
	file := &d.files[d.random.IntN(2)]
	switch d.random.IntN(12) {
	case 0, 1, 2:
		d.cutPower()
	case 3, 4:
		d.replace(d.snapshot)
	case 5:
		d.replace(other.files)
	case 6:
		*file = (*file)[:d.random.IntN(len(*file)+1)]
	case 7:
		for range len(*file) / 20_000 {
			(*file)[d.random.IntN(len(*file))] ^= 1 << d.random.IntN(8)
		}
	}
	if d.random.IntN(3) == 0 {
		d.snapshot = d.files.clone()
	}
}
