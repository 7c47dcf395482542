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

// Borrowed bytes get one or two anchors for each page, which is enough to find a long repeat.
const (
	sparseAnchors            = 2
	sparseText, sparseOpaque = 2*128 + refrain.Window, 1536 // bytes that are sampled
)

// Index takes bytes of one page, from at on, and chooses anchors that an encoder with these options will look up.
func (x *Indexer) Index(options *Options, at cache.Position, data []byte) {
	sparse := at >= cache.Borrowed
	least := &efforts[0]
	if sparse {
		least = &efforts[MaxShed]
	}
	selector, period := options.Selector, max(options.Period, least.period)
	span := sparseText
	if isOpaque(x.sampler, data) {
		if options.PeriodOpaque == 0 {
			return
		}
		selector, period = options.opaqueSelector(), max(options.PeriodOpaque, least.periodOpaque)
		span = sparseOpaque
	}
	if sparse {
		data = data[:min(len(data), span)]
	}
	anchors := x.sampler.Anchors(data, selector, period)
	if sparse {
		anchors = anchors[:min(len(anchors), sparseAnchors)]
	}
	for _, a := range anchors {
		x.store.Index(a.Key, at+cache.Position(a.Offset))
	}
}
