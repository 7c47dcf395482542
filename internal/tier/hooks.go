package tier

import (
	"hash/crc32"
	"slices"

	"refrain"
	"refrain/cache"
)

const (
	mostSegment = 512 << 10
	// hookPeriod is long enough for an encoder to sample the same anchors at nearly any effort.
	hookPeriod = 1024
	// hookSize is how many bytes a hook stands for. An anchor's own few recur all over a table or a log.
	hookSize = 192
	// A segment has about so many hooks. A recipe is given fewer, since a hub may have many of them.
	mostHooks, recipeHooks = 10, 3
)

// A scale is what follows from the size of a peer's stores.
type scale struct {
	store, segment int
	hookBelow      uint64
}

func scaleFor(store int) scale {
	segment := min(max(store/16&^(cache.PageSize-1), cache.PageSize), mostSegment)
	every := max(segment/16/hookPeriod, 1)
	return scale{store, segment, ^uint64(0) / uint64(every)}
}

func (s *scale) isHook(data []byte, a refrain.Anchor) bool {
	return a.Key*0x9e3779b97f4a7c15 <= s.hookBelow && a.Offset+hookSize <= len(data)
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func hookOf(data []byte, a refrain.Anchor) uint64 {
	return a.Key + uint64(crc32.Checksum(data[a.Offset:][:hookSize], castagnoli))
}

// hooksOf returns those of a segment, spread over its length.
func (t *Tier) hooksOf(data []byte, s *scale) (hooks []uint64) {
	options := t.options
	options.Period = max(options.Period, hookPeriod)
	if options.PeriodOpaque > 0 {
		options.PeriodOpaque = max(options.PeriodOpaque, hookPeriod)
	}
	for at := 0; at < len(data) && len(hooks) < mostHooks; at += cache.PageSize {
		t.anchors = t.indexer.AppendAnchors(t.anchors[:0], &options, data[at:min(at+cache.PageSize, len(data))], at)
		for _, a := range t.anchors {
			if s.isHook(data, a) && !slices.Contains(hooks, hookOf(data, a)) {
				hooks = append(hooks, hookOf(data, a))
				at += s.segment / 32 &^ (cache.PageSize - 1)
				break
			}
		}
	}
	return hooks
}
