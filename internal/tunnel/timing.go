package tunnel

import (
	"time"

	"refrain/internal/rate"
)

// From protocol 2 on, an acknowledgement says when its datagram came, by the receiver's clock. That gives the
// delay of the way out, apart from the clocks' difference. In protocol 1 the round trip has to stand for it.
const (
	clockBits = 28 // of microseconds
	clockWrap = time.Microsecond << clockBits
)

func clockOf(t time.Duration) uint64 { return uint64(t/time.Microsecond) % (1 << clockBits) }

// A stopwatch gives delays beyond the least that it has seen.
type stopwatch struct {
	started bool
	least   time.Duration // with the clocks' difference
}

func (s *stopwatch) delay(sentAt, cameAt time.Duration) time.Duration {
	beyond := ((cameAt-sentAt-s.least)%clockWrap + clockWrap) % clockWrap
	if !s.started || beyond > clockWrap/2 {
		s.started, s.least = true, cameAt-sentAt
		return 0
	}
	return beyond
}

// time takes the newest datagram of an acknowledgement, which the peer has had for idle.
func (l *Lane) time(newest *sent, idle time.Duration, clock uint64) {
	roundTrip := max(l.now-newest.at-idle, time.Microsecond)
	l.measure(roundTrip)
	cameAt := newest.at + roundTrip
	if l.Options.Version > 1 {
		cameAt = time.Duration(clock%(1<<clockBits)) * time.Microsecond
	}
	l.feedback.Timing = rate.Timing{SentAt: newest.at, Delay: l.stopwatch.delay(newest.at, cameAt), RoundTrip: roundTrip}
}

// gather counts the datagrams that an acknowledgement newly covers.
func (l *Lane) gather(highest uint64) {
	g := &l.ledger
	bytes := g.bytes
	if l.Repairing() {
		l.sender.Loss.Add(l.now, 0, highest-g.acked)
	}
	if l.remembers(highest) {
		bytes = g.entry(highest).bytes
	}
	l.feedback.Passed += int64(max(int32(bytes-g.ackedBytes), 0))
	g.ackedBytes = bytes
}

func (l *Lane) wireSize(e *sent) int64 { return int64(int(e.size) + l.Options.Wrapping + rate.Framing) }

// Flight returns the bytes that have left since the oldest record that awaits its acknowledgement.
func (l *Lane) Flight() int {
	if l.overdueAt() == never {
		return 0
	}
	oldest := l.ledger.entry(l.ledger.awaited)
	return int(l.ledger.bytes-oldest.bytes) + int(l.wireSize(oldest))
}

// Feedback returns what acknowledgements have said since the caller last cleared it.
func (l *Lane) Feedback() *rate.Feedback { return &l.feedback }
