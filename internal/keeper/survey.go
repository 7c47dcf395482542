package keeper

// A survey begins each epoch. It finds the sum of every dormant page, and after a start it loads them first.
type survey struct {
	surveyed int  // pages
	loads    bool // the files have pages that memory lacks
	damaged  int  // pages
}

func (k *Keeper) surveyGroup() {
	first := k.surveyed
	count := min(groupPages, k.pages-first)
	for which := range k.sides {
		if k.loads && !k.load(which, first, count) {
			return
		}
		s := &k.sides[which]
		for number := first; number < first+count; number++ {
			s.entries[number].offered = k.sumIfDormant(s, number)
			if s.entries[number].offered != 0 {
				s.dormant++
			}
		}
	}
	k.surveyed += count
	k.resumeAt = k.now + k.config.SaveEvery // a sync would hold up the agreement
	k.loads = k.loads && k.surveyed < k.pages
}

// forgetRefusals is for those of pages that have been reused since, and are about to become dormant too.
func (k *Keeper) forgetRefusals() {
	s := &k.sides[sent]
	for number := range k.pages {
		if e := &s.entries[number]; e.refused {
			_, e.refused = s.Describe(number)
		}
	}
}

func (k *Keeper) sumIfDormant(s *side, number int) uint64 {
	switch p, dormant := s.Describe(number); {
	case !dormant || s.entries[number].refused:
	case p == s.entries[number].saved:
		return s.entries[number].savedSum
	case s.Copy(&k.page, number, p):
		return k.crypter.sum(number, p.Generation, p.Chunks, k.page[:])
	}
	return 0
}

// load reports false if the survey has been overtaken.
func (k *Keeper) load(which, first, count int) (current bool) {
	var size int
	current, err := k.useDisk(func(d Disk) (err error) {
		size, err = d.Read(fileNames[which], k.slots[:count*slotSize], slotOffset(first))
		return err
	})
	if !current {
		return false
	}
	if err != nil {
		k.counters.DiskErrors++
	}
	for i := range count {
		slot, number := k.slots[i*slotSize:], first+i
		cutOff := size < (i+1)*slotSize
		if cutOff && uint64(number) < k.header.Slots[which] || !cutOff && !isBlank(slot) && !k.restore(which, number, slot) {
			k.damaged++
			k.counters.DamagedPages++
		}
	}
	return true
}

// restore reports false if the slot is damaged.
func (k *Keeper) restore(which, number int, slot []byte) (sound bool) {
	s := &k.sides[which]
	p, sum, sound := k.crypter.openSlot(slot, slotName{which, k.pages, number})
	if !sound {
		return false
	}
	at := s.Restore(number, p, slotBytes(slot))
	if p, dormant := s.Describe(number); at != 0 && dormant {
		k.indexer.Index(&k.options, at, slotBytes(slot)[:])
		s.entries[number].saved, s.entries[number].savedSum = p, sum
		s.onDisk++
	}
	return true
}
