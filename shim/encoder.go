package shim

import (
	"slices"

	"refrain"
	"refrain/cache"
	"refrain/internal/packet"
	"refrain/internal/protocol"
)

// An Encoder makes the records of one lane, and numbers them from 1.
type Encoder struct {
	*encoding
	flows flowTable
	bases bases

	Counters Counters
	// Trusting lets records refer to what the decoder has not confirmed yet. That
	// saves more, but a lost record then takes later ones with it.
	Trusting bool
	// Observe, if set, sees every reference: n bytes from start in frame, or in the payloads of a train.
	Observe func(frame []byte, start, n int)
	// Archive is optional.
	Archive Archive

	options Options
	effort  *effort
	shard   *cache.Shard
	stream  streamWriter
	pause   pause
}

// NewEncoder returns an encoder that stores in shard and fingerprints on kernel.
func NewEncoder(shard *cache.Shard, kernel refrain.Kernel, options Options) *Encoder {
	return newEncoder(newEncoding(kernel), shard, options, fullRoom)
}

func newEncoder(memory *encoding, shard *cache.Shard, options Options, room protocol.Room) *Encoder {
	e := &Encoder{encoding: memory, shard: shard, effort: &efforts[0], options: options}
	e.stream.frugal = options.Frugal
	e.Fit(room)
	return e
}

// SetOptions takes effect with the next frame.
func (e *Encoder) SetOptions(options Options) {
	e.options = options
	for i := range e.flows.state {
		if f := &e.flows.state[i]; f.Frames > 0 {
			f.ruled = options.excludes(e.flows.Name(i))
		}
	}
}

// Reset starts afresh for a new decoder, after the store has been reset. Counters stay.
func (e *Encoder) Reset() {
	e.flows.reset()
	e.bases.reset()
	e.stream.reset()
}

// Flush stops all use of the headers and literals sent so far, as cache.Store.Flush does for the bodies.
func (e *Encoder) Flush() {
	e.bases.flush()
	e.stream.end()
}

// Judge says whether the decoder applied the records up to last that have had no verdict yet.
func (e *Encoder) Judge(last uint64, applied bool) {
	e.shard.Judge(last, applied)
	e.bases.judge(last, applied)
	e.stream.judge(last, applied)
}

// Release says that the decoder has finished with the records up to last, or never will.
func (e *Encoder) Release(last uint64) {
	e.shard.Release(last)
	e.bases.judge(last, false)
	e.stream.judge(last, false)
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
		each := protocol.Allowance{Trusts: e.Trusting}
		leeway := protocol.Leeway{TCP: each, Others: each, Spare: protocol.MostSpare}
		e.EncodeBatch(e.parsed[:len(batch)], &leeway, func(head, literals []byte, _ []*packet.Frame) { emit(head, literals) })
	}
}

// EncodeBatch is Encode for this module's own stages, and at most 64 frames. As far as the leeway allows, a record has
// several frames, and flows pass each other. It sets the Cost of the frames that it gives to emit.
func (e *Encoder) EncodeBatch(frames []packet.Frame, leeway *protocol.Leeway, emit func(head, tail []byte, frames []*packet.Frame)) {
	e.leeway, e.emit = *leeway, emit
	e.bases.frozen = leeway.Passing
	e.Counters.Passed += uint64(oneIf(leeway.Passing) * len(frames))
	e.compression = min(e.affordable(), e.effort.compression)
	jobs, long := e.begin(frames)
	lists := &e.sorter.lists
	if !long {
		for i := range jobs {
			if j := &jobs[i]; !e.encodeUsual(j) {
				j.start()
				e.encodeGroup(append(lists[ownRecords][:0], j))
			}
		}
		return
	}
	all := lists[ownRecords][:len(jobs)]
	for i := range jobs {
		jobs[i].start()
		all[i] = &jobs[i]
	}
	if leeway.TCP.Span+leeway.Others.Span == 0 || e.pause.lasts(len(jobs)) {
		e.encodeEach(all)
		return
	}
	for len(jobs) > 0 {
		jobs = jobs[e.sort(jobs):]
		e.encodeEach(lists[ownRecords])
		e.encodeBlocks(lists[tcpBlocks])
		e.encodeBlocks(lists[otherBlocks])
	}
}

