package peer

import (
	"errors"

	"refrain/internal/packet"
	"refrain/internal/protocol"
	"refrain/internal/repair"
	"refrain/internal/tunnel"
	"refrain/shim"
)

// Open takes a datagram for one of this worker's lanes, and decodes its records into the LAN's memory.
// It reports false if the datagram must wait for room there.
func (l *Link) Open(laneID int, frame []byte, layout *packet.Layout) (done bool) {
	place := laneID / l.peer.config.Workers
	if place >= len(l.lanes) {
		l.Counters.Opened[tunnel.UnknownSession]++
		return true
	}
	if l.lan.Waits(tunnel.MaxRecords) {
		return false
	}
	lane := l.lanes[place]
	outcome := lane.Open(layout.Datagram(frame))
	l.Counters.Opened[outcome]++
	if outcome == tunnel.Newest {
		lane.follow(frame, layout)
	}
	return true
}

// A codec takes what a lane has opened: the peer's records, and the fate of ours.
type codec struct {
	link      *Link
	lane      *lane
	complaint [128]byte
}

func (c *codec) Deliver(record []byte, order uint64, mayWait bool) repair.Result {
	l := c.link
	record, accelerated := protocol.CutAccelerated(record)
	frame, applied, err := c.lane.decoder.Decode(l.lan.Buffer(accelerated), record, order)
	switch {
	case err == nil:
		if l.settings.MSSClamp {
			c.lane.clampMSS(packet.Describe(frame))
		}
		l.lan.Deliver(frame, len(record), accelerated)
	case errors.Is(err, shim.ErrMissing) && mayWait:
		return repair.Early
	case errors.Is(err, shim.ErrMissing):
		l.Counters.MissingReferences++
	case errors.Is(err, shim.ErrChecksum):
		c.lane.Note(c.lane.decoder.Complaint(c.complaint[:0]))
		l.Counters.BadChecksums++
	default:
		l.Counters.MalformedRecords++
	}
	if !applied {
		return repair.Failed
	}
	return repair.Applied
}

func (c *codec) Room() bool { return !c.link.lan.Waits(1) }

// Note takes the peer's complaint about pages that gave a wrong checksum.
func (c *codec) Note(complaint []byte) { c.link.Encoder.Forget(complaint) }

// Judge and Release pass on the fate of the records, of which only the worker's first lane has any.

func (c *codec) Judge(last uint64, applied bool) { c.link.Encoder.Judge(last, applied) }

func (c *codec) Release(last uint64) {
	if c.lane.id == c.link.id {
		c.link.Encoder.Release(last)
	}
}
