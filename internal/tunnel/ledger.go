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
}

func (e *sent) came() bool { return e.state == applied || e.state == failed }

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
	backoffUntil  time.Duration
	lastPing      time.Duration
	answered      time.Duration
}

func (g *ledger) entry(number uint64) *sent { return &g.log[number%logSize] }

// RoundTrip returns the smoothed round trip, or zero before the first answer.
func (g *ledger) RoundTrip() time.Duration { return g.roundTrip }

func (g *ledger) measure(sample time.Duration) {
	if g.roundTrip == 0 {
		g.roundTrip, g.jitter = sample, sample/8
	}
	g.jitter += ((sample - g.roundTrip).Abs() - g.jitter) / 4
	g.roundTrip += (sample - g.roundTrip) / 8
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
	*l.entry(l.number) = sent{l.now, l.records, uint16(l.length + Overhead), s.records, s.continues, s.probe, unknown}
}

func (l *Lane) learn(e *sent, s state) {
	if e.came() {
		return
	}
	if s != applied && e.state == unknown && !e.probe {
		l.backoffUntil = l.now + penalty
	}
	e.state = s
	if s != missing {
		l.path.arrived(e)
		if l.Options.Wrapping > 0 {
			l.Feedback.Arrived += l.wireSize(e)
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

// giveUpAt returns when to stop waiting for news of e.
func (l *Lane) giveUpAt(e *sent) time.Duration {
	if e.records == 0 {
		return e.at + l.ackTimeout() + lateBy + keepalive // nothing answers it sooner
	}
	return e.at + l.ackTimeout() + lateBy
}

// settle gives verdicts and then releases, both in order. It returns when time alone would allow more.
func (l *Lane) settle() (due time.Duration) {
	due = never
	for l.judged < l.number {
		e := l.entry(l.judged)
		if !e.came() {
			// A gap gets a quarter of a round trip to close, silence much longer.
			deadline := e.at + l.roundTrip + max(l.roundTrip/4, time.Millisecond)
			if l.judged > l.acked {
				deadline = l.giveUpAt(e)
			}
			if l.now < deadline {
				due = deadline
				break
			}
		}
		l.judge()
	}
	start := l.released
	for ; l.released < l.judged; l.released++ {
		e := l.entry(l.released)
		if !e.came() && e.records > 0 && l.acked < l.released+window && l.now < l.giveUpAt(e) {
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
	l.judged++
	came := e.came()
	switch {
	case e.probe:
	case came:
		l.Counters.Acked++
	case e.state == missing || e.records > 0:
		l.Counters.Lost++
		l.backoffUntil = l.now + penalty
		l.path.lost(e, l.now)
	}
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
		l.broken, l.partFailed = l.broken || !came, l.partFailed || e.state == failed
	}
}
