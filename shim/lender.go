package shim

import (
	"refrain"
	"refrain/cache"
)

// A lender is a decoder's part in stores that work both ways.
type lender struct {
	Indexer
	encoder *Encoder
	filled  cache.Position // the last byte of a page that has no next one yet
	pages   uint8

	// A page's anchors wait for the next page, by when their part of the index has been fetched.
	waiting   []refrain.Anchor
	waitingAt cache.Position
}

// Share follows Reset, once cache.Store.Share has been called. The decoder then takes references to this end's
// store, and indexes what it receives for an encoder of the same goroutine, whose options and effort it follows.
func (d *Decoder) Share(store *cache.Store, encoder *Encoder) {
	d.lender = &lender{Indexer: Indexer{store, encoder.sampler}, encoder: encoder, waiting: make([]refrain.Anchor, 0, sparseAnchors)}
}

// sampledAt is an offset at which a full frame lies wholly within its page.
const sampledAt = cache.PageSize / 2

// note takes bytes that have just been written to the mirror.
func (l *lender) note(mirror *cache.Mirror, at cache.Position, data []byte) {
	start, end := at.Offset(), at.Offset()+len(data)
	if start == 0 && l.filled != 0 {
		mirror.Link(l.filled, at)
		l.filled = 0
	}
	if end == cache.PageSize {
		l.filled = at + cache.Position(len(data)-1)
	}
	if start <= sampledAt && sampledAt < end {
		l.pages++
		if every := l.encoder.effort.indexEvery; every > 0 && l.pages%every == 0 {
			l.sample(at|cache.Borrowed, data)
		}
	}
}

func (l *lender) sample(at cache.Position, data []byte) {
	for _, a := range l.waiting {
		l.store.Index(a.Key, l.waitingAt+cache.Position(a.Offset))
	}
	l.waiting = append(l.waiting[:0], l.anchors(&l.encoder.options, true, data)...)
	l.waitingAt = at
	for _, a := range l.waiting {
		l.encoder.shard.WantKey(a.Key)
	}
	l.encoder.shard.Fetch()
}
