package tunnel

import "time"

const (
	logSize = 1 << 17 // datagrams under way: 160 ms at 10 Gbit/s
	penalty = 3 * time.Second
)

// sent describes a datagram that has left.
type sent struct {
	at        time.Duration
	complete  uint64 // the last record that ends in it or before it
	size      uint16
	records   uint8 // that have a part in it
	continues bool  // its last record goes on in the next datagram
	probe     bool
	state     state
	kept      bool
	resent    bool
}

func (e *sent) came() bool { return e.done() || e.state == waiting }
func (e *sent) done() bool { return e.state == applied || e.state == failed }

// ledger follows each datagram until the peer can do nothing more with it.
type ledger struct {
	log              []sent
	first            uint64 // the number before the epoch's first
	acked            uint64 // the highest that the peer has named
	judged, released uint64 // the first that is not
	awaited          uint64 // the first with records after acked, once sought

	judgedRecords uint64
	broken        bool // the record that continues has lost a part
	partFailed    bool // or had one in a datagram that failed
	roundTrip     time.Duration
	jitter        time.Duration
	backoffUntil  time.Duration // after any loss
	distrustUntil time.Duration // after one that was not repaired
	lastPing      time.Duration
	answered      time.Duration
}

func (g *ledger) entry(number uint64) *sent { return &g.log[number%logSize] }

// RoundTrip returns the smoothed round trip, or zero before the first answer.
func (g *ledger) RoundTrip() time.Duration { return g.roundTrip }

func (l *Lane) measure(sample time.Duration) {
	if l.roundTrip == 0 {
		l.roundTrip, l.jitter = sample, sample/8
	}
	l.jitter += ((sample - l.roundTrip).Abs() - l.jitter) / 4
	l.roundTrip += (sample - l.roundTrip) / 8
	if l.Options.Feedback {
		l.Feedback.Add(Feedback{LeastTrip: sample})
	}
}

// ackTimeout is how long an acknowledgement may take on a clean path.
func (l *Lane) ackTimeout() time.Duration {
	if l.roundTrip == 0 {
		return 2 * time.Second
	}
	return l.roundTrip + max(4*l.jitter, ackDelay/2) + ackDelay
}

func (l *Lane) enter(s *sent) {
	if l.number-l.released == logSize {
		if l.judged == l.released {
			l.judge()
		}
		l.codec.Release(l.entry(l.released).complete)
		l.released++
	}
	// Field by field: a copy of the whole would wait for the stores that have just filled it.
	*l.entry(l.number) = sent{l.now, l.records, uint16(l.length + Overhead), s.records, s.continues, s.probe, unknown, s.kept, false}
}

func (l *Lane) learn(number uint64, s state) {
	e := l.entry(number)
	if e.came() {
		if e.state == waiting && s != missing {
			e.state = s
		}
		return
	}
	if (s == missing || s == failed) && e.state == unknown && !e.probe {
		l.backoffUntil = l.now + penalty
	}
	if s != missing && e.kept {
		l.arrived(number, e.state == missing)
	}
	e.state = s
	if s == missing {
		return
	}
	l.path.arrived(e, l.headroom)
	if l.Options.Feedback {
		l.Feedback.Arrived += l.wireSize(e)
		if e.resent {
			l.Feedback.Passed += l.wireSize(e)
		}
	}
}

// overdueAt returns when the oldest records that the peer has not answered become suspect.
func (l *Lane) overdueAt() time.Duration {
	for l.awaited = max(l.awaited, l.acked+1, l.released); l.awaited < l.number; l.awaited++ {
		if e := l.entry(l.awaited); e.records > 0 {
			return e.at + l.ackTimeout()
		}
	}
	return never
}

// Clean reports whether everything under way is likely to arrive: nothing has
// been lost for a while, and no answer is overdue.
func (l *Lane) Clean() bool { return l.now >= l.backoffUntil && l.now < l.overdueAt() }

