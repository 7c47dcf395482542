package repair

import (
	"math"
	"time"
)

// This file decides which datagrams get parity, and how much.

// An Urgency is how much a record loses by waiting for a resend. A datagram has the highest of its records'.
type Urgency uint8

const (
	patient Urgency = iota
	// A young record is among TCP's first since a pause. A wait costs a short exchange a round
	// trip, and a new connection takes it for a full queue, which ends its slow start.
	young
	realTime
)

const (
	youth = 1024 // frames
	// residualLoss is the share of datagrams that parity leaves to resending.
	residualLoss = 8e-4
	// residualBursts is the share of bursts that it leaves so, in a young flow.
	residualBursts = 0.04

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

// Earn adds to the budget for so many bytes of traffic, either way.
func (s *Sender) Earn(traffic int) {
	s.budget.credit = min(s.budget.credit+traffic/creditShare, mostCredit)
}

// spend counts bytes for more on a slow link, where the whole budget would otherwise take many seconds.
func (b *budget) spend(bytes, rate int) {
	if rate > 0 && rate < slowRate {
		bytes = bytes * slowRate / rate
	}
	b.credit = max(b.credit-bytes, -2*overdraft)
}

// affords reports whether there is parity for a datagram of TCP's.
func (s *Sender) affords(p Path, u Urgency, short bool) bool {
	b := &s.budget
	seconds := (p.Now - b.creditedAt) / time.Second
	b.creditedAt += seconds * time.Second
	b.credit = min(b.credit+int(seconds)*creditPerSecond, mostCredit)
	return s.hasCredit(u) && (short || p.hasIdleTime())
}

func (s *Sender) hasCredit(u Urgency) bool {
	switch {
	case u != young:
		return s.budget.credit > youngCredit
	case s.Loss.meanBurst() >= longBurst:
		return s.budget.credit > -overdraft
	}
	return s.budget.credit > 0
}

// rowsFor returns how many datagrams of parity a group needs, if losses are independent.
func rowsFor(members int, loss float64) int {
	for rows := range min(MaxRows, members+2) {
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
	return min(MaxRows, members+2)
}

// rowsForBursts returns how many rows outlast most bursts of loss, as far as the link has time for them.
func (s *Sender) rowsForBursts(p Path, g *group, size int) int {
	if !g.young || !s.hasCredit(young) || !p.hasIdleTime() {
		return 0
	}
	goesOn := 1 - 1/s.Loss.meanBurst()
	rows := min(int(math.Log(residualBursts)/math.Log(goesOn)), MaxRows)
	if p.Starting {
		p.Rate *= 8 // it is only a lower bound so far, and a new flow needs its rows most
	}
	if p.Rate > 0 {
		rows = min(rows, int(2*p.briefSpan()/p.timeFor(ParityHeader+size)))
	}
	return rows
}
