package shim

import "refrain/cache"

// A lender is a decoder's part in stores that work both ways.
type lender struct {
	Indexer
	encoder *Encoder
	filled  cache.Position // the last byte of a page that has no next one yet
	pages   uint8
	waiting []entry // for the end of the batch, so that their misses overlap
}

// Share follows Reset, once cache.Store.Share has been called. The decoder then takes references to this end's
// store, and indexes what it receives for an encoder of the same goroutine, whose options and effort it follows.
func (d *Decoder) Share(store *cache.Store, encoder *Encoder) {
	d.lender = &lender{Indexer: Indexer{store, encoder.sampler}, encoder: encoder, waiting: make([]entry, 0, 64)}
}

// sampledAt is an offset at which a full frame lies wholly within its page.
const sampledAt = cache.PageSize / 2

// note takes bytes that have just been written to the mirror.
func (l *lender) note(mirror *cache.Mirror, at cache.Position, data []byte, inTrain bool) {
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
		every := l.encoder.effort.indexEvery
		if every == 1 && inTrain { // a train that goes back grows its repeats backwards, past what has no anchor
			every = 4
		}
		if every > 0 && l.pages%every == 0 {
			l.sample(at|cache.Borrowed, data)
		}
	}
}

// An entry is one for the index.
type entry struct {
	key uint64
	at  cache.Position
}

func (l *lender) sample(at cache.Position, data []byte) {
	for _, a := range l.anchors(&l.encoder.options, true, data) {
		if len(l.waiting) == cap(l.waiting) {
			l.index()
		}
		l.waiting = append(l.waiting, entry{a.Key, at + cache.Position(a.Offset)})
	}
}

// EndBatch lets the encoders find what has been decoded since its last call.
func (d *Decoder) EndBatch() {
	if d.lender != nil && len(d.lender.waiting) > 0 {
		d.lender.index()
	}
}

func (l *lender) index() {
	shard := l.encoder.shard
	for _, e := range l.waiting {
		shard.WantKey(e.key)
	}
	shard.Fetch()
	for _, e := range l.waiting {
		shard.Index(e.key, e.at)
	}
	l.waiting = l.waiting[:0]
}