// Sound is Clean for a record that can wait for repair. An answer may then be lost once without alarm.
func (l *Lane) Sound() bool {
	return l.now >= l.distrustUntil && l.now < l.overdueAt()+l.repairTimeout()/2
}

// giveUpAt returns when to stop waiting for news of e.
func (l *Lane) giveUpAt(e *sent) time.Duration {
	if e.records == 0 {
		return e.at + l.ackTimeout() + lateBy + keepalive // nothing answers it sooner
	}
	if e.kept || e.state == waiting {
		return e.at + l.ackTimeout() + lateBy + l.repairTimeout()
	}
	return e.at + l.ackTimeout() + lateBy
}

// judgeAt returns when to give a verdict on a datagram that is not done with.
func (l *Lane) judgeAt(e *sent) time.Duration {
	switch {
	case l.judged > l.acked || e.state == waiting:
		return l.giveUpAt(e)
	case e.kept && l.repairing:
		return e.at + l.repairTimeout() + l.ackTimeout()
	}
	return e.at + l.roundTrip + max(l.roundTrip/4, time.Millisecond) // a gap gets a quarter of a round trip to close
}

// refused reports whether the peer would no longer take a datagram.
func (l *Lane) refused(number uint64) bool {
	if e := l.entry(number); e.kept || e.state == waiting {
		return l.acked >= number+wide
	}
	return l.acked >= number+window
}

// settle gives verdicts and then releases, both in order. It returns when time alone would allow more.
func (l *Lane) settle() (due time.Duration) {
	due = never
	for l.judged < l.number {
		if e := l.entry(l.judged); !e.done() && l.now < l.judgeAt(e) {
			due = l.judgeAt(e)
			break
		}
		l.judge()
	}
	start := l.released
	for ; l.released < l.judged; l.released++ {
		e := l.entry(l.released)
		if !e.done() && e.records > 0 && !l.refused(l.released) && l.now < l.giveUpAt(e) {
			due = min(due, l.giveUpAt(e))
			break
		}
	}
	if l.released > start {
		l.codec.Release(l.entry(l.released - 1).complete)
	}
	return due
}

// judge gives the verdict on the records that end in the first datagram without one.
func (l *Lane) judge() {
	e := l.entry(l.judged)
	if e.kept {
		l.forget(l.copyOf(l.judged))
	}
	l.judged++
	l.count(e)
	came := e.came()
	if e.complete > l.judgedRecords {
		if !came {
			l.Counters.RecordsLost += e.complete - l.judgedRecords
		} else if l.broken {
			l.Counters.RecordsLost++
		}
		if l.broken || l.partFailed {
			l.codec.Judge(l.judgedRecords+1, false)
		}
		l.codec.Judge(e.complete, e.state == applied)
		l.judgedRecords = e.complete
		l.broken = false
		l.partFailed = false
	}
	if e.continues {
		l.broken, l.partFailed = l.broken || !came, l.partFailed || e.state != applied
	}
}

// count takes note of a datagram's fate. One that has been repaired counts as lost too.
func (l *Lane) count(e *sent) {
	if l.repairing && !e.probe {
		l.loss.follow(e.resent || e.state == missing)
	}
	switch {
	case e.probe:
	case e.came() && e.resent:
		l.Counters.Lost++
		l.Counters.Repair.Mended++
	case e.came() && e.kept && l.uncounted > 0: // the peer says how many it has rebuilt, but not which
		l.uncounted--
		l.Counters.Lost++
		l.Counters.Repair.Mended++
	case e.came():
		l.Counters.Acked++
	case e.state == missing || e.records > 0:
		l.Counters.Lost++
		l.backoffUntil = l.now + penalty
		l.path.lost(e, l.now)
		if l.repairing && e.records == 0 {
			l.noteLoss(1)
		}
	}
	if e.records > 0 && !e.came() {
		l.Counters.Unrepaired++
	}
	if e.records > 0 && e.state != applied {
		l.distrustUntil = l.now + penalty
	}
}
