package dataplane

import (
	"net/netip"
	"time"

	"refrain/workers"
)

// A Receiver is a queue of arriving frames.
type Receiver interface {
	// Receive fills frames with as many as are waiting and returns their number.
	// The caller may change them, and they stay valid until the next call.
	Receive(frames [][]byte) int
}

// A Sender is a queue of departing frames.
type Sender interface {
	// Fits reports whether n more frames can be sent, however long.
	Fits(n int) bool
	// Buffer returns the space for the next frame, or nil if there is none.
	Buffer() []byte
	// Send queues the first n bytes of the last Buffer.
	Send(n int)
	// Flush passes on what has been sent, and reports whether it must be called again.
	Flush() (unfinished bool)
}

// A Port is the queues of one side. Queue i is used only by worker i modulo the
// number of workers. A worker sleeps until one of its Receivers that has a method
// File() int becomes readable, or until End.Wake. It sheds work to keep up with those
// that have a method Backlog() float64, which gives the share of their room that is taken.
type Port struct {
	Receivers []Receiver
	Senders   []Sender
	MaxFrame  int
	// Offloaded says that frames may arrive with checksums left unfinished.
	Offloaded bool

	missed func() uint64 // frames that the NIC has dropped for want of room, if that is known
}

// A Path is the way from the WAN port to the peer.
type Path struct {
	Local             netip.Addr
	LocalMAC, NextHop [6]byte
	MTU               int
}

const relaySize = 512 << 10

// A relay carries frames from one worker to another.
type relay struct {
	*workers.Ring
	consumer *workers.Loop
}

func (r relay) Flush() bool {
	if r.Ring.Flush() {
		r.consumer.Wake()
	}
	return false
}

// An input is a Receiver with the part of its last batch that has had to wait.
type input struct {
	Receiver
	gauge   backlogged // may be nil
	midway  midway     // may be nil
	relayed bool       // another worker has counted and sorted its frames
	frames  [batchSize][]byte
	waiting [][]byte

	standby             bool
	costly              bool // to read, and seldom used
	readAt, activeUntil time.Duration
}

// A midway Receiver tells when its last batch has ended within what one system call has brought.
type midway interface{ Midway() bool }

// isMidway reports whether another batch comes without a system call. Taking it in the same step spares those of the outputs too.
func (in *input) isMidway() bool { return in.midway != nil && in.midway.Midway() }

// take returns the next batch, which is valid until the one after.
func (in *input) take(most int) [][]byte { return in.frames[:in.Receive(in.frames[:most])] }

// discard empties the input, and returns how many frames it had.
func (in *input) discard() (frames uint64) {
	frames, in.waiting = uint64(len(in.waiting)), nil
	for {
		n := in.Receive(in.frames[:])
		if n == 0 {
			return frames
		}
		frames += uint64(n)
	}
}

// allFit reports whether each of the relays has room for n frames.
func allFit(relays []Sender, n int) bool {
	for _, to := range relays {
		if to != nil && !to.Fits(n) {
			return false
		}
	}
	return true
}

// send copies a frame to a Sender, and reports whether there was room.
func send(to Sender, frame []byte) bool {
	buffer := to.Buffer()
	if len(buffer) < max(len(frame), 1) {
		return false
	}
	to.Send(copy(buffer, frame))
	return true
}
