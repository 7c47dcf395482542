package tunnel

import (
	"encoding/binary"
	"time"

	"refrain/internal/protocol"
	"refrain/internal/repair"
)

// This file joins a lane to package repair.

const (
	// Loss behind so long a queue is taken for its overflow, which parity would only add to.
	overflowing = 50 * time.Millisecond
	// MendDatagrams bounds the datagrams that one Mend sends.
	MendDatagrams = repair.MaxRows + 1
)

// A repairer is the state of a lane whose two ends can both repair.
type repairer struct {
	sender  repair.Sender
	reorder repair.ReorderBuffer
	decoder repair.Decoder
	reports reports
}

// AllowRepair is for an epoch in which the peer can repair too. It follows Reset.
func (l *Lane) AllowRepair() {
	l.repair = new(repairer)
	l.repair.sender.Start(l.account, &l.Counters.Repair)
	l.repair.reorder.Start(l.account, &l.in.window, l.codec, &l.Counters.Repair)
	l.repair.decoder.Start(l.account, &l.in.window)
}

// SetRepair says whether the records from now on are to be repaired, if the peer can do that. None may be Unfinished.
func (l *Lane) SetRepair(on bool) {
	on = on && l.repair != nil
	if on == l.Repairing() {
		return
	}
	l.Flush()
	sender := &l.repair.sender
	sender.Interrupt()
	l.out.headroom = 0
	if on {
		l.sender, l.out.plain = sender, sender.Buffer()
		return
	}
	l.sender, l.out.plain = nil, &l.out.own
	// What is sent from now on does not wait, so a resend would come out of order.
	for n := l.ledger.judged; n < l.out.number; n++ {
		sender.Forget(n)
	}
}

// Repairing reports whether the records that are put now will be.
func (l *Lane) Repairing() bool { return l.sender != nil }

// Lossy reports whether the lane is repairing, and has had work with that lately.
func (l *Lane) Lossy() bool { return l.Repairing() && l.sender.Loss.Lossy(l.now) }

func (l *Lane) path() repair.Path {
	return repair.Path{
		Now: l.now, RoundTrip: l.ledger.roundTrip, IdleAt: l.idleAt, Rate: l.Options.Rate, Starting: l.Options.Starting,
		Room: l.Size() - protocol.Overhead, Wrapping: protocol.Overhead + l.Options.Wrapping,
	}
}

func (l *Lane) repairTimeout() time.Duration { return repair.Timeout(l.ledger.roundTrip) }

func (l *Lane) holds() bool { return l.repair != nil && l.repair.reorder.Holds() }

// Mend sends one datagram again, or the parity of one group. It reports false if none of that is due.
func (l *Lane) Mend() bool {
	if !l.Repairing() {
		return false
	}
	l.sender.Adapt(l.now)
	l.out.headroom = l.sender.Headroom()
	if group, ok := l.sender.DueGroup(l.now, l.out.number); ok {
		l.Flush()
		l.sender.Close(l.path(), group, l.out.number, l.sendRow)
		return true
	}
	if number, messages := l.sender.NextResend(l.path()); number != 0 {
		l.transmit(number, resent, messages)
		l.ledger.entry(number).resent = true
		return true
	}
	if l.now < l.soundingAt() || l.out.length > 0 {
		return false
	}
	if l.sender.Loss.Sound() {
		l.putPing()
	}
	l.seal()
	return true
}

// MendAt returns when Mend has something to do.
func (l *Lane) MendAt() time.Duration {
	if !l.Repairing() {
		return never
	}
	return min(l.sender.Due(l.now, l.out.number), l.soundingAt())
}

func (l *Lane) soundingAt() time.Duration {
	if !l.Up() || !l.ledger.measured || l.Options.Unsounded {
		return never
	}
	return l.sender.Loss.SoundingAt(l.path(), l.begunAt, l.out.lastSeal)
}

// sendRow fills a datagram with a row of parity, for which others have left their headroom.
func (l *Lane) sendRow(row []byte) (size int) {
	message := binary.AppendUvarint(append(l.out.plain[:0], extension), uint64(1+len(row)))
	size = len(append(append(message, parity), row...))
	l.out.length = size
	l.seal()
	return size
}

// suspect takes word that a kept datagram has not come, although one that left at passed has, idle ago.
func (l *Lane) suspect(number uint64, passed, idle time.Duration) {
	l.repair.reports.prolong(l.now)
	switch losses := l.sender.Suspect(l.path(), number, passed, idle); {
	case losses == 1:
		l.noteLoss(1)
	case losses > 1:
		e := l.ledger.entry(number)
		l.feedback.Passed += l.wireSize(e)
		l.mtu.lost(e, l.now)
	}
}

func (l *Lane) noteLoss(datagrams uint64) {
	if l.Options.Queue < overflowing {
		l.repair.sender.Loss.Add(l.now, datagrams, 0)
	}
	l.feedback.Lost = true
}

func (l *Lane) tailPingAt() time.Duration {
	if !l.Repairing() || l.now >= l.repair.reports.until {
		return never
	}
	return l.sender.TailPingAt(l.path(), l.out.lastPing)
}

// release delivers the held records that need wait no longer, and returns when to call it again.
func (l *Lane) release() (due time.Duration) {
	if l.repair == nil {
		return never
	}
	reorder := &l.repair.reorder
	due = reorder.Release(l.now)
	if reorder.Drained {
		reorder.Drained, l.acks.atOnce = false, true
	}
	return due
}
