package shim

import (
	"hash/crc32"
	"slices"

	"refrain"
	"refrain/cache"
	"refrain/internal/mem"
	"refrain/internal/packet"
	"refrain/internal/protocol"
	"refrain/internal/vector"
)

// An Encoder makes the records of one lane, and numbers them from 1.
type Encoder struct {
	// These come first, to start on cache lines.
	short [batchFrames]vector.Block // each short frame of the batch, folded
	flows flowTable
	_     [56]byte
	bases bases

	Counters Counters
	// Trusting lets records refer to what the decoder has not confirmed yet. That
	// saves more, but a lost record then takes later ones with it.
	Trusting bool
	// Observe, if set, sees every reference: n bytes from start in frame.
	Observe func(frame []byte, start, n int)

	options    Options
	effort     *effort
	shard      *cache.Shard
	sampler    *refrain.Sampler
	trustsTCP  bool
	jobs       [batchFrames]job
	parsed     [batchFrames]packet.Frame // for Encode
	wanted     mem.Prefetcher
	anchors    []refrain.Anchor // of the whole group
	matches    []match
	placements []placement
	record     []byte
	literals   []byte
	compressor compressor
}

// NewEncoder returns an encoder that stores in shard and fingerprints on kernel.
func NewEncoder(shard *cache.Shard, kernel refrain.Kernel, options Options) *Encoder {
	e := &Encoder{
		shard:      shard,
		effort:     &efforts[0],
		sampler:    refrain.NewSampler(kernel, MaxFrame),
		anchors:    make([]refrain.Anchor, 0, groupAnchors+MaxFrame),
		matches:    make([]match, 0, maxMatches),
		placements: make([]placement, 0, maxPlacements),
		record:     make([]byte, 0, 2*MaxRecord),
		literals:   make([]byte, 0, MaxFrame),
	}
	e.SetOptions(options)
	return e
}

// SetOptions takes effect with the next frame.
func (e *Encoder) SetOptions(options Options) {
	e.options = options
	e.compressor.prepare(options.Compression)
	for i := range e.flows.state {
		if f := &e.flows.state[i]; f.Frames > 0 {
			f.ruled = options.excludes(e.flows.Name(i))
		}
	}
}

// Reset starts afresh for a new decoder, after the store has been reset. Counters stay.
func (e *Encoder) Reset() {
	e.flows, e.bases = flowTable{}, bases{}
}

// Flush stops all use of the headers sent so far, as cache.Store.Flush does for the bodies.
func (e *Encoder) Flush() { e.bases.flush() }

// Judge says whether the decoder applied the records up to last that have had no verdict yet.
func (e *Encoder) Judge(last uint64, applied bool) {
	e.shard.Judge(last, applied)
	e.bases.judge(last, applied)
}

// Release says that the decoder has finished with the records up to last, or never will.
func (e *Encoder) Release(last uint64) {
	e.shard.Release(last)
	e.bases.judge(last, false)
	e.bases.released = last
}

// Forget acts on a complaint from Decoder.Complaint: it stops using the pages named.
func (e *Encoder) Forget(complaint []byte) {
	for r := (reader{rest: complaint}); len(r.rest) > 0 && !r.broken; {
		e.shard.Forget(cache.Position(r.uvarint()))
	}
}

// Encode calls emit with the record of each frame, in order. The record is head
// followed by literals, which are valid during that call. No frame may be longer than MaxFrame.
func (e *Encoder) Encode(frames [][]byte, emit func(head, literals []byte)) {
	for batch := range slices.Chunk(frames, batchFrames) {
		for i, frame := range batch {
			e.parsed[i].Parse(frame)
		}
		e.EncodeParsed(e.parsed[:len(batch)], e.Trusting, emit)
	}
}

// EncodeParsed is Encode for this module's own stages, which have described the frames. For TCP, trustsTCP stands in for Trusting.
func (e *Encoder) EncodeParsed(frames []packet.Frame, trustsTCP bool, emit func(head, literals []byte)) {
	e.trustsTCP = trustsTCP
	for batch := range slices.Chunk(frames, batchFrames) {
		for jobs := e.begin(batch); len(jobs) > 0; {
			if len(jobs[0].frame.Bytes) <= shortFrame {
				if record := e.encodeUsual(&jobs[0]); record != nil {
					emit(record, nil)
					jobs = jobs[1:]
					continue
				}
			}
			n := e.prepareGroup(jobs)
			for i := range n {
				emit(e.encode(&jobs[i]))
			}
			jobs = jobs[n:]
		}
	}
}

