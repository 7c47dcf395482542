package labels

import (
	"crypto/sha256"
	"errors"
	"net/netip"
)

// maxContent bounds offsets, lengths and positions, so that no sum of them overflows.
const maxContent = 1 << 56

// A Mark is a server's word on what it writes to a connection next.
type Mark struct {
	Client, Server netip.AddrPort
	Written        int64  // bytes, before those that are meant
	Name           string // or empty, for bytes without a label
	Offset         int64
	Length         int64 // or zero, for all until the next mark
}

// ErrNoSender is for a mark that comes to a node without label-ports.
var ErrNoSender = errors.New("this node labels nothing on the server's port: add it to label-ports and restart refrain")

// Mark ends a connection's label, and starts the one named. It reports false if the bytes will cross without one.
func (n *Node) Mark(m Mark) (labelled bool, err error) {
	switch {
	case !n.sendsFor(m.Server):
		return false, ErrNoSender
	case min(m.Written, m.Offset, m.Length) < 0 || max(m.Written, m.Offset, m.Length) > maxContent:
		return false, errors.New("written, offset and length must lie between 0 and 2^56")
	}
	c := n.sender.conns.between(m.Client, m.Server)
	if c == nil || c.phase != established || c.adopted {
		return false, nil
	}
	last := c.runs.last()
	switch {
	case m.Written < c.server.next-bit(c.server.ended):
		return false, errors.New("more bytes have been sent than are said to be written: count them all, from the connection's start")
	case last != nil && (m.Written < last.start || !last.open && m.Written < last.end):
		return false, errors.New("the last label is not finished: write all the bytes that were promised first")
	case last != nil && last.open:
		last.end = min(last.end, m.Written)
	}
	c.exchange.stopped = true
	r := run{span: span{m.Written, m.Written + m.Length}, offset: m.Offset, open: m.Length == 0}
	if r.open {
		r.end = r.start + maxContent
	}
	var name digest
	text := sha256.Sum256([]byte(m.Name))
	name.mix('n', text[:])
	r.label = n.sender.labelOf(endpointOf(m.Server), name)
	if m.Name == "" || !c.runs.add(r) {
		return false, nil
	}
	n.counters.Labels++
	return true, nil
}
