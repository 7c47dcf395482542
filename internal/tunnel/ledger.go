package tunnel

import (
	"cmp"
	"time"

	"refrain/internal/mem"
	"refrain/internal/protocol"
	"refrain/internal/rate"
)

const (
	logSize  = 1 << 17 // datagrams under way: 160 ms at 10 Gbit/s
	leastLog = 64
	penalty  = 3 * time.Second
	// cleanRun is how many datagrams a new path is taken to carry between two losses.
	cleanRun = 1 << 14
	// SpanTime is for how long a record of several frames may take the link.
	SpanTime = 3 * time.Millisecond
)

// sent describes a datagram that has left.
type sent struct {
	at        time.Duration
	complete  uint64 // the last record that ends in it or before it
	bytes     uint32 // on the wire, of it and all before it
	size      uint16
	records   uint8 // that have a part in it
	frames    uint8 // of the records that end in it
	joined    uint8 // of the one that has its last part here
	continues bool  // its last record goes on in a later datagram
	probe     bool
	state     state
	kept      bool
	resent    bool
}

func (e *sent) came() bool { return e.done() || e.state == waiting }
func (e *sent) done() bool { return e.state == applied || e.state == failed }

// ledger follows each datagram until the peer can do nothing more with it.
type ledger struct {
	log              mem.Ring[sent]
	logFrom          uint64 // it has nothing from before that, even if it has grown
	acked            uint64 // the highest that the peer has named
	judged, released uint64 // the first that is not
	awaited          uint64 // the first with records after acked, once sought

	bytes, ackedBytes uint32 // as in sent

	judgedRecords uint64
	judgedFrames  uint64
	broken        bool // the record that continues has lost a part
	partFailed    bool // or had one in a datagram that failed
	measured      bool // or roundTrip is at most a guess
	roundTrip     time.Duration
	jitter        time.Duration
	leastTrip     time.Duration // which creeps up, in case the path has changed
	backoffUntil  time.Duration // after any loss
	distrustUntil time.Duration // after one that was not repaired

	run, usualRun int // datagrams since the last loss, and between the earlier ones
	flow          int // datagrams acknowledged in a SpanTime
	flowAt        time.Duration
	flowFrom      uint64
}

func (g *ledger) entry(number uint64) *sent { return g.log.At(number) }

// remembers reports whether the log still has a datagram that has left. It has all that are not released.
func (l *Lane) remembers(number uint64) bool {
	return number >= l.ledger.logFrom && l.out.number-number <= l.ledger.log.Size()
}

// RoundTrip returns the smoothed round trip, or a guess or zero before the first answer.
func (l *Lane) RoundTrip() time.Duration { return l.ledger.roundTrip }

// LeastTrip returns the shortest of the recent round trips, or zero before the first answer.
func (l *Lane) LeastTrip() time.Duration { return l.ledger.leastTrip }

func (l *Lane) measure(sample time.Duration) {
	if !l.ledger.measured {
		l.ledger.measured = true
		l.ledger.roundTrip, l.ledger.jitter = sample, sample/8
	}
	l.ledger.leastTrip = min(sample, cmp.Or(l.ledger.leastTrip+l.ledger.leastTrip/4096, sample))
	l.ledger.jitter += ((sample - l.ledger.roundTrip).Abs() - l.ledger.jitter) / 4
	l.ledger.roundTrip += (sample - l.ledger.roundTrip) / 8
}

// hasNoQueue reports whether the round trip is about its least, so that loss is not for want of room.
func (g *ledger) hasNoQueue() bool { return g.roundTrip < g.leastTrip+g.leastTrip/8+time.Millisecond }

// ackTimeout is how long an acknowledgement may take on a clean path.
func (l *Lane) ackTimeout() time.Duration {
	if !l.ledger.measured {
		return 2*time.Second + l.ledger.roundTrip
	}
	return l.ledger.roundTrip + max(4*l.ledger.jitter, protocol.AckDelay/2) + protocol.AckDelay
}