func (e *Encoder) encode(j *job) (record, literals []byte) {
	frame, f := j.frame.Bytes, j.flow
	trusted := e.Trusting
	if j.frame.Protocol == packet.TCP {
		trusted = e.trustsTCP
	}
	payload := j.frame.End - j.frame.Payload
	if j.frame.Protocol == packet.TCP && j.frame.HasPorts() && f.resent(frame[j.frame.Transport:], payload) {
		trusted = false // or it might refer to the very frame that it replaces
	}
	number := e.shard.Begin(trusted)
	f.LastUsed = number

	record, matched := e.record[:1], 0
	record[0] = 0
	switch j.treatment {
	case Ruled:
		literals = frame
	case Small, Skipped, Resembling:
		j.split = min(len(frame), maxHeader)
		if len(frame) > maxHeader && j.frame.Payload > 0 && j.treatment != Resembling {
			j.split = min(j.frame.Payload, maxHeader)
		}
		record = e.bases.appendHeader(record, j, number, trusted)
		literals = frame[j.split:]
	default:
		if j.split > 0 {
			record = e.bases.appendHeader(record, j, number, trusted)
		}
		record, literals, matched = e.appendBody(record, j)
	}

	tally := Tally{1, uint64(len(frame)), uint64(matched)}
	if j.treatment == overloaded {
		e.Counters.ByTreatment[Skipped].add(tally)
		e.Counters.Overloaded++
	} else {
		e.Counters.ByTreatment[j.treatment].add(tally)
	}
	if j.shed {
		e.Counters.ShedBytes += uint64(len(frame))
	}
	if j.treatment.searched() {
		e.Counters.BySize[sizeClass(j.frame.End-j.frame.Transport)].add(tally)
	}
	e.Counters.RecordBytes += uint64(len(record) + len(literals))
	e.Counters.PayloadBytes += uint64(payload)
	f.count(j.treatment, len(frame), len(record)+len(literals))
	return record, literals
}

// appendBody searches the body, stores it, writes its references and returns its literals.
func (e *Encoder) appendBody(record []byte, j *job) (_, literals []byte, matched int) {
	literals = j.frame.Bytes[j.split:]
	matched, repeats := e.search(j)
	var last cache.Position
	// A frame that is nearly all in a few pieces is stored well enough already.
	known := 10*matched >= 9*len(literals) && (repeats <= 8 || !j.sampled)
	keeps := j.treatment.searched() || j.treatment == overloaded && e.effort.stores
	if !known && keeps && e.store(j) {
		record[0] |= protocol.Stored
		record, last = appendPlacements(record, e.placements)
	}
	if matched > 0 {
		start := len(record)
		record = le.AppendUint32(record, crc32.Checksum(j.frame.Bytes, castagnoli))
		if record = appendMatches(record, e.matches, last); len(record)-start < matched {
			record[0] |= protocol.Matched
			literals = e.cutMatches(j)
		} else {
			record, matched = record[:start], 0
		}
	}
	if j.treatment == Searched {
		how := min(e.options.Compression, e.effort.compression)
		if packed := e.compressor.compress(how, literals); packed != nil {
			record[0] |= byte(how) << protocol.CompressionShift
			e.Counters.CompressionSaved += uint64(len(literals) - len(packed))
			literals = packed
		}
	}
	return record, literals, matched
}

// cutMatches returns the body without the matches.
func (e *Encoder) cutMatches(j *job) []byte {
	body := j.frame.Bytes[j.split:]
	literals := e.literals
	end := 0
	for _, m := range e.matches {
		literals, end = append(literals, body[end:m.start]...), m.start+m.n
		e.Counters.BorrowedBytes += uint64(m.at/cache.Borrowed) * uint64(m.n)
		if e.Observe != nil {
			e.Observe(j.frame.Bytes, j.split+m.start, m.n)
		}
	}
	e.Counters.References += uint64(len(e.matches))
	return append(literals, body[end:]...)
}

// store appends the body to its flow's stream and indexes its anchors. It reports
// whether there was room for any of it.
func (e *Encoder) store(j *job) bool {
	body := j.frame.Bytes[j.split:]
	anchors := j.anchors
	stream := e.flows.stream(j.flow)
	stream.Cold = j.treatment != Searched
	e.placements = e.placements[:0]
	for done := 0; done < len(body); {
		at, n := e.shard.Append(stream, body[done:])
		if n == 0 {
			e.Counters.Unstored++
			break
		}
		for ; len(anchors) > 0 && anchors[0].Offset < done+n; anchors = anchors[1:] {
			e.shard.Index(anchors[0].Key, at+cache.Position(anchors[0].Offset-done))
		}
		e.placements = append(e.placements, placement{at, n})
		done += n
	}
	return len(e.placements) > 0
}
