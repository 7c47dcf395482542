package repair

import "time"

const (
	soundings   = 1024
	soundingFor = 3 * time.Second // so that a slow link gets fewer
)

// A LossMeter estimates the share of datagrams that the path loses. It forgets by datagrams and not
// by time, so that it still knows after a pause.
type LossMeter struct {
	lost, total float64
	lastLoss    time.Duration

	bursts, inBursts float64 // runs of lost datagrams that parity has not hidden, and their sum
	inBurst          bool
	sounded          int // datagrams
}

// Add counts datagrams that were lost, and others whose fate is known.
func (m *LossMeter) Add(now time.Duration, lost, total uint64) {
	const enoughLost, enough = 32, 2000
	if m.lost > enoughLost && m.total > 4*enoughLost || m.total > enough {
		m.lost /= 2
		m.total /= 2
	}
	m.lost += float64(lost)
	m.total += float64(total)
	if lost > 0 {
		m.lastLoss = now
	}
}

// Hint takes a loss on the way back. A new path is likely to lose both ways, and its own soundings may all miss the bursts.
func (m *LossMeter) Hint(now time.Duration) {
	if m.lost == 0 && m.total < 2*soundings {
		m.Add(now, 2, 0)
	}
}

// share is bounded, since more loss than this is an outage or congestion, which parity does not help.
func (m *LossMeter) share() float64 { return min(m.lost/max(m.total, 1), 0.25) }

// Lossy reports whether repair has had work lately.
func (m *LossMeter) Lossy(now time.Duration) bool {
	return now-m.lastLoss < LossMemory || m.share() > residualLoss
}

// Follow takes the fate of each datagram, in the order of their numbers.
func (m *LossMeter) Follow(lost bool) {
	const enough = 64
	if lost && !m.inBurst {
		if m.bursts > enough {
			m.bursts /= 2
			m.inBursts /= 2
		}
		m.bursts++
	}
	if lost {
		m.inBursts = min(m.inBursts+1, MaxRows*m.bursts) // an outage is soon forgotten
	}
	m.inBurst = lost
}

// meanBurst errs on the long side while few have been seen.
func (m *LossMeter) meanBurst() float64 {
	const guess = 8
	return (m.inBursts + guess) / (m.bursts + 1)
}

// SoundingAt returns when to send the next of the few empty datagrams that measure a new path's loss,
// so that parity is there for the first connection too. They give way to traffic.
func (m *LossMeter) SoundingAt(p Path, begun, lastSent time.Duration) time.Duration {
	if m.sounded == soundings || p.RoundTrip < shortTrip || p.Now > begun+soundingFor {
		return never
	}
	gap := time.Millisecond / 4
	if p.Rate > 0 {
		gap = max(gap, 4*p.timeFor(0))
	}
	return lastSent + gap
}

// Sound counts one of those, and reports whether it should ask for an answer.
func (m *LossMeter) Sound() (ping bool) {
	m.sounded++
	return m.sounded%(soundings/8) == 0
}
