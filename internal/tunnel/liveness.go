package tunnel

import (
	"time"

	"refrain/internal/protocol"
)

// In protocol 1 each lane sends something every second. From protocol 2 on a lane is quiet: only an answer that
// is overdue counts as silence, and lane 0 alone is kept alive, just often enough for a NAT.
const (
	keepalive      = time.Second
	quietKeepalive = 25 * time.Second
	calling        = 100 * time.Millisecond // between pings to a peer that does not answer, at first
	// DownAfter is the silence after which a lane takes no more records.
	DownAfter = 4 * time.Second
	// longTrip is from when a lane does not wait for a first answer, which would cost another round trip.
	longTrip = 200 * time.Millisecond
)

// liveness is what a lane has asked the peer, and when it has been answered.
type liveness struct {
	answered time.Duration
	asked    uint64        // the last datagram that calls for an acknowledgement
	askedAt  time.Duration // since when one has been awaited
	pingedAt time.Duration // by the peer
	prompted bool          // a ping is wanted at once
}

func (l *Lane) isQuiet() bool { return l.Options.Version > 1 }
func (l *Lane) awaits() bool  { return l.live.asked > l.ledger.acked }

// ask is for a datagram with records or a ping.
func (l *Lane) ask() {
	if !l.awaits() {
		l.live.askedAt = l.now
	}
	l.live.asked = l.out.number
}

// Expect follows Reset, with the round trip that the handshake has had.
func (l *Lane) Expect(roundTrip time.Duration) {
	if roundTrip >= longTrip {
		l.live.answered, l.ledger.roundTrip = l.now, roundTrip
		l.live.prompted = true
	}
}

// Answered returns when the peer last acknowledged something new, or would have if it had been asked every second.
func (l *Lane) Answered() time.Duration {
	switch v := &l.live; {
	case v.answered == -never:
	case !l.isQuiet() && l.ledger.measured:
		return v.answered
	case l.isQuiet() && !l.awaits():
		return l.now
	default:
		return min(max(v.answered, v.askedAt+l.ledger.roundTrip-keepalive), l.now)
	}
	return -never
}

// Heard returns when the last genuine datagram came. It is far in the past if none has.
func (l *Lane) Heard() time.Duration { return l.in.heard }

// HeardOld returns when the peer was last seen to use keys that this end has replaced.
func (l *Lane) HeardOld() time.Duration { return l.in.heardOld }

// Up reports whether datagrams cross both ways.
func (l *Lane) Up() bool { return l.now-l.live.answered < DownAfter || l.now-l.Answered() < DownAfter }

// Prompt has the next Tick send a ping.
func (l *Lane) Prompt() { l.live.prompted = true }

// Leave tells the peer that this end is stopping, which a quiet lane would not soon notice.
func (l *Lane) Leave() {
	if l.isQuiet() {
		l.putMessage(extension, []byte{leaving})
		l.seal()
	}
}

// takePing also finds out whether a peer that keeps calling can be reached, so that both ends know.
func (l *Lane) takePing() {
	v := &l.live
	l.acks.atOnce = true
	if l.now-v.pingedAt < keepalive && l.now-v.answered > keepalive && !l.awaits() {
		v.prompted = true
	}
	v.pingedAt = l.now
}

// keepaliveAt returns when a lane of protocol 1 must send something.
func (l *Lane) keepaliveAt() time.Duration {
	if l.isQuiet() {
		return never
	}
	return l.out.lastSeal + keepalive
}

// pingAt returns when to ask for an acknowledgement that has not come by itself.
func (l *Lane) pingAt() time.Duration {
	silence, overdueAt := l.now-max(l.in.heard, l.Answered(), l.begunAt), l.overdueAt()
	switch {
	case l.live.prompted:
		return l.now
	case !l.Up() && l.Options.Patience > 0:
		return l.out.lastPing + min(max(silence/8, calling), l.Options.Patience)
	case !l.Up() || silence > keepalive+keepalive/2:
		return l.out.lastPing + min(max(silence/32, calling), keepalive)
	case !l.isQuiet():
	case l.awaits():
		overdueAt = min(overdueAt, l.live.askedAt+l.ackTimeout())
	case l.id != 0 || l.Options.Keepalive < 0:
	case l.Options.Keepalive > 0:
		return l.out.lastSeal + l.Options.Keepalive
	case l.Options.Leader:
		return l.out.lastSeal + quietKeepalive
	default: // the leader's ping does for both
		return l.out.lastSeal + quietKeepalive + 2*time.Second
	}
	return min(max(overdueAt+protocol.LazyAckDelay, l.out.lastPing+max(l.ackTimeout(), calling)), l.tailPingAt())
}
