package labels

import (
	"time"

	"refrain/internal/tcp"
)

const (
	// ticksPerTrip is how finely a tempo keeps time.
	ticksPerTrip = 8
	// leastBurst is more segments than Linux sends before it starts to pace.
	leastBurst = 16
	// longestTrip bounds what a slow handshake can pass for.
	longestTrip = time.Second
)

// A tempo says how fast a server may catch up. One that paces, as BBR does, would take the LAN's round trip for the
// path's, and crawl for ten seconds. So it gets its ACKs a true round trip late, and only the others get them at once.
type tempo struct {
	roundTrip time.Duration
	bursts    bool // the server has shown that it does not pace

	tickAt   time.Duration
	tickFrom int64

	holds [ticksPerTrip + 2]hold
	count int
}

// A hold keeps the bytes from a position on unacknowledged.
type hold struct {
	from  int64
	until time.Duration
}

func (t *tempo) tick() time.Duration { return t.roundTrip / ticksPerTrip }

// watch takes the server's fresh bytes. No pacer sends more in one tick than in all the time before.
func (t *tempo) watch(now time.Duration, fresh span, mss int64) {
	if now-t.tickAt > t.tick() {
		t.tickAt, t.tickFrom = now, fresh.start
	}
	t.bursts = t.bursts || fresh.end-t.tickFrom >= max(t.tickFrom, leastBurst*mss)
}

// withhold takes the start of bytes that do not cross the link.
func (t *tempo) withhold(now time.Duration, from int64) {
	covered := t.count > 0 && t.holds[t.count-1].until >= now+t.roundTrip
	if !covered && t.count < len(t.holds) {
		t.holds[t.count] = hold{from, now + t.roundTrip + t.tick()}
		t.count++
	}
}

// ceiling returns the most that may be acknowledged, and when that will rise.
func (t *tempo) ceiling(now time.Duration) (most int64, until time.Duration) {
	for t.count > 0 && (t.bursts || t.holds[0].until <= now) {
		t.count = copy(t.holds[:], t.holds[1:t.count])
	}
	if t.count == 0 {
		return endless, tcp.Never
	}
	return t.holds[0].from, t.holds[0].until
}
