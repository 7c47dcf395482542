package tunnel

import (
	"time"

	"refrain/internal/mem"
	"refrain/internal/protocol"
	"refrain/internal/rate"
	"refrain/internal/repair"
	"refrain/internal/replay"
)

// A Wire takes a lane's datagrams.
type Wire interface {
	// Buffer returns room for protocol.MaxDatagram bytes, or nil if the datagram must be dropped.
	Buffer() []byte
	// Send sends the first n bytes of the last Buffer.
	Send(n int)
}

// A Codec takes the records that arrive on a lane, and learns the fate of those
// sent on it, which are numbered from 1.
type Codec interface {
	repair.Sink
	// Note takes what the peer gave to Lane.Note.
	Note(note []byte)
	// Hear takes what the peer gave to Lane.Tell.
	Hear(message []byte)
	// Judge gives a verdict on the records up to last that have had none.
	Judge(last uint64, applied bool)
	// Release says that no record up to last can still be delivered in time.
	Release(last uint64)
}

// Options may change at any time.
type Options struct {
	Version    int // of the protocol
	Leader     bool
	FlushDelay time.Duration
	Keepalive  time.Duration // of a quiet lane; zero is the usual, and below zero there is none
	Patience   time.Duration // as in a HandshakeConfig
	Unsounded  bool          // a new path's loss is not measured before there is traffic
	Largest    int           // the longest datagram that the local interface takes
	KeepWhole  bool          // do not split a record that fits a datagram of its own
	Wrapping   int           // what the wire adds to a datagram
	Rate       int           // the pace, in bits a second, or zero
	Starting   bool          // that is only a lower bound so far
	Queue      time.Duration // at the link
}

// Counters are a lane's totals.
type Counters struct {
	Sent        uint64 // datagrams
	Acked, Lost uint64 // of the datagrams sent, other than probes
	Unrepaired  uint64 // of the lost ones, those with records that never came
	FramesLost  uint64 // of the frames sent
	Repair      repair.Counters
}

// A Lane is one numbered stream of datagrams each way.
type Lane struct {
	Keys     Keys
	Options  Options
	Counters Counters

	id           byte
	wire         Wire
	codec        Codec
	account      *mem.Account
	now, begunAt time.Duration
	nonce        [12]byte

	out        packer
	unfinished unfinished
	ledger     ledger
	in         receiver
	acks       pendingAck
	mtu        mtuSearch
	live       liveness
	stopwatch  stopwatch
	feedback   rate.Feedback

	repair *repairer      // nil unless the peer can repair too
	sender *repair.Sender // nil unless this end is repairing now
	idleAt time.Duration  // when the link last had nothing to do
}

// NewLane returns lane id of a tunnel, whose tables grow as far as the account allows. It needs Keys and a Reset before use.
func NewLane(id int, wire Wire, codec Codec, account *mem.Account) *Lane {
	return &Lane{id: byte(id), wire: wire, codec: codec, account: account}
}

// Trim gives up the memory that is not in use, and returns what is left.
func (l *Lane) Trim() (bytes int) {
	g := &l.ledger
	g.log.Shrink(leastLog, l.out.number-g.released, l.out.number)
	bytes = g.log.Bytes() + l.in.parts.trim(l.now, l.in.window.Highest)
	if r := l.repair; r != nil {
		bytes += r.sender.Trim() + r.reorder.Trim(l.now) + r.decoder.Trim(l.now)
	}
	return bytes
}

// Reset starts a new epoch, in which both ends number their datagrams after first.
func (l *Lane) Reset(now time.Duration, first uint64) {
	l.now, l.begunAt = now, now
	l.Counters.FramesLost += l.out.frames - l.ledger.judgedFrames // for all we know
	l.unfinished.record = nil
	l.out = packer{number: first + 1, lastSeal: -never, lastPing: -never}
	l.out.plain = &l.out.own
	l.ledger = ledger{judged: first + 1, released: first + 1, acked: first, flowFrom: first, usualRun: cleanRun}
	l.ledger.log, l.ledger.logFrom = make(mem.Ring[sent], leastLog), first+1
	l.in = receiver{window: replay.Window{First: first, Highest: first}, parts: parts{account: l.account}, heard: -never, heardOld: -never}
	l.acks = pendingAck{by: never, lastLazy: -never}
	l.mtu = mtuSearch{size: protocol.MinDatagram}
	l.live = liveness{answered: -never, pingedAt: -never}
	l.stopwatch, l.feedback = stopwatch{}, rate.Feedback{}
	l.repair, l.sender = nil, nil
}

// SetTime must precede each batch of calls to Put or Open.
func (l *Lane) SetTime(now time.Duration) { l.now = now }

// Size returns the longest datagram that the path is known to take.
func (l *Lane) Size() int { return min(l.mtu.size, l.Options.Largest) }

// TickDatagrams bounds the datagrams that one Tick sends.
const TickDatagrams = probesPerRound + 5

// Tick sends what is due, and returns when it must be called again. Call it after
// every batch. With hold set, records wait for their datagram to fill.
func (l *Lane) Tick(hold bool) (due time.Duration) {
	if !hold {
		l.idleAt = l.now
	}
	due = min(l.release(), l.settle(), l.searchMTU())

	pingAt := l.pingAt()
	pinging := l.now >= pingAt || l.acks.atOnce && !l.Up()
	if pinging {
		l.putPing()
		pingAt = l.pingAt()
	}
	urgent := pinging || l.now >= l.promptAckAt() || l.now >= l.keepaliveAt()
	if urgent || l.now >= l.ackAt() || l.ackRides() {
		l.putAck()
	}
	if l.out.length > 0 {
		if urgent || l.out.open.records == 0 || !hold && l.now >= l.out.flushBy {
			l.sealTail()
		} else if !hold {
			due = min(due, l.out.flushBy)
		}
	}
	return min(due, pingAt, l.ackAt(), l.promptAckAt(), l.keepaliveAt())
}

// Flush sends a partly filled datagram now.
func (l *Lane) Flush() {
	if l.out.length > 0 {
		l.seal()
	}
}

// Probe sends a ping in a datagram of its own, whose loss is not held against the
// path, and returns its number. Flush first.
func (l *Lane) Probe() (number uint64) {
	number = l.out.number
	l.putPing()
	l.out.open.probe = true
	l.seal()
	return number
}

// Arrived reports whether the peer has acknowledged a recent datagram.
func (l *Lane) Arrived(number uint64) bool {
	return number < l.out.number && l.remembers(number) && l.ledger.entry(number).came()
}
