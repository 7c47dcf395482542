package cache

import (
	"iter"
	"math/bits"

	"refrain/internal/mem"
)

// groupPages is how many pages' descriptions take memory, and give it back, together.
const groupPages = 64

// descriptions are those of a pool's store or mirror. They are mapped for all its pages, and resident only for some groups.
type descriptions struct {
	pool     *Pool
	region   *mem.Region
	tables   [][]byte // each with so much for every page
	groups   int
	resident []uint64 // a bit for each
	bytes    int
}

func newDescriptions(pool *Pool, sizes ...int) (d descriptions, err error) {
	const alignment = 64 << 10 // the longest page of any system
	d = descriptions{pool: pool, groups: (pool.size/PageSize + groupPages - 1) / groupPages}
	d.resident = make([]uint64, (d.groups+63)/64)
	room := func(size int) int { return (d.groups*groupPages*size + alignment - 1) &^ (alignment - 1) }
	total := 0
	for _, size := range sizes {
		total += room(size)
	}
	if d.region, err = mem.MapSparse(total); err != nil {
		return d, err
	}
	rest := d.region.Bytes
	for _, size := range sizes {
		d.tables, rest = append(d.tables, rest[:d.groups*groupPages*size]), rest[room(size):]
	}
	return d, nil
}

func (d *descriptions) groupSize() (bytes int) {
	for _, table := range d.tables {
		bytes += len(table) / d.groups
	}
	return bytes
}

func (d *descriptions) has(group int) bool { return d.resident[group/64]>>(group%64)&1 != 0 }

// take reports whether there is memory to describe a page.
func (d *descriptions) take(number uint64) bool {
	group := int(number / groupPages)
	if d.has(group) {
		return true
	}
	if int(d.pool.described.Load()) >= d.pool.mostDescribed() {
		return false
	}
	d.resident[group/64] |= 1 << (group % 64)
	d.count(d.groupSize())
	return true
}

func (d *descriptions) count(bytes int) {
	d.bytes += bytes
	d.pool.described.Add(int64(bytes))
}

// from yields the resident groups in the order of the hand, beginning after a page's.
func (d *descriptions) from(number uint64) iter.Seq[int] {
	return func(yield func(int) bool) {
		for i := range d.groups {
			if group := (int(number/groupPages) + 1 + i) % d.groups; d.has(group) && !yield(group) {
				return
			}
		}
	}
}

// forget makes a group's descriptions zero. Their memory goes with the next giveBack.
func (d *descriptions) forget(group int) {
	for _, table := range d.tables {
		size := len(table) / d.groups
		clear(table[group*size:][:size])
	}
	d.resident[group/64] &^= 1 << (group % 64)
	d.count(-d.groupSize())
}

func (d *descriptions) giveBack() {
	for first := 0; first < d.groups; first++ {
		end := first
		for end < d.groups && !d.has(end) {
			end += min(bits.TrailingZeros64(d.resident[end/64]>>(end%64)), 64-end%64)
		}
		for _, table := range d.tables {
			size := len(table) / d.groups
			mem.Release(table[first*size : min(end, d.groups)*size])
		}
		first = end
	}
}

func (d *descriptions) forgetAll() {
	if d.bytes == 0 {
		return
	}
	for group := range d.from(0) {
		d.forget(group)
	}
	d.giveBack()
}
