package tunnel

import "time"

// Repair has four parts. The sender keeps its datagrams and sends the lost ones again (resend.go), adds parity where
// a round trip is too long to wait (parity.go), and marks which record each one follows (order.go). The receiver
// holds a record until that one has been delivered (hold.go).

const (
	// RepairMemory is what AllowRepair takes: copies of what is sent, and records that wait.
	RepairMemory = keptMemory + heldMemory
	// MendDatagrams bounds the datagrams that one Mend sends.
	MendDatagrams = maxRows + 1

	// briefWait is how long a real-time record waits for the one before it: long enough for parity.
	briefWait = groupSpan + 15*time.Millisecond
	// lossMemory is for how long after a loss the path counts as lossy.
	lossMemory = 10 * time.Second
	// Under this round trip, a resend is as quick as parity.
	shortTrip = groupSpan / 2
)

// RepairCounters are a lane's totals.
type RepairCounters struct {
	Resent, Parity uint64 // datagrams
	Bytes          uint64 // of those and of the marks
	Mended         uint64 // lost datagrams that the peer has got after all
	Held, Expired  uint64 // records from the peer that have waited, and those of them that waited in vain
}

// repair is the state of a lane whose two ends can both do it.
type repair struct {
	keeper
	chains
	holder
	rebuilder
	groups [2]group // of short datagrams and of long ones, since parity is as long as the longest
	loss   lossMeter
	budget

	sounded int // datagrams

	// reportUntil is how long acknowledgements are sent as reports, which tell more.
	reportUntil time.Duration
	lastReport  time.Duration
}

// AllowRepair is for an epoch in which the peer can repair too. It follows Reset, and takes RepairMemory bytes.
func (l *Lane) AllowRepair(memory []byte) {
	if l.spareRepair == nil {
		l.spareRepair = new(repair)
	} else {
		*l.spareRepair = repair{}
	}
	l.repair = l.spareRepair
	l.keeper.start(memory[:keptMemory])
	l.bytes = memory[keptMemory:]
	l.rebuilder.start()
	l.loss.lastLoss = -never
	l.credit = mostCredit
}

// SetRepair says whether the records from now on are to be repaired, if the peer can do that.
func (l *Lane) SetRepair(on bool) {
	on = on && l.repair != nil
	if on == l.repairing {
		return
	}
	l.Flush()
	l.repairing = on
	// What is sent from now on does not wait, so a resend would come out of order.
	for n := l.judged; n < l.number && !on; n++ {
		l.forget(l.copyOf(n))
	}
	l.plain = &l.ownPlain
	if on {
		l.plain = l.buffer(l.filling)
	}
	l.previous = nil
	l.groups = [2]group{}
	l.headroom = 0
}

// Repairing reports whether records must be sent by PutInOrder.
func (l *Lane) Repairing() bool { return l.repairing }

// repairTimeout is how long a lost datagram is sent again, and how long the records after it wait.
// On a path that has been clean, the loss of a last datagram shows only after a lazy acknowledgement's time.
func (l *Lane) repairTimeout() time.Duration {
	return min(5*l.roundTrip+lazyDelay+100*time.Millisecond, 4*time.Second)
}

// Lossy reports whether repair has had work lately. The lane must be Repairing.
func (l *Lane) Lossy() bool {
	return l.now-l.loss.lastLoss < lossMemory || l.loss.share() > residualLoss
}

// Mend sends one datagram again, or the parity of one group. It reports false if none of that is due.
func (l *Lane) Mend() bool {
	if !l.repairing {
		return false
	}
	l.headroom = 0
	if l.Lossy() {
		l.headroom = parityHeader
	}
	for i := range l.groups {
		if g := &l.groups[i]; l.now >= l.closeAt(g) {
			l.sendParity(g)
			return true
		}
	}
	return l.resendNext() || l.sound()
}

// MendAt returns when Mend has something to do.
func (l *Lane) MendAt() time.Duration {
	switch {
	case !l.repairing:
		return never
	case l.dueHead != l.dueTail:
		return l.now
	}
	return min(l.closeAt(&l.groups[0]), l.closeAt(&l.groups[1]), l.soundAt())
}
