// Package tcp is the TCP that a node speaks to a host in another host's name.
//
// An Endpoint joins two Streams to one host. It checks and acknowledges what comes (RFC 9293, with the
// timestamps of RFC 7323, the challenges of RFC 5961 and the ECN of RFC 3168), and its Sender decides what
// to send: CUBIC, with SACK where the host has it. The host may be far away, lose segments, or sleep.
// A Table holds a service's connections with their timers, and says which must give way when it is full.
//
// Nothing here does I/O, reads a clock or allocates after the start. Only a Pool may be shared by workers.
package tcp

import (
	"encoding/binary"
	"time"
)

// Never is later than any deadline.
const Never = time.Duration(1 << 62)

var be = binary.BigEndian

// A Port takes frames.
type Port interface {
	Fits(n int) bool
	Buffer() []byte
	Send(n int)
}
