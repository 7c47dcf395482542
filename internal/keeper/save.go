package keeper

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

func (k *Keeper) save() (busy bool, due time.Duration) {
	if k.pages == 0 || k.config.Disk == nil {
		return false, k.now + retryAfter
	}
	if due = max(k.resumeAt, k.retryAt); k.now < due {
		return false, due
	}
	if k.removes || !k.mayUseDisk() {
		return false, k.now + k.config.SaveEvery
	}
	before := k.counters.WrittenBytes
	if !k.saveGroups() {
		k.next = 0
		return true, k.now
	}
	k.resumeAt = k.now + time.Duration(k.counters.WrittenBytes-before)*time.Second/writeRate
	if k.next >= k.pages {
		k.endPass()
	}
	return true, k.now
}

// Finish saves all that has changed, at full speed. The workers have stopped. It leaves syncing to the kernel.
func (k *Keeper) Finish() {
	k.mutex.Lock()
	defer k.mutex.Unlock()
	k.retryAt, k.next = 0, 0
	k.removeFiles()
	for k.next < k.pages && !k.removes && k.mayUseDisk() {
		if !k.saveGroups() {
			return
		}
	}
	if k.wrote && k.pages > 0 {
		k.writeHeader()
	}
}

// saveGroups goes on until it has written something, or has looked at many. It reports false if the pass must start again.
func (k *Keeper) saveGroups() (ok bool) {
	const mostGroups = 64
	if k.next == 0 {
		k.crypter.changeKey()
		k.sides[sent].counted, k.sides[received].counted = 0, 0
	}
	before := k.counters.WrittenBytes
	for groups := 0; groups < mostGroups && k.next < k.pages && k.counters.WrittenBytes == before; groups++ {
		first := k.next
		if !k.saveGroup(sent, first) || !k.saveGroup(received, first) {
			return false
		}
		k.next += groupPages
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
func (k *Keeper) prepare(which, number int, slot []byte) change {
	s := &k.sides[which]
	e := &s.entries[number]
	p, dormant := s.Describe(number)
	e.refused = e.refused && (dormant || p.Chunks == 0)
	switch {
	case p.Chunks == 0:
	case e.refused: // or it would be offered again after each start
		clear(slot[:slotSize])
		return change{due: e.saved.Chunks != 0}
	case p == e.saved && dormant && k.concluded:
	case p == e.saved:
		s.counted++
	case s.Copy(slotBytes(slot), number, p):
		sum := k.crypter.sum(number, p.Generation, p.Chunks, slotBytes(slot)[:])
		k.crypter.sealSlot(slot, slotName{which, k.pages, number}, p, sum)
		s.counted++
		return change{true, p, sum}
	}
	return change{}
}

func (k *Keeper) saveGroup(which, first int) (ok bool) {
	var changes [groupPages]change
	end := 0
	for i := range min(groupPages, k.pages-first) {
		if changes[i] = k.prepare(which, first+i, k.slots[i*slotSize:]); changes[i].due {
			end = i + 1
		}
	}
	if end == 0 {
		return true
	}
	// The header goes first, since a page from beyond its hand cannot be restored.
	if k.header.Hand != k.config.Store.Hand() && !k.writeHeader() {
		return false
	}
	current, err := k.useDisk(func(d Disk) error { return k.writeRuns(d, which, first, changes[:end]) })
	if !k.noteDisk(err) || !current {
		return false
	}
	for i, c := range changes[:end] {
		if c.due {
			e := &k.sides[which].entries[first+i]
			e.saved, e.savedSum = c.page, c.sum
			k.counters.WrittenBytes += cache.PageSize
		}
	}
	k.slotsNow[which] = max(k.slotsNow[which], uint64(first+end))
	k.wrote = true
	return true
}

func (k *Keeper) writeRuns(d Disk, which, first int, changes []change) error {
	for end := 0; end < len(changes); end++ {
		start := end
		for end < len(changes) && changes[end].due {
			end++
		}
		if end == start {
			continue
		}
		if err := d.Write(fileNames[which], k.slots[start*slotSize:end*slotSize], slotOffset(first+start)); err != nil {
			return err
		}
	}
	return nil
}

func (k *Keeper) writeHeader() (ok bool) {
	h := header{Pages: uint64(k.pages), Hand: k.config.Store.Hand()}
	for i := range h.Slots {
		h.Slots[i] = max(k.header.Slots[i], k.slotsNow[i])
	}
	sealed := k.crypter.sealHeader(&h)
	current, err := k.useDisk(func(d Disk) (err error) {
		for _, name := range fileNames {
			for i := range int64(headerCopies) {
				err = cmp.Or(err, d.Write(name, sealed, i*headerStride))
			}
		}
		return err
	})
	if !k.noteDisk(err) || !current {
		return false
	}
	k.header = h
	return true
}

func (k *Keeper) endPass() {
	k.next, k.resumeAt = 0, k.now+k.config.SaveEvery
	if k.wrote {
		if !k.writeHeader() {
			return
		}
		current, err := k.useDisk(func(d Disk) error { return errors.Join(d.Sync(fileNames[sent]), d.Sync(fileNames[received])) })
		if !current {
			return
		}
		if !k.noteDisk(err) {
			k.distrustFiles()
			return
		}
	}
	k.wrote, k.diskError = false, nil
	for i := range k.sides {
		k.sides[i].onDisk = k.sides[i].counted
	}
}

// distrustFiles has every page written again: after a failed sync, the kernel does not say which it has lost.
func (k *Keeper) distrustFiles() {
	for i := range k.sides {
		s := &k.sides[i]
		s.onDisk = 0
		for number := range s.entries {
			s.entries[number].saved = cache.Page{}
		}
	}
}
