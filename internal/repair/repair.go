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
//
// # What waits
//
//   - TCP: Sending it again, or parity while the link has time to spare: Until it has come: at most five round trips and 350
//     ms, and never over 4 s.
//   - Anything else, such as a call: Parity, within 25 ms; failing that, sending it again: For at most 40 ms.
//
// Other flows do not wait, unless a frame refers to bytes that were lost, or is compressed with them. So TCP downloads of text
// wait for each other, while short frames and encrypted flows do not. All UDP between two hosts is one flow, and one flow in
// 4096 shares its order with another. If parity fails, the frame still arrives, a round trip late and out of order, as do those
// that refer to its bytes and those coded in one train or block with them, even if the bytes never come. At 5% loss that
// befalls a few in a thousand at most.
//
// Parity follows the measured loss, and stops below 0.08%. There is none on a path under 12 ms, where a resend is as quick. So
// the first loss on a path that has been clean is made good by a resend. An outage counts as loss too, so parity may follow it
// for some thousand datagrams.
//
// # Costs
//
//   - All of it comes out of the paced rate.
//   - A clean link carries no resends and no parity. One TCP flow pays nothing there; each change from one flow to another, and
//     each frame that is not TCP, costs 1 to 4 bytes. After each start, up to 70 kB of empty datagrams measure the loss, for at
//     most 3 s.
//   - Parity for TCP takes 1/128 of the traffic and 4 KiB a second, of which 352 KiB may be saved up. Where losses come in
//     bursts, new connections may borrow 384 KiB more. Under 4 Mbit/s all that shrinks with the rate, and a call whose frames
//     share datagrams with a download comes out of it too.
//   - Parity for a call triples its bytes, since each packet has few others to share it with.
//   - Each lane sets aside 75 MiB, and touches only what its traffic needs. That holds 16,384 datagrams, so repair gives up
//     early where more than that cross in three round trips: above about 800 Mbit/s a lane at 80 ms, or 100 Mbit/s at 600 ms.
//
// Without repair, a full frame needs two datagrams. Above 0.2% loss the short second one is sent twice, so that the hosts lose
// no more than on a plain link.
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
