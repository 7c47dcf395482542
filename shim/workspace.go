package shim

import (
	"refrain"
	"refrain/cache"
	"refrain/internal/mem"
	"refrain/internal/packet"
	"refrain/internal/protocol"
)

// A Workspace is the memory that coders need only within a call, so that all of one goroutine can share it.
// Its coders keep little of their own until they are given more Room.
type Workspace struct {
	encoding *encoding
	decoding *decoding
}

// encoding is an Encoder's part of that.
type encoding struct {
	// These come first, to start on cache lines.
	short   [batchFrames]header // each short frame of the batch, folded
	headers [batchFrames]header // of a train's later segments

	sampler *refrain.Sampler

	// These hold for one batch.
	leeway      protocol.Leeway
	emit        func(head, tail []byte, frames []*packet.Frame)
	compression Compression
	shared      bool // short repeats are left to a block
	streams     bool // which is part of the stream

	jobs       [batchFrames]job
	sorter     sorter
	parsed     [batchFrames]packet.Frame // for Encode
	emitted    []*packet.Frame
	wanted     mem.Prefetcher
	bodies     []byte           // of the group's trains
	anchors    []refrain.Anchor // of the whole group
	own        []refrain.Anchor // of a body that is sampled in pieces
	matches    []match
	placements []placement
	record     []byte
	literals   []byte
	compressor compressor
	block      block
}

// decoding is a Decoder's.
type decoding struct {
	ahead        cache.Lookahead
	matches      []match
	placements   []placement
	parsed       parsed
	spare        [MaxFrame]byte
	body, own    [maxBody]byte // of a train, and the literals that a record has packed itself
	entries      [protocol.MaxFrames + 1]receivedEntry
	literals     []byte // of a block
	decompressor decompressor
}

// NewWorkspace returns one whose encoders fingerprint on kernel.
func NewWorkspace(kernel refrain.Kernel) Workspace {
	return Workspace{newEncoding(kernel), newDecoding()}
}

func newEncoding(kernel refrain.Kernel) *encoding {
	e := &encoding{
		sampler:    refrain.NewSampler(kernel, maxBody),
		emitted:    make([]*packet.Frame, 0, batchFrames),
		bodies:     make([]byte, 0, groupBytes+maxBody),
		anchors:    make([]refrain.Anchor, 0, groupAnchors+maxBody),
		own:        make([]refrain.Anchor, 0, maxBody),
		matches:    make([]match, 0, maxMatches),
		placements: make([]placement, 0, maxPlacements),
		record:     make([]byte, 0, maxBody),
		literals:   make([]byte, 0, maxBody),
		compressor: compressor{packed: make([]byte, protocol.MaxRecord)},
		block:      block{head: make([]byte, 0, protocol.MaxRecord), literals: make([]byte, 0, maxBlock), entries: make([]blockEntry, 0, batchFrames)},
	}
	for i := range e.sorter.lists {
		e.sorter.lists[i] = make([]*job, 0, batchFrames)
	}
	return e
}

func newDecoding() *decoding {
	return &decoding{matches: make([]match, 0, maxMatches), placements: make([]placement, 0, maxPlacements)}
}

// NewEncoder returns one that stores in shard.
func (w Workspace) NewEncoder(shard *cache.Shard) *Encoder {
	return newEncoder(w.encoding, shard, Options{}, protocol.LeastRoom)
}

// NewDecoder returns one that reads and writes mirror.
func (w Workspace) NewDecoder(mirror *cache.Mirror) *Decoder {
	return newDecoder(w.decoding, mirror, protocol.LeastRoom)
}

// fullRoom is that of a coder with a workspace to itself.
var fullRoom = protocol.Room{Flows: MaxFlows, History: protocol.LongHistory}

// Fit makes an encoder keep to a room. What it has sent before may still need the earlier one.
func (e *Encoder) Fit(room protocol.Room) {
	if room.Flows != len(e.flows.state) {
		e.flows.resize(room.Flows)
		e.bases.resize(2 * room.Flows)
	}
	e.stream.fit(room.History)
}

// Fit is the same for a decoder.
func (d *Decoder) Fit(room protocol.Room) {
	if 2*room.Flows != len(d.bases) {
		resized := make([]receivedBase, 2*room.Flows)
		copy(resized, d.bases)
		d.bases = resized
	}
	d.stream.fit(room.History)
}

// Demand returns what an encoder has asked of its room so far.
func (e *Encoder) Demand() protocol.Demand {
	return protocol.Demand{Records: e.bases.record, Flows: e.flows.added, Packed: e.Counters.ByCoder[1] + e.Counters.ByCoder[2]}
}

// Demand is the same for a decoder.
func (d *Decoder) Demand() protocol.Demand { return d.demand }
