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
		l.countKeyless(layout.Datagram(frame))
		return true
	}
	if l.lan.Waits(tunnel.MaxFrames) {
		return false
	}
	lane := l.lanes[place]
	outcome := lane.Open(layout.Datagram(frame))
	if outcome == tunnel.UnknownSession {
		l.countKeyless(layout.Datagram(frame))
		return true
	}
	l.Counters.Opened[outcome]++
	if outcome == tunnel.Newest {
		lane.follow(frame, layout)
	}
	return true
}

// A codec takes what a lane has opened: the peer's records, and the fate of ours.
type codec struct {
	link *Link
	lane *lane
}

func (c *codec) Deliver(record []byte, order uint64, mayWait bool) repair.Result {
	switch applied, early := c.lane.decoder.DecodeBatch(&c.lane.output, record, order, mayWait); {
	case early:
		return repair.Early
	case applied:
		return repair.Applied
	}
	return repair.Failed
}

func (c *codec) Room() bool { return !c.link.lan.Waits(protocol.MaxFrames) }

// clampedLAN edits the SYNs that come from the peer.
type clampedLAN struct {
	protocol.LAN
	lane *lane
}

func (c *clampedLAN) Deliver(frame []byte, cost int, accelerated bool) {
	c.lane.clampMSS(packet.Describe(frame))
	c.LAN.Deliver(frame, cost, accelerated)
}

func (l *lane) drop(frames int, reason error) {
	switch c := &l.link.Counters; {
	case errors.Is(reason, shim.ErrMissing):
		c.MissingReferences += uint64(frames)
	case errors.Is(reason, shim.ErrChecksum):
		l.Note(l.decoder.Complaint(l.complaint[:0]))
		c.BadChecksums += uint64(frames)
	default:
		c.MalformedRecords += uint64(frames)
	}
}

// Note takes the peer's complaint about pages that gave a wrong checksum.
func (c *codec) Note(complaint []byte) { c.link.Encoder.Forget(complaint) }

// Judge and Release pass on the fate of the records, of which only the worker's first lane has any.

func (c *codec) Judge(last uint64, applied bool) { c.link.Encoder.Judge(last, applied) }

func (c *codec) Release(last uint64) {
	if c.lane.id == c.link.id {
		c.link.Encoder.Release(last)
		c.link.room.lastReleased = last
	}
}

func (l *Link) countKeyless(datagram []byte) {
	l.Counters.Opened[tunnel.UnknownSession]++
	if see := l.peer.config.Probe.Keyless; see != nil {
		see(datagram)
	}
}
