// Package protocol has what several stages of a tunnel must agree on, with each other and with the peer:
// the sizes of datagrams, the timing of acknowledgements, and the first byte of a record.
package protocol

import "time"

// The versions of the protocol that this build speaks.
const (
	OldestVersion = 1
	Version       = 2
)

const (
	// Overhead is what sealing adds to a datagram's messages: a header and a tag.
	Overhead = 8 + 16
	// MinDatagram fits a path of 1280 bytes over IPv6.
	MinDatagram = 1232
	// MaxDatagram fits a path of 1500 bytes over IPv4.
	MaxDatagram = 1472
	// MaxRecord bounds a record with all its prefixes.
	MaxRecord = 128 << 10
	// MaxFrames bounds the frames of one record.
	MaxFrames = 64

	// Window says how late a datagram may be: it is taken unless one that is so many numbers newer came first.
	Window = 1024
	// WideWindow is the same for datagrams under repair.
	WideWindow = 1 << 14

	// AckDelay is the longest that a receiver waits before it acknowledges records.
	AckDelay = 20 * time.Millisecond
	// LazyAckDelay takes its place in a trickle, where prompt acknowledgements would cost as much as the data.
	LazyAckDelay = 250 * time.Millisecond
)
