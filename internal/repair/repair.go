// Package repair hides a path's loss from the hosts. It lies between the encoder and the seal, so it mends records
// and not frames, and a lost record's bytes still reach the store. It does no I/O: a lane of package tunnel calls it.
//
//  1. Keep. The Sender lends a buffer for each datagram, and keeps it until it is acknowledged. It is lost once a later
//     one has come. On a path that has shown reordering, that one must have left a sixteenth of a round trip later.
//  2. Mark. A record says which records it follows, unless that is only the one before it.
//  3. Hold. The ReorderBuffer keeps a record until those are delivered, and until the bytes that it refers to
//     have come. The sender counts a datagram as applied only when none of its records is held.
//  4. Cover. Groups of datagrams get as many rows of parity as leave 0.08% lost at the measured loss,
//     and the Decoder rebuilds from them.
//
// Resending alone would leave cubic slow: it takes the first long wait for a full queue, and ends its slow start.
// So TCP gets parity too, over a sixteenth of a round trip, while the link has idle time and within a budget of 1/128
// of the traffic. A flow's first 1,024 frames after a pause have first call on that. Where losses come in bursts, they
// get rows enough to outlast 24 in 25, for up to an eighth of a round trip. For the same reason a new path's loss
// is measured with 1,024 empty datagrams, and CoDel allows TCP three times as much on a lossy one.
//
// Every table starts small, and grows with what is under way as far as its account allows.
package repair

import (
	"time"

	"refrain/internal/mem"
	"refrain/internal/protocol"
	"refrain/internal/rate"
)

const (
	// LossMemory is for how long after a loss the path counts as lossy.
	LossMemory = 10 * time.Second
	// briefWait is how long a real-time record waits for the one before it: long enough for parity.
	briefWait = groupSpan + 15*time.Millisecond
	// Under this round trip, a resend is as quick as parity.
	shortTrip = groupSpan / 2

	// Under this rate, in bits a second, parity is dear.
	slowRate = 4_000_000

	wide  = protocol.WideWindow
	never = time.Duration(1 << 62)
)

// A Path is what a lane knows of its path at one moment.
type Path struct {
	Now, RoundTrip time.Duration
	IdleAt         time.Duration // when the link last had nothing to do
	Rate           int           // the pace, in bits a second, or zero
	Starting       bool          // the link has shown no limit yet
	Room           int           // for the messages of a datagram
	Wrapping       int           // what sealing and the wire add to them
}

// Timeout is how long a lost datagram is sent again, and how long the records after it wait.
// On a path that has been clean, the loss of a last datagram shows only after a lazy acknowledgement's time.
func Timeout(roundTrip time.Duration) time.Duration {
	return min(5*roundTrip+protocol.LazyAckDelay+100*time.Millisecond, 4*time.Second)
}

// timeFor returns how long a datagram with so many bytes of messages takes at the pace, which must be set.
func (p Path) timeFor(size int) time.Duration { return max(rate.TimeFor(size+p.Wrapping, p.Rate), 1) }

// briefSpan is a wait that TCP does not take for a queue.
func (p Path) briefSpan() time.Duration { return max(p.RoundTrip/16, 3*time.Millisecond) }

func (p Path) hasIdleTime() bool { return p.Now-p.IdleAt < p.RoundTrip }

func (p Path) isSlowAndBusy() bool {
	return p.Rate > 0 && p.Rate < slowRate && p.Now-p.IdleAt > groupSpan
}

// Counters are a lane's totals.
type Counters struct {
	Resent, Parity uint64 // datagrams
	Bytes          uint64 // of those and of the marks
	Mended         uint64 // lost datagrams that the peer has got after all
	Held, Expired  uint64 // records from the peer that have waited, and those of them that waited in vain
}

// A Sender is the sending half of a lane's repair.
type Sender struct {
	Loss LossMeter

	counters *Counters
	kept     retransmitBuffer
	chains   chains
	groups   [2]group // of short datagrams and of long ones, since parity is as long as the longest
	budget   budget
	covers   bool // datagrams leave room for the header of parity
	row      [protocol.MaxDatagram]byte
	scratch  [2]byte
}

// Start readies a zero Sender.
func (s *Sender) Start(account *mem.Account, counters *Counters) {
	s.counters = counters
	s.kept.start(account)
	s.chains.start(account)
	s.Loss.lastLoss = -never
	s.budget.credit = mostCredit
}

// Trim gives up the memory that is not in use, and returns what is left.
func (s *Sender) Trim() (bytes int) { return s.kept.trim() }

// Interrupt is for whenever records begin or cease to be repaired.
func (s *Sender) Interrupt() {
	s.chains.previous = Place{}
	s.groups = [2]group{}
	s.covers = false
}

// Due returns when there is a datagram to resend, or parity to send. Next is the number of the next datagram.
func (s *Sender) Due(now time.Duration, next uint64) time.Duration {
	if len(s.kept.due) > 0 {
		return now
	}
	return min(s.groups[0].closeAt(now, next), s.groups[1].closeAt(now, next))
}
