package tier

import "refrain/cache"

// loadForPeer puts a segment where the peer has put it.
func (a *Account) loadForPeer(link *Link, m *message) {
	t, round := a.tier, a.round
	s := a.named(m.name)
	switch {
	case a.answering[m.serial]:
		return
	case s == nil && (!t.isListed || len(t.loads) > 0 || a.saving[m.name]) || len(a.reads) >= mostQueuedReads:
		link.answer(m.serial, later)
		return
	case s == nil || wholePages(int(s.size)) != m.size:
		link.answer(m.serial, no)
		return
	}
	i := s.id
	t.volumes[s.volume].earn(m.size)
	a.answering[m.serial] = true
	a.read(i, func(data []byte, done func()) {
		finish := func(loaded bool) {
			done()
			if a.round == round {
				delete(a.answering, m.serial)
				link.answer(m.serial, verdictOf(loaded, t.isReadable(i)))
			}
		}
		if data == nil {
			finish(false)
			return
		}
		link.order(func() bool { return fillMirror(a.mirror, m.spans, data[:m.size]) }, finish)
	})
}

func verdictOf(loaded, has bool) verdict {
	switch {
	case loaded:
		return yes
	case has:
		return later
	}
	return no
}

func fillMirror(mirror *cache.Mirror, spans []cache.Span, data []byte) bool {
	for _, span := range spans {
		for at := range span.Pages() {
			if !mirror.Recall(at, data[:cache.PageSize]) {
				return false
			}
			data = data[cache.PageSize:]
		}
	}
	return true
}
