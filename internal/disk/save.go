package disk

import (
	"cmp"
	"errors"
	"time"

	"refrain/cache"
)

// writeRate bounds the bytes a second that go to the disk, and so the processor's share and the disk's wear.
const writeRate = 64 << 20

// A saver makes passes over the pages, and writes those that have changed.
type saver struct {
	next     int // page; zero between passes
	resumeAt time.Duration
	wrote    bool // in this pass
	slotsNow [2]uint64
}

func (b *Backing) save() (busy bool, due time.Duration) {
	if b.pages == 0 || b.config.Device == nil || b.tiered {
		return false, b.now + retryAfter
	}
	if due = max(b.resumeAt, b.retryAt); b.now < due {
		return false, due
	}
	if b.removes || !b.mayUseDisk() {
		return false, b.now + b.config.SaveEvery
	}
	before := b.counters.WrittenBytes
	if !b.saveGroups() {
		b.next = 0
		return true, b.now
	}
	b.resumeAt = b.now + time.Duration(b.counters.WrittenBytes-before)*time.Second/writeRate
	if b.next >= b.pages {
		b.endPass()
	}
	return true, b.now
}

// Finish saves all that has changed, at full speed. The workers have stopped. It leaves syncing to the kernel.
func (b *Backing) Finish() {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	b.retryAt, b.next = 0, 0
	b.removeFiles()
	for b.next < b.pages && !b.removes && b.mayUseDisk() {
		if !b.saveGroups() {
			return
		}
	}
	if b.wrote && b.pages > 0 {
		b.writeHeader()
	}
}

// saveGroups goes on until it has written something, or has looked at many. It reports false if the pass must start again.
func (b *Backing) saveGroups() (ok bool) {
	const mostGroups = 64
	if b.next == 0 {
		b.crypter.ChangeKey()
		b.sides[sent].counted, b.sides[received].counted = 0, 0
	}
	before := b.counters.WrittenBytes
	for groups := 0; groups < mostGroups && b.next < b.pages && b.counters.WrittenBytes == before; groups++ {
		first := b.next
		if !b.saveGroup(sent, first) || !b.saveGroup(received, first) {
			return false
		}
		b.next += groupPages
	}
	return true
}

// A change is what a slot is about to hold.
type change struct {
	due  bool
	page cache.Page // or none
	sum  uint64
}

// prepare fills a slot if the file's differs from the page.
func (b *Backing) prepare(which, number int, slot []byte) change {
	s := &b.sides[which]
	e := &s.entries[number]
	p, suspended := s.Describe(number)
	e.refused = e.refused && (suspended || p.Chunks == 0)
	switch {
	case p.Chunks == 0:
	case e.refused: // or it would be offered again after each start
		clear(slot[:slotSize])
		return change{due: e.saved.Chunks != 0}
	case p == e.saved && suspended && b.concluded:
	case p == e.saved:
		s.counted++
	case s.Copy(slotBytes(slot), number, p):
		sum := b.crypter.sum(number, p.Generation, p.Chunks, slotBytes(slot)[:])
		b.crypter.sealSlot(slot, slotName{which, b.pages, number}, p, sum)
		s.counted++
		return change{true, p, sum}
	}
	return change{}
}

func (b *Backing) saveGroup(which, first int) (ok bool) {
	var changes [groupPages]change
	end := 0
	for i := range min(groupPages, b.pages-first) {
		if changes[i] = b.prepare(which, first+i, b.slots[i*slotSize:]); changes[i].due {
			end = i + 1
		}
	}
	if end == 0 {
		return true
	}
	// The header goes first, since a page from beyond its hand cannot be restored.
	if b.header.Hand != b.config.Store.Hand() && !b.writeHeader() {
		return false
	}
	current, err := b.useDisk(func(d Device) error { return b.writeRuns(d, which, first, changes[:end]) })
	if !b.noteDisk(err) || !current {
		return false
	}
	for i, c := range changes[:end] {
		if c.due {
			e := &b.sides[which].entries[first+i]
			e.saved, e.savedSum = c.page, c.sum
			b.counters.WrittenBytes += cache.PageSize
		}
	}
	b.slotsNow[which] = max(b.slotsNow[which], uint64(first+end))
	b.wrote = true
	return true
}

func (b *Backing) writeRuns(d Device, which, first int, changes []change) error {
	for end := 0; end < len(changes); end++ {
		start := end
		for end < len(changes) && changes[end].due {
			end++
		}
		if end == start {
			continue
		}
		if err := d.Write(fileNames[which], b.slots[start*slotSize:end*slotSize], slotOffset(first+start)); err != nil {
			return err
		}
	}
	return nil
}

func (b *Backing) writeHeader() (ok bool) {
	h := header{Pages: uint64(b.pages), Hand: b.config.Store.Hand()}
	for i := range h.Slots {
		h.Slots[i] = max(b.header.Slots[i], b.slotsNow[i])
	}
	sealed := b.crypter.sealHeader(&h)
	current, err := b.useDisk(func(d Device) (err error) {
		for _, name := range fileNames {
			for i := range int64(headerCopies) {
				err = cmp.Or(err, d.Write(name, sealed, i*headerStride))
			}
		}
		return err
	})
	if !b.noteDisk(err) || !current {
		return false
	}
	b.header = h
	return true
}

func (b *Backing) endPass() {
	b.next, b.resumeAt = 0, b.now+b.config.SaveEvery
	if b.wrote {
		if !b.writeHeader() {
			return
		}
		current, err := b.useDisk(func(d Device) error { return errors.Join(d.Sync(fileNames[sent]), d.Sync(fileNames[received])) })
		if !current {
			return
		}
		if !b.noteDisk(err) {
			b.distrustFiles()
			return
		}
	}
	b.wrote, b.diskError = false, nil
	for i := range b.sides {
		b.sides[i].onDisk = b.sides[i].counted
	}
}

// distrustFiles has every page written again: after a failed sync, the kernel does not say which it has lost.
func (b *Backing) distrustFiles() {
	for i := range b.sides {
		s := &b.sides[i]
		s.onDisk = 0
		for number := range s.entries {
			s.entries[number].saved = cache.Page{}
		}
	}
}
