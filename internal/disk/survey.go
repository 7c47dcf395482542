package disk

// A survey begins each epoch. It finds the sum of every suspended page, and after a start it loads them first.
type survey struct {
	surveyed int  // pages
	loads    bool // the files have pages that memory lacks
	damaged  int  // pages
}

func (b *Backing) surveyGroup() {
	first := b.surveyed
	count := min(groupPages, b.pages-first)
	for which := range b.sides {
		if b.loads && !b.load(which, first, count) {
			return
		}
		s := &b.sides[which]
		for number := first; number < first+count; number++ {
			s.entries[number].offered = b.sumIfSuspended(s, number)
			if s.entries[number].offered != 0 {
				s.suspended++
			}
		}
	}
	b.surveyed += count
	b.resumeAt = b.now + b.config.SaveEvery // a sync would hold up the agreement
	b.loads = b.loads && b.surveyed < b.pages
}

// forgetRefusals is for those of pages that have been reused since, and are about to become suspended too.
func (b *Backing) forgetRefusals() {
	s := &b.sides[sent]
	for number := range b.pages {
		if e := &s.entries[number]; e.refused {
			_, e.refused = s.Describe(number)
		}
	}
}

func (b *Backing) sumIfSuspended(s *side, number int) uint64 {
	switch p, suspended := s.Describe(number); {
	case !suspended || s.entries[number].refused:
	case p == s.entries[number].saved:
		return s.entries[number].savedSum
	case s.Copy(&b.page, number, p):
		return b.crypter.sum(number, p.Generation, p.Chunks, b.page[:])
	}
	return 0
}

// load reports false if the survey has been overtaken.
func (b *Backing) load(which, first, count int) (current bool) {
	var size int
	current, err := b.useDisk(func(d Device) (err error) {
		size, err = d.Read(fileNames[which], b.slots[:count*slotSize], slotOffset(first))
		return err
	})
	if !current {
		return false
	}
	if err != nil {
		b.counters.DiskErrors++
	}
	for i := range count {
		slot, number := b.slots[i*slotSize:], first+i
		cutOff := size < (i+1)*slotSize
		if cutOff && uint64(number) < b.header.Slots[which] || !cutOff && !isBlank(slot) && !b.restore(which, number, slot) {
			b.damaged++
			b.counters.DamagedPages++
		}
	}
	return true
}

// restore reports false if the slot is damaged.
func (b *Backing) restore(which, number int, slot []byte) (sound bool) {
	s := &b.sides[which]
	p, sum, sound := b.crypter.openSlot(slot, slotName{which, b.pages, number})
	if !sound {
		return false
	}
	at := s.Restore(number, p, slotBytes(slot))
	if p, suspended := s.Describe(number); at != 0 && suspended {
		b.indexer.Index(&b.options, at, slotBytes(slot)[:])
		s.entries[number].saved, s.entries[number].savedSum = p, sum
		s.onDisk++
	}
	return true
}
