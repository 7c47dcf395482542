package shim

import (
	"bytes"
	"encoding/binary"

	"refrain"
	"refrain/cache"
	"refrain/internal/packet"
)

// Tracks is how many flows of a lane an Archive can keep apart at once.
const Tracks = 8

// An Archive is a larger, slower store behind an encoder's. It is told, and never waited for.
type Archive interface {
	// Keep says that a record has stored n new bytes, within one page. What one track is given will probably repeat in that order.
	Keep(track int, at cache.Position, n int, record uint64)
	// Pass says that n new bytes are encrypted, and will never repeat.
	Pass(n int)
	// Miss is given anchors of a body that the store has not found.
	Miss(body []byte, anchors []refrain.Anchor)
	// Use says that a record refers to n recalled bytes, of which the last are at the given position.
	Use(at cache.Position, n int)
}

// A track is the flow that has last been kept on it.
type track struct {
	flow   uint16 // its serial
	newest uint16 // the serial of the lane's newest flow then
	record uint64
}

// trackOf has a flow go on where the last one that was done before it has ended, so that a job of many connections stays in order.
func (t *flowTable) trackOf(f *flow, record uint64) int {
	if t.tracks[f.track].flow != f.serial {
		idlest, before := 0, -1
		for i, other := range t.tracks {
			if other.record < t.tracks[idlest].record {
				idlest = i
			}
			if int16(other.newest-f.serial) < 0 && (before < 0 || other.record > t.tracks[before].record) {
				before = i
			}
		}
		f.track = uint8(idlest)
		if before >= 0 {
			f.track = uint8(before)
		}
	}
	t.tracks[f.track] = track{f.serial, uint16(t.added), record}
	return int(f.track)
}

// archiveSearch tells the archive what a search has found, and what it has not.
func (e *Encoder) archiveSearch(j *job, known bool) {
	var last cache.Position
	used, anchors := 0, j.anchors
	misses := !known && !j.flow.encrypted
	for _, m := range e.matches {
		if e.shard.IsRecalled(m.at) {
			last, used = m.at, used+m.n
		}
		before := 0
		for before < len(anchors) && anchors[before].Offset < m.start {
			before++
		}
		if misses && before > 0 {
			e.Archive.Miss(j.body, anchors[:before])
		}
		for anchors = anchors[before:]; len(anchors) > 0 && anchors[0].Offset < m.start+m.n; {
			anchors = anchors[1:]
		}
	}
	if misses {
		e.Archive.Miss(j.body, anchors)
	}
	if used > 0 {
		e.Archive.Use(last, used)
	}
}

func (e *Encoder) archiveStored(j *job) {
	if j.flow.encrypted {
		e.Archive.Pass(len(j.body))
		return
	}
	track := e.flows.trackOf(j.flow, e.bases.record)
	for _, p := range e.placements {
		e.Archive.Keep(track, p.at, p.n, e.bases.record)
	}
}

// openingFrames is how many of a flow's first frames may show its protocol. That covers STARTTLS and proxies.
// Later on, any bytes would look like it sooner or later.
const openingFrames = 24

// noteProtocol looks for TLS, SSH and QUIC.
func (f *flow) noteProtocol(frame *packet.Frame) {
	const syn, ssh, https = 2, 22, 443
	if !frame.HasPorts() {
		return
	}
	payload := frame.Bytes[frame.Payload:frame.End]
	if frame.Protocol == packet.TCP {
		f.opened = f.opened || frame.Bytes[frame.Transport+13]&syn != 0
		f.encrypted = f.encrypted || isTLS(payload) || bytes.HasPrefix(payload, []byte("SSH-2.0-"))
	} else {
		f.encrypted = f.encrypted || isQUIC(payload)
	}
	// Only the port is left to tell by, in a flow whose start has not been seen.
	if !f.opened && len(payload) > 0 {
		from, to := frame.Ports(frame.Bytes)
		f.encrypted = f.encrypted || from == https || to == https || from == ssh || to == ssh
	}
}

// isTLS looks for a record of the handshake, or of data (RFC 8446, section 5).
func isTLS(payload []byte) bool {
	const handshake, data, longest = 22, 23, 1<<14 + 2048
	if len(payload) < 5 || payload[0] != handshake && payload[0] != data {
		return false
	}
	return payload[1] == 3 && payload[2] <= 3 && binary.BigEndian.Uint16(payload[3:]) <= longest
}

// isQUIC looks for a long header of version 1 (RFC 9000) or 2 (RFC 9369).
func isQUIC(payload []byte) bool {
	if len(payload) < 5 || payload[0] < 0x80 {
		return false
	}
	version := binary.BigEndian.Uint32(payload[1:])
	return version == 1 || version == 0x6b3343cf
}