// affordable returns the compression that the options ask for and there is time for.
func (e *Encoder) affordable() Compression {
	if e.leeway.Spare == 0 {
		return min(e.options.Compression, Fast)
	}
	return e.options.Compression
}

// encodeEach gives each job a record of its own.
func (e *Encoder) encodeEach(jobs []*job) {
	for len(jobs) > 0 {
		if jobs[0].short && e.encodeUsual(jobs[0]) {
			jobs = jobs[1:]
			continue
		}
		jobs = jobs[e.encodeGroup(jobs):]
	}
}

// encodeGroup takes one or more of the first jobs, and returns how many.
func (e *Encoder) encodeGroup(jobs []*job) (n int) {
	n = e.prepareGroup(jobs)
	for _, j := range jobs[:n] {
		if j.postponed {
			if e.encodeUsual(j) {
				continue
			}
			e.classify(j)
		}
		trusted := e.allowance(j.frame).Trusts && !j.resent // or it might refer to the very frame that it replaces
		e.beginRecord(trusted)
		record, literals := e.encode(j, trusted, nil)
		e.emitted = e.emitted[:0]
		e.charge(j, len(record)+len(literals))
		e.emit(record, literals, e.emitted)
	}
	return n
}

// beginRecord takes the next number. A passing record shares the last one, which is released later than it.
func (e *Encoder) beginRecord(trusted bool) {
	if !e.leeway.Passing {
		e.bases.record = e.shard.Begin(trusted)
	}
}

// encode returns a job's record. Literals that are worth packing go to shared instead, if that is set.
func (e *Encoder) encode(j *job, trusted bool, shared *[]byte) (record, literals []byte) {
	frame := j.frame.Bytes
	j.flow.LastUsed = e.bases.record
	record = e.record[:0]
	if j.frame.Accelerated {
		record = append(record, protocol.Accelerated)
	}
	if j.segments > 1 {
		record = append(record, protocol.Train, 0)
	}
	record = append(record, 0)
	flags := &record[len(record)-1]

	switch {
	case j.segments > 1:
		count := &record[len(record)-2]
		record = e.bases.appendHeader(record, flags, j, trusted)
		record = e.appendSegments(record, count, j, &e.bases.folded)
	case j.treatment == Ruled:
		return record, frame
	case j.treatment <= Resembling:
		j.split = min(len(frame), maxHeader)
		if len(frame) > maxHeader && j.frame.Payload > 0 && j.treatment != Resembling {
			j.split = min(j.frame.Payload, maxHeader)
		}
		return e.bases.appendHeader(record, flags, j, trusted), frame[j.split:]
	case j.split > 0:
		record = e.bases.appendHeader(record, flags, j, trusted)
	}
	untouched := j.treatment == overloaded && !e.effort.stores && j.flow.next == 0
	if j.treatment <= Resembling || untouched {
		return record, j.body
	}
	return e.appendBody(record, flags, j, shared)
}

// charge counts a job that has cost so many bytes, and adds its frames to those of the record.
func (e *Encoder) charge(train *job, cost int) {
	bytes, i := 0, 0
	for j := train; j != nil; j = j.next {
		j.frame.Cost = share(cost, i, train.segments)
		bytes += len(j.frame.Bytes)
		e.Counters.PayloadBytes += uint64(j.frame.End - j.frame.Payload)
		e.emitted = append(e.emitted, j.frame)
		i++
	}
	c, tally := &e.Counters, Tally{uint64(train.segments), uint64(bytes), uint64(train.matched)}
	if train.treatment == overloaded {
		c.ByTreatment[Skipped].add(tally)
		c.Overloaded += tally.Frames
	} else {
		c.ByTreatment[train.treatment].add(tally)
	}
	if train.shed {
		c.ShedBytes += tally.Bytes
	}
	if train.treatment.searched() {
		c.BySize[sizeClass(train.frame.End-train.frame.Transport)].add(tally)
	}
	if train.segments > 1 {
		c.Trains++
		c.TrainFrames += tally.Frames
	}
	c.RecordBytes += uint64(cost)
	train.flow.count(train.treatment, train.segments, bytes, cost)
	if train.treatment != Small {
		train.flow.light = 2*cost < bytes
	}
}
