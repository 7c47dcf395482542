package tier

import (
	"cmp"
	"slices"
	"time"
)

// A shelf is the volumes on the disk. Each is one peer's, is only ever appended to, and is evicted whole.
type shelf struct {
	owners  map[ownerID]*owner
	volumes map[uint32]*volume // by number
	counter uint32             // above every number and turn
	used    int                // bytes
	limit   int                // less than the size while the disk is full
	spares  bool

	isLocked, isListed, isListing bool
	loads                         []*volume // whose indexes have not been read
	isLoading                     bool
	removing                      int // volumes that have been flushed
	indexesAt, creditAt           time.Duration
	unindexed                     []*volume
	unremoved                     []removal
}

// An owner is a key that has files, or an account.
type owner struct {
	id           ownerID
	account      *Account // nil if no peer has the key
	volumes      []*volume
	open         *volume
	bytes, slots int
	isFlushed    bool // before the disk was listed
}

type volume struct {
	owner  *owner
	number uint32
	header header
	saved  header // what the disk has of that

	bytes, slots int
	end          int    // of its data
	newest       uint32 // the slot of its last segment
	indexEnd     int
	unindexed    []byte // sealed entries

	isLoaded, isGone bool
}

func (v *volume) file(suffix string) string { return fileStem(v.owner.id, v.number) + suffix }

// earn credits it with bytes that it has saved.
func (v *volume) earn(bytes int) {
	const creditCap = 16
	v.header.Credit = min(v.header.Credit+uint64(bytes), creditCap*uint64(v.bytes))
}

func (t *Tier) ownerOf(id ownerID) *owner {
	if t.owners[id] == nil {
		t.owners[id] = &owner{id: id}
	}
	return t.owners[id]
}

func (t *Tier) forgetIfEmpty(o *owner) {
	if o.account == nil && len(o.volumes) == 0 && !o.isFlushed {
		delete(t.owners, o.id)
	}
}

func (t *Tier) addVolume(o *owner, number uint32) *volume {
	v := &volume{owner: o, number: number, header: header{Turn: number}}
	t.volumes[number], t.counter = v, max(t.counter, number)
	o.volumes = append(o.volumes, v)
	return v
}

func (t *Tier) count(v *volume, bytes, slots int) {
	o := v.owner
	t.used += bytes
	v.bytes, v.slots = v.bytes+bytes, v.slots+slots
	o.bytes, o.slots = o.bytes+bytes, o.slots+slots
	if o.account != nil {
		o.account.used.Store(int64(o.bytes))
	}
}

func (t *Tier) volumeSize() int {
	return min(max(t.config.Size/256, min(t.config.Size/8, 8<<20)), 1<<30)
}

// roomFor returns the volume at whose end a box of so many bytes is to be written, or nil.
func (t *Tier) roomFor(o *owner, bytes int) *volume {
	if !t.makeRoom(bytes + entrySize + prefixSize + headerSize) {
		return nil
	}
	if o.open != nil && o.open.end+bytes > t.volumeSize() {
		t.closeVolume(o)
	}
	if o.open == nil {
		t.openVolume(o)
	}
	o.open.end += bytes
	t.count(o.open, bytes+entrySize, 0)
	return o.open
}

func (t *Tier) makeRoom(bytes int) (ok bool) {
	for t.used+bytes > t.limit || t.index.isFull() {
		if !t.evict() {
			return false
		}
	}
	return true
}

func (t *Tier) openVolume(o *owner) {
	v := t.addVolume(o, t.counter+1)
	v.header.Started, v.isLoaded = t.config.Clock().Unix(), true
	v.end, v.indexEnd = prefixSize, headerSize
	o.open = v
	t.count(v, prefixSize+headerSize, 0)
	o.account.sealer.ChangeKey()
	t.write(v, dataSuffix, prefix, 0)
	t.writeHeader(v)
}

func (t *Tier) closeVolume(o *owner) {
	if o.open != nil {
		t.writeIndex(o.open)
		o.open = nil
	}
}

// evict takes a volume from a key that no peer has, or else from the peer that has most. It reports whether there was any.
func (t *Tier) evict() bool {
	var victim *owner
	for _, o := range t.owners {
		if len(o.volumes) > 0 && (victim == nil || t.compareClaims(o, victim) < 0) {
			victim = o
		}
	}
	if victim == nil {
		return false
	}
	for {
		v := slices.MinFunc(victim.volumes, func(a, b *volume) int { return cmp.Compare(a.turn(), b.turn()) })
		if !t.spares || 16*v.header.Credit <= 3*uint64(v.bytes) || victim.account == nil || len(victim.volumes) == 1 {
			t.remove(v, func() {})
			return true
		}
		t.counter++
		v.header.Turn, v.header.Credit = t.counter, v.header.Credit/2
	}
}

// turn puts the open volume last.
func (v *volume) turn() uint32 {
	if v == v.owner.open {
		return ^uint32(0)
	}
	return v.header.Turn
}

func (t *Tier) compareClaims(a, b *owner) int {
	weight := func(o *owner) int {
		if o.account == nil {
			return maxSize + o.bytes
		}
		return max(o.bytes, o.slots*(t.config.Size/len(t.index.segments)))
	}
	return cmp.Or(cmp.Compare(weight(b), weight(a)), cmp.Compare(a.id, b.id))
}

func (t *Tier) remove(v *volume, then func()) {
	o := v.owner
	t.index.release(v.newest)
	t.count(v, -v.bytes, -v.slots)
	v.isGone, v.unindexed = true, nil
	delete(t.volumes, v.number)
	o.volumes = slices.DeleteFunc(o.volumes, func(other *volume) bool { return other == v })
	if o.open == v {
		o.open = nil
	}
	t.forgetIfEmpty(o)
	t.removeFiles(v, then)
}

// removeAll is for a flush.
func (t *Tier) removeAll(o *owner) {
	o.isFlushed = !t.isListed
	for len(o.volumes) > 0 {
		t.removing++
		t.remove(o.volumes[len(o.volumes)-1], func() { t.removing-- })
	}
}

// add puts a segment in the index.
func (t *Tier) add(v *volume, e *entry) {
	if t.index.isFull() {
		return
	}
	s := t.index.take()
	s.name, s.flags = e.Name, e.Flags
	s.volume, s.offset = v.number, e.Offset
	s.size, s.stored = e.Size, e.Stored
	s.sibling, v.newest = v.newest, s.id.slot()
	t.count(v, 0, 1)
	if before := t.named(v.owner, e.Follows); before != nil {
		before.next = s.id
	}
	t.index.add(e.Name.key(), isName, s.id)
	for _, key := range e.Hooks {
		if key != 0 {
			t.index.add(key^uint64(v.owner.id), 0, s.id)
		}
		if key != 0 && e.Flags&isRecipe == 0 { // for any peer's recipes
			t.index.add(key, 0, s.id)
		}
	}
}