func (l *Lane) enter(s *sent) {
	if l.out.number-l.ledger.released == l.ledger.log.Size() {
		l.makeLogRoom()
	}
	size := l.out.length + protocol.Overhead
	l.ledger.bytes += uint32(size + l.Options.Wrapping + rate.Framing)
	if s.records > 0 {
		l.ask()
	}
	// Field by field: a copy of the whole would wait for the stores that have just filled it.
	*l.ledger.entry(l.out.number) = sent{l.now, l.out.records, l.ledger.bytes, uint16(size), s.records, s.frames, s.joined, s.continues, s.probe, unknown, s.kept, false}
}

// makeLogRoom gives up on the oldest datagram, unless the log can grow.
func (l *Lane) makeLogRoom() {
	g := &l.ledger
	if g.log.Grow(l.account, logSize, l.out.number) {
		g.logFrom = g.released
		return
	}
	if g.judged == g.released {
		l.judge()
	}
	l.codec.Release(g.entry(g.released).complete)
	g.released++
}

func (l *Lane) learn(number uint64, s state) {
	e := l.ledger.entry(number)
	if e.came() {
		if e.state == waiting && s != missing {
			e.state = s
		}
		return
	}
	if (s == missing || s == failed) && e.state == unknown && !e.probe {
		l.ledger.backoffUntil = l.now + penalty
		l.feedback.Lost = l.feedback.Lost || s == missing
	}
	if s != missing && e.kept && l.repair.sender.Arrived(l.path(), number, e.state == missing) {
		e.resent = false
	}
	e.state = s
	if s == missing {
		return
	}
	l.mtu.arrived(e, l.out.headroom)
	l.feedback.Arrived += l.wireSize(e)
	if e.resent {
		l.feedback.Passed += l.wireSize(e)
	}
}

// overdueAt returns when the oldest records that the peer has not answered become suspect.
func (l *Lane) overdueAt() time.Duration {
	for l.ledger.awaited = max(l.ledger.awaited, l.ledger.acked+1, l.ledger.released); l.ledger.awaited < l.out.number; l.ledger.awaited++ {
		if e := l.ledger.entry(l.ledger.awaited); e.records > 0 {
			return e.at + l.ackTimeout()
		}
	}
	return never
}

// Clean reports whether everything under way is likely to arrive: nothing has
// been lost for a while, and no answer is overdue.
func (l *Lane) Clean() bool { return l.now >= l.ledger.backoffUntil && l.now < l.overdueAt() }

// Recovered is Clean for TCP without repair. A loss makes its senders slow down, so the next is far off once a long run has arrived.
func (l *Lane) Recovered() bool {
	const longRun = 1000
	since := l.now - (l.ledger.backoffUntil - penalty)
	return l.Clean() || l.ledger.run >= longRun && since > max(4*l.ledger.roundTrip, penalty/6) && l.now < l.overdueAt()
}

// Sound is Clean for a record that can wait for repair. An answer may then be lost once without alarm.
func (l *Lane) Sound() bool {
	return l.now >= l.ledger.distrustUntil && l.now < l.overdueAt()+l.repairTimeout()/2
}

// LossFree returns about how many datagrams arrive between two that are lost for good.
func (l *Lane) LossFree() int { return max(l.ledger.run, l.ledger.usualRun) }

// Flow returns how many datagrams have lately crossed in a SpanTime.
func (l *Lane) Flow() int { return l.ledger.flow }

func (g *ledger) measureFlow(now time.Duration) {
	if took := now - g.flowAt; took >= SpanTime {
		g.flow = int(min(g.acked-g.flowFrom, logSize) * uint64(SpanTime) / uint64(took))
		g.flowAt, g.flowFrom = now, g.acked
	}
}

// giveUpAt returns when to stop waiting for news of e.
func (l *Lane) giveUpAt(e *sent) time.Duration {
	late := e.at + l.ackTimeout() + lateBy
	switch {
	case e.records == 0:
		return late + keepalive // nothing answers it sooner
	case e.resent || e.state == waiting: // the peer may hold its last try for as long as it would have its first
		return late + 2*l.repairTimeout()
	case e.kept:
		return late + l.repairTimeout()
	}
	return late
}

