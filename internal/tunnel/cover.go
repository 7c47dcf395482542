package tunnel

import (
	"math"
	"time"
)

// This file decides which datagrams get parity, and how much.

// An urgency is how much a record loses by waiting for a resend.
type urgency uint8

const (
	patient urgency = iota
	// A young record is among TCP's first since a pause. A wait costs a short exchange a round
	// trip, and a new connection takes it for a full queue, which ends its slow start.
	young
	realTime
)

const (
	youth = 1024 // records
	// residualLoss is the share of datagrams that parity leaves to resending.
	residualLoss = 8e-4
	// residualBursts is the share of bursts that it leaves so, in a young flow.
	residualBursts = 0.1

	mostCredit      = 352 << 10
	youngCredit     = 128 << 10 // of it, so that a long transfer leaves some for the next
	overdraft       = 384 << 10 // for young flows where losses come in long bursts
	longBurst       = 3
	creditPerSecond = 4 << 10
	creditShare     = 128 // one byte for so many of traffic
)

// A budget bounds the parity for records that could have waited, in bytes.
type budget struct {
	credit     int
	creditedAt time.Duration
}

func (b *budget) earn(traffic int) { b.credit = min(b.credit+traffic/creditShare, mostCredit) }

// affords reports whether there is parity for the open datagram, which is TCP's.
func (l *Lane) affords(short bool) bool {
	seconds := (l.now - l.creditedAt) / time.Second
	l.creditedAt += seconds * time.Second
	l.credit = min(l.credit+int(seconds)*creditPerSecond, mostCredit)
	return l.hasCredit(l.urgency) && (short || l.hasIdleTime())
}

func (l *Lane) hasCredit(u urgency) bool {
	switch {
	case u != young:
		return l.credit > youngCredit
	case l.loss.meanBurst() >= longBurst:
		return l.credit > -overdraft
	}
	return l.credit > 0
}

func (l *Lane) hasIdleTime() bool { return l.now-l.idleAt < l.roundTrip }

// rowsFor returns how many datagrams of parity a group needs, if losses are independent.
func rowsFor(members int, loss float64) int {
	for rows := range min(maxRows, members+2) {
		// A lost datagram stays so if as many of the others are lost as there are rows.
		others := members + rows - 1
		term, fewer := math.Pow(1-loss, float64(others)), 0.0
		for lost := range rows {
			fewer += term
			term *= float64(others-lost) / float64(lost+1) * loss / (1 - loss)
		}
		if loss*(1-fewer) <= residualLoss {
			return rows
		}
	}
	return min(maxRows, members+2)
}

// rowsForBursts returns how many rows outlast most bursts of loss, as far as the link has time for them.
func (l *Lane) rowsForBursts(g *group, size int) int {
	if !g.young || !l.hasCredit(young) || !l.hasIdleTime() {
		return 0
	}
	goesOn := 1 - 1/l.loss.meanBurst()
	rows := min(int(math.Log(residualBursts)/math.Log(goesOn)), maxRows)
	if l.Options.Rate > 0 {
		rows = min(rows, int(2*l.briefSpan()/l.timeFor(parityHeader+size)))
	}
	return rows
}

// timeFor returns how long a datagram with so many bytes of messages takes at the pace, which must be set.
func (l *Lane) timeFor(size int) time.Duration {
	bits := 8 * (size + Overhead + l.Options.Wrapping + framing)
	return max(time.Duration(bits)*time.Second/time.Duration(l.Options.Rate), 1)
}
