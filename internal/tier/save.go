package tier

import (
	"slices"

	"refrain/cache"
	"refrain/internal/disk"
)

// A saving is a segment on its way to the disk.
type saving struct {
	account *Account
	round   uint64
	entry   entry
	hooks   []uint64
	buffer  []byte
}

func (s *saving) data() []byte { return plainIn(s.buffer, int(s.entry.Size)) }

// copyClips returns nil if the disk cannot take them now, or if they are gone.
func (a *Account) copyClips(clips []cache.Clip, size int) *saving {
	t := a.tier
	if t.buffers.writing == mostWriting || len(t.owners) > 1 && len(a.saving) >= mostWriting*2/3 || !t.mayWrite() {
		return nil
	}
	buffer := t.buffers.take()
	data, ok := plainIn(buffer, 0), true
	for i := 0; i < len(clips) && ok; i++ {
		data, ok = clips[i].AppendTo(data)
	}
	if !ok || len(data) != size {
		t.buffers.put(buffer)
		return nil
	}
	t.buffers.writing++
	return &saving{account: a, round: a.round, buffer: buffer, entry: entry{Name: a.nameOf(data), Size: uint32(size)}}
}

func (s *saving) end() {
	t := s.account.tier
	t.buffers.put(s.buffer)
	t.buffers.writing--
}

// saveDraft is for bytes that this end has sent.
func (a *Account) saveDraft(e *event) {
	size := 0
	for _, span := range e.spans {
		size += span.N
	}
	if size == 0 {
		return
	}
	s := a.copyClips(e.clips, size)
	if s == nil {
		a.tier.skip(size)
		return
	}
	track := trackKey{e.link, e.track}
	s.entry.Follows, a.lastOn[track] = a.lastOn[track], s.entry.Name
	a.ask(e.link, &message{kind: keep, name: s.entry.Name, follows: s.entry.Follows, spans: e.spans}, func(verdict) {})
	s.start()
}

// saveForPeer is for bytes that it has received.
func (a *Account) saveForPeer(m *message, clips []cache.Clip) verdict {
	if a.saving[m.name] || a.named(m.name) != nil {
		return yes
	}
	if len(clips) == 0 {
		return no
	}
	s := a.copyClips(clips, m.size)
	if s == nil {
		a.tier.skip(m.size)
		return no
	}
	if s.entry.Name != m.name {
		s.end()
		return no
	}
	s.entry.Follows, s.entry.Flags = m.follows, wasReceived
	s.start()
	return yes
}

func (s *saving) start() {
	a, t := s.account, s.account.tier
	had := a.named(s.entry.Name)
	if had != nil {
		had.flags &^= peerLacks | wasReceived
	}
	if had != nil || a.saving[s.entry.Name] {
		t.counters.Known += uint64(s.entry.Size)
		s.end()
		return
	}
	a.saving[s.entry.Name] = true
	s.hooks = t.hooksOf(s.data(), &a.scale)
	s.findBases(s.write)
}

// write appends the segment to the peer's open volume, or a recipe for it if there is one.
func (s *saving) write(recipe []byte) {
	a, t := s.account, s.account.tier
	e := &s.entry
	e.Stored = e.Size
	if recipe != nil {
		e.Stored, e.Flags = uint32(copy(s.buffer[disk.BoxHead:], recipe)), e.Flags|isRecipe
		s.hooks = thin(s.hooks, recipeHooks)
	}
	copy(e.Hooks[:], s.hooks)
	box := s.buffer[:boxSize(int(e.Stored))]
	var v *volume
	if a.round == s.round {
		v = t.roomFor(a.owner, len(box))
	}
	if v == nil {
		t.counters.Skipped += uint64(e.Size)
		s.finish()
		return
	}
	e.Offset = uint32(v.end - len(box))
	a.sealer.Seal(box, boxContext(asSegment, v.number, e.Name))
	file, sealer := v.file(dataSuffix), a.sealer
	t.writer.send(func() error { return t.config.Device.Write(file, box, int64(e.Offset)) }, func(err error) {
		if t.noteWrite(v, err) {
			t.counters.Written += uint64(len(box))
			t.counters.Known += uint64(e.Size - e.Stored)
			t.addWritten(v, e, sealer)
		}
		s.finish()
	})
}

func (s *saving) finish() {
	if a := s.account; a.round == s.round {
		delete(a.saving, s.entry.Name)
	}
	s.end()
}

// thin keeps at most so many, evenly.
func thin(hooks []uint64, most int) (kept []uint64) {
	for some := range slices.Chunk(hooks, max((len(hooks)+most-1)/most, 1)) {
		kept = append(kept, some[0])
	}
	return kept
}
