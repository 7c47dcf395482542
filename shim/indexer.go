package shim

import (
	"refrain"
	"refrain/cache"
)

// An Indexer indexes bytes that no Encoder has sampled: those from the peer, and those from a disk.
// It belongs to one goroutine.
type Indexer struct {
	store   *cache.Store
	sampler *refrain.Sampler
}

// NewIndexer returns one that adds to the store's index, and fingerprints on kernel.
func NewIndexer(store *cache.Store, kernel refrain.Kernel) *Indexer {
	return &Indexer{store, refrain.NewSampler(kernel, cache.PageSize)}
}

// Borrowed bytes get one anchor for each page, which is enough to find a long repeat.
const (
	sparsePeriod = 128 // at least
)

// Index takes bytes of one page, from at on.
func (x *Indexer) Index(options *Options, at cache.Position, data []byte) {
	for _, a := range x.anchors(options, at >= cache.Borrowed, data) {
		x.store.Index(a.Key, at+cache.Position(a.Offset))
	}
}

// AppendAnchors appends those of a page's bytes, which lie at an offset in something longer.
func (x *Indexer) AppendAnchors(anchors []refrain.Anchor, options *Options, page []byte, offset int) []refrain.Anchor {
	for _, a := range x.anchors(options, false, page) {
		a.Offset += offset
		anchors = append(anchors, a)
	}
	return anchors
}

// anchors returns some that an encoder with these options will look up.
func (x *Indexer) anchors(options *Options, sparse bool, data []byte) []refrain.Anchor {
	selector, period := options.Selector, options.Period
	span := 2*max(period, sparsePeriod) + refrain.Window // holds an anchor for certain
	if isOpaque(x.sampler, data) {
		selector, period = options.opaqueSelector(), options.PeriodOpaque
		span = 3 * max(period, sparsePeriod) // and this one probably
	}
	if !sparse || period == 0 {
		return x.sampler.Anchors(data, selector, period)
	}
	anchors := x.sampler.Anchors(data[:min(len(data), span)], selector, max(period, sparsePeriod))
	return anchors[:min(len(anchors), 1)]
}