// judgeAt returns when to give a verdict on a datagram that is not done with.
func (l *Lane) judgeAt(e *sent) time.Duration {
	switch {
	case l.ledger.judged > l.ledger.acked || e.state == waiting:
		return l.giveUpAt(e)
	case e.kept && l.Repairing():
		return e.at + l.repairTimeout() + l.ackTimeout()
	}
	return e.at + l.ledger.roundTrip + max(l.ledger.roundTrip/4, time.Millisecond) // a gap gets a quarter of a round trip to close
}

// refused reports whether the peer would no longer take a datagram.
func (l *Lane) refused(number uint64) bool {
	if e := l.ledger.entry(number); e.kept || e.state == waiting {
		return l.ledger.acked >= number+wide
	}
	return l.ledger.acked >= number+window
}

// settle gives verdicts and then releases, both in order. It returns when time alone would allow more.
func (l *Lane) settle() (due time.Duration) {
	due = never
	for l.ledger.judged < l.out.number {
		if e := l.ledger.entry(l.ledger.judged); !e.done() && l.now < l.judgeAt(e) {
			due = l.judgeAt(e)
			break
		}
		l.judge()
	}
	start := l.ledger.released
	for ; l.ledger.released < l.ledger.judged; l.ledger.released++ {
		e := l.ledger.entry(l.ledger.released)
		if !e.done() && e.records > 0 && !l.refused(l.ledger.released) && l.now < l.giveUpAt(e) {
			due = min(due, l.giveUpAt(e))
			break
		}
	}
	if l.ledger.released > start {
		l.codec.Release(l.ledger.entry(l.ledger.released - 1).complete)
	}
	return due
}

// judge gives the verdict on the records that end in the first datagram without one.
func (l *Lane) judge() {
	e := l.ledger.entry(l.ledger.judged)
	if e.kept {
		l.repair.sender.Forget(l.ledger.judged)
	}
	l.ledger.judged++
	l.count(e)
	came := e.came()
	l.ledger.judgedFrames += uint64(e.frames)
	if !came {
		l.Counters.FramesLost += uint64(e.frames)
	} else if l.ledger.broken {
		l.Counters.FramesLost += uint64(e.joined)
	}
	if e.complete > l.ledger.judgedRecords {
		if l.ledger.broken || l.ledger.partFailed {
			l.codec.Judge(l.ledger.judgedRecords+1, false)
		}
		l.codec.Judge(e.complete, e.state == applied)
		l.ledger.judgedRecords = e.complete
		l.ledger.broken = false
		l.ledger.partFailed = false
	}
	if e.continues {
		l.ledger.broken, l.ledger.partFailed = l.ledger.broken || !came, l.ledger.partFailed || e.state != applied
	}
}

// count takes note of a datagram's fate. One that has been repaired counts as lost too.
func (l *Lane) count(e *sent) {
	if l.Repairing() && !e.probe {
		l.sender.Loss.Follow(e.resent || e.state == missing)
	}
	switch {
	case e.probe:
	case e.came() && e.resent:
		l.Counters.Lost++
		l.Counters.Repair.Mended++
	case e.came() && e.kept && l.repair.reports.uncounted > 0: // the peer says how many it has rebuilt, but not which
		l.repair.reports.uncounted--
		l.Counters.Lost++
		l.Counters.Repair.Mended++
	case e.came():
		l.Counters.Acked++
		l.ledger.run = min(l.ledger.run+1, cleanRun)
	case e.state == missing || e.records > 0:
		l.Counters.Lost++
		l.ledger.backoffUntil = l.now + penalty
		l.ledger.run, l.ledger.usualRun = 0, (l.ledger.run+l.ledger.usualRun)/2
		l.mtu.lost(e, l.now)
		if l.Repairing() && e.records == 0 {
			l.noteLoss(1)
		}
	}
	if e.records > 0 && !e.came() {
		l.Counters.Unrepaired++
	}
	if e.records > 0 && e.state != applied {
		l.ledger.distrustUntil = l.now + penalty
	}
}
