package tier

import (
	"bytes"
	"slices"
)

// mostQueuedReads bounds those that one peer can have waiting for a buffer.
const mostQueuedReads = 256

// read gives then a segment's bytes, or nil. They are followed by zeros up to a whole page, and are then's until it calls done.
// Unless the round ends first, it is called once.
func (a *Account) read(i id, then func(data []byte, done func())) {
	t, round := a.tier, a.round
	if !slices.Contains(t.reading, a) {
		t.reading = append(t.reading, a)
	}
	a.reads = append(a.reads, func(buffer []byte) {
		done := func() {
			t.buffers.put(buffer)
			t.buffers.reading--
		}
		t.readSegment(i, buffer, func(data []byte) {
			if a.round != round {
				done()
				return
			}
			clear(data[len(data):wholePages(len(data))])
			then(data, done)
		})
	})
}

// startReads takes the peers in turn.
func (t *Tier) startReads() {
	for len(t.reading) > 0 && t.buffers.reading < mostReading {
		if a := shift(&t.reading); len(a.reads) > 0 {
			t.reading = append(t.reading, a)
			t.buffers.reading++
			shift(&a.reads)(t.buffers.take())
		}
	}
}

// isReadable reports whether a segment is there, and its key known.
func (t *Tier) isReadable(i id) bool {
	s := t.index.segment(i)
	return s != nil && s.flags&isLost == 0 && t.volumes[s.volume].owner.account != nil
}

func (t *Tier) readSegment(i id, buffer []byte, then func(data []byte)) {
	t.readBox(i, buffer, func(plain []byte) {
		s := t.index.segment(i)
		if plain == nil || s.flags&isRecipe == 0 {
			then(plain)
			return
		}
		data := plainIn(buffer, int(s.size))
		r, ok := parseRecipe(data, bytes.Clone(plain))
		if !ok {
			t.lose(i)
			then(nil)
			return
		}
		t.cook(i, &r, 0, data, then)
	})
}

// cook fills in the pieces of a recipe's bases, from one of those on.
func (t *Tier) cook(i id, r *recipe, base int, data []byte, then func(data []byte)) {
	if base == len(r.bases) {
		then(data)
		return
	}
	var found id
	if s := t.named(t.owners[r.bases[base].Owner], r.bases[base].Name); s != nil && s.flags&isRecipe == 0 {
		found = s.id
		t.volumes[s.volume].earn(len(data) / len(r.bases))
	}
	t.readBase(found, func(bytes []byte) {
		if bytes != nil && r.fill(data, base, bytes) {
			t.cook(i, r, base+1, data, then)
			return
		}
		if len(t.loads) == 0 && !t.isReadable(found) {
			t.lose(i)
		}
		then(nil)
	})
}

// readBase gives then the bytes of a segment that is no recipe, or nil. They last only for that call.
func (t *Tier) readBase(i id, then func(data []byte)) {
	if s := t.index.segment(i); s == nil || s.flags&isRecipe != 0 {
		then(nil)
		return
	}
	buffer := t.buffers.take()
	t.readBox(i, buffer, func(plain []byte) {
		then(plain)
		t.buffers.put(buffer)
	})
}

// readBox gives then what a segment's box holds, or nil. Unless that is nil, the segment is still there.
func (t *Tier) readBox(i id, buffer []byte, then func(plain []byte)) {
	if !t.isReadable(i) || t.reader.isStuck() {
		then(nil)
		return
	}
	s := t.index.segment(i)
	v, box := t.volumes[s.volume], buffer[:boxSize(int(s.stored))]
	file, offset := v.file(dataSuffix), int64(s.offset)
	var n int
	t.reader.send(func() (err error) {
		n, err = t.config.Device.Read(file, box, offset)
		return err
	}, func(err error) {
		if !t.noteRead(err) || !t.isReadable(i) || v.isGone {
			then(nil)
			return
		}
		t.counters.Read += uint64(n)
		plain, ok := v.owner.account.sealer.Open(box, boxContext(asSegment, v.number, s.name))
		if !ok || n < len(box) {
			t.lose(i)
			t.noteDamage(1)
			plain = nil
		}
		then(plain)
	})
}

func (t *Tier) lose(i id) {
	if s := t.index.segment(i); s != nil {
		s.flags |= isLost
	}
}
