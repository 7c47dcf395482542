package shim

import (
	"hash/crc32"

	"refrain/cache"
	"refrain/internal/protocol"
)

// appendBody searches the body, stores it, writes its references and returns its literals, unless those go to shared.
func (e *Encoder) appendBody(record []byte, flags *byte, j *job, shared *[]byte) (_, literals []byte) {
	known := e.search(j)
	if e.Archive != nil {
		e.archiveSearch(j, known)
	}
	var last cache.Position
	keeps := j.treatment.searched() || j.treatment == overloaded && e.effort.stores
	if !known && keeps && e.store(j) {
		*flags |= protocol.Stored
		record, last = appendPlacements(record, e.placements)
	}
	if j.matched > 0 {
		start := len(record)
		record = le.AppendUint32(record, crc32.Checksum(j.checked(), castagnoli))
		if record = appendMatches(record, e.matches, last); len(record)-start < j.matched {
			*flags |= protocol.Matched
		} else {
			record, j.matched = record[:start], 0
		}
	}
	packs := j.treatment == Searched || j.treatment == Continued
	switch literals = j.body; {
	case packs && shared != nil:
		*shared = e.appendLiterals(*shared, j)
		return record, nil
	case j.matched > 0:
		literals = e.appendLiterals(e.literals, j)
	}
	if !packs {
		return record, literals
	}
	if packed := e.pack(literals); packed != nil {
		*flags |= byte(e.compression) << protocol.CompressionShift
		return record, packed
	}
	return record, literals
}

// checked returns what a job's checksum covers.
func (j *job) checked() []byte {
	if j.segments > 1 {
		return j.body
	}
	return j.frame.Bytes
}

// pack returns nil unless the literals shrink.
func (e *Encoder) pack(literals []byte) []byte {
	packed := e.compressor.compress(e.compression, literals)
	if packed != nil {
		e.notePacked(int(e.compression-Fast), literals, packed)
	}
	return packed
}

func (e *Encoder) notePacked(coder int, literals, packed []byte) {
	e.Counters.ByCoder[coder] += uint64(len(literals))
	e.Counters.CompressionSaved += uint64(max(len(literals)-len(packed), 0))
}

// appendLiterals appends the body without the matches.
func (e *Encoder) appendLiterals(literals []byte, j *job) []byte {
	if j.matched == 0 {
		return append(literals, j.body...)
	}
	end := 0
	for _, m := range e.matches {
		literals, end = append(literals, j.body[end:m.start]...), m.start+m.n
		e.Counters.BorrowedBytes += uint64(m.at/cache.Borrowed) * uint64(m.n)
		if e.Observe != nil {
			all := j.checked()
			e.Observe(all, len(all)-len(j.body)+m.start, m.n)
		}
	}
	e.Counters.References += uint64(len(e.matches))
	return append(literals, j.body[end:]...)
}

// store appends the body to its flow's stream and indexes its anchors. It reports
// whether there was room for any of it.
func (e *Encoder) store(j *job) bool {
	anchors := j.anchors
	stream := e.flows.stream(j.flow)
	stream.Cold = j.treatment != Searched || j.shed && e.compression == Off
	e.placements = e.placements[:0]
	for done := 0; done < len(j.body); {
		at, n := e.shard.Place(stream, len(j.body)-done)
		if n == 0 {
			e.Counters.Unstored += uint64(j.segments)
			break
		}
		for ; len(anchors) > 0 && anchors[0].Offset < done+n; anchors = anchors[1:] {
			e.shard.Index(anchors[0].Key, at+cache.Position(anchors[0].Offset-done))
		}
		e.placements = append(e.placements, placement{at, n})
		done += n
	}
	rest := j.body
	for _, p := range e.placements {
		e.shard.Fill(stream, p.at, rest[:p.n])
		rest = rest[p.n:]
	}
	if e.Archive != nil {
		e.archiveStored(j)
	}
	return len(e.placements) > 0
}
