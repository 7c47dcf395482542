package tunnel

import "time"

const soundings = 1024

// A lossMeter estimates the share of datagrams that the path loses. It forgets by datagrams and not
// by time, so that it still knows after a pause.
type lossMeter struct {
	lost, total float64
	lastLoss    time.Duration

	bursts, inBursts float64 // runs of lost datagrams that parity has not hidden, and their sum
	inBurst          bool
}

func (m *lossMeter) add(now time.Duration, lost, total uint64) {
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

// share is bounded, since more loss than this is an outage or congestion, which parity does not help.
func (m *lossMeter) share() float64 { return min(m.lost/max(m.total, 1), 0.25) }

// follow takes the fate of each datagram, in the order of their numbers.
func (m *lossMeter) follow(lost bool) {
	const enough = 64
	if lost && !m.inBurst {
		if m.bursts > enough {
			m.bursts /= 2
			m.inBursts /= 2
		}
		m.bursts++
	}
	if lost {
		m.inBursts = min(m.inBursts+1, maxRows*m.bursts) // an outage is soon forgotten
	}
	m.inBurst = lost
}

// meanBurst errs on the long side while few have been seen.
func (m *lossMeter) meanBurst() float64 {
	const guess = 8
	return (m.inBursts + guess) / (m.bursts + 1)
}

func (l *Lane) noteLoss(datagrams uint64) {
	l.loss.add(l.now, datagrams, 0)
	l.Feedback.Lost = true
}

// soundAt returns when to send the next of the few empty datagrams that measure a new path's loss,
// so that parity is there for the first connection too. They give way to traffic.
func (l *Lane) soundAt() time.Duration {
	if l.sounded == soundings || l.roundTrip < shortTrip || !l.Up() {
		return never
	}
	gap := time.Millisecond / 4
	if l.Options.Rate > 0 {
		gap = max(gap, 4*l.timeFor(0))
	}
	return l.lastSeal + gap
}

func (l *Lane) sound() (sent bool) {
	if l.now < l.soundAt() || l.length > 0 {
		return false
	}
	l.sounded++
	if l.sounded%(soundings/8) == 0 {
		l.putPing()
	}
	l.seal()
	return true
}
