package peer

import (
	"cmp"
	"encoding/binary"
	"time"
)

// Each end judges what limits the traffic that it sends, and tells the peer. So both can say it of both directions.

// A Cause is what limits a direction. The values are on the wire.
type Cause uint8

// The causes.
const (
	Idle          Cause = iota
	SetRate             // the sender's wan-rate
	SetUplink           // that of a hub, which its peers share
	LinkRate            // as it has been found
	Loss                // that is not repaired
	RoundTrip           // TCP's windows
	SenderLoad          // the sender's processor
	ReceiverLoad        // the receiver's
	Hosts               // they send no more
	Unknown             // the peer is too old to tell
	highestOnWire = Hosts
)

// A Limit is a cause, and the rate in bits a second if that is one.
type Limit struct {
	Cause Cause
	Rate  int
}

const (
	judgeEvery = time.Second
	// toldFor is how long the peer's word holds. It is repeated at each judgement, unless all is idle.
	toldFor = 7 * judgeEvery / 2
	// Less payload than leastFlow in a second is idle.
	leastFlow = 16 << 10
	// No TCP waits for its window with less than leastWindow under way, or on a path shorter than longPath.
	leastWindow, longPath = 56 << 10, 15 * time.Millisecond
	longQueue             = 10 * time.Millisecond
	// A path under shortPath has no jitter to speak of, and up to tripNoise of its round trip is the hosts' scheduling.
	shortPath, tripNoise = 2 * time.Millisecond, time.Millisecond / 2
)

// A meter has the totals of a peer's links.
type meter struct {
	payload, wire       uint64 // bytes sent
	frames, tcpFrames   uint64
	datagrams, unmended uint64                    // that have had a verdict, and that the peer never got
	received, shed      uint64                    // datagrams; bytes that got less effort
	waited, backlogged  time.Duration             // at the pace; at the link
	busy                [maxMetered]time.Duration // of each worker
}

const maxMetered = 64

type limits struct {
	sent        Limit
	overloaded  bool
	last        meter
	judgedAt    time.Duration
	leastTrip   time.Duration // smoothed
	leastSample time.Duration
	routes      uint64 // changes, when those were found
}

// A backlog adds up for how long the link has had frames waiting. BBR fills a short path with a queue of a few datagrams,
// which is no longer than that of a host's burst: only the pauses tell them apart.
type backlog struct {
	queue         time.Duration // that a frame meets now
	total, sentAt time.Duration
}

func (b *backlog) note(now time.Duration) {
	b.total += min(now-b.sentAt, b.queue)
	b.sentAt = now
}

// A verdict is the peer's, as a link has last heard it.
type verdict struct {
	Limit
	overloaded bool
	until      time.Duration
}

func (l *Link) addTo(m *meter) {
	c := &l.Encoder.Counters
	m.payload, m.wire = m.payload+c.PayloadBytes, m.wire+l.Counters.Sent.Bytes
	m.frames, m.tcpFrames = m.frames+l.sending.frames, m.tcpFrames+l.sending.tcpFrames
	m.shed += c.ShedBytes
	m.waited += l.pace.waited
	m.backlogged += l.sending.backlog.total
	for _, n := range l.Counters.Opened {
		m.received += n
	}
	for lane := range l.LaneCounters {
		m.datagrams += lane.Acked + lane.Lost
		m.unmended += lane.Unrepaired
	}
	m.busy[l.id%maxMetered] = l.loop.Busy()
	if busy := l.peer.config.Probe.Busy; busy != nil {
		m.busy[l.id%maxMetered] = busy(l.peer.config.Worker + l.id)
	}
}

// noteTrip is called at each survey, since a download can fill a link's queue within its first second.
func (j *limits) noteTrip(trip time.Duration, routes uint64) {
	if j.routes != routes {
		j.leastTrip, j.leastSample = 0, 0
		j.routes = routes
	}
	j.leastTrip = lesser(j.leastTrip, trip)
}

// shortQueue returns zero for a long path, on which TCP keeps a long queue.
func (j *limits) shortQueue(l *Link) time.Duration {
	lane := l.lanes[0]
	j.leastSample = lesser(j.leastSample, lane.LeastTrip())
	queue := lane.RoundTrip() - j.leastSample
	switch {
	case j.leastSample == 0 || j.leastSample >= longPath:
		return 0
	case j.leastSample >= shortPath:
		queue = min(queue, l.pace.estimate.Queue) // which leaves jitter out
	}
	return max(queue-tripNoise, 0)
}

// lesser takes zero for unknown.
func lesser(a, b time.Duration) time.Duration { return min(cmp.Or(a, b), cmp.Or(b, a)) }

// judgeLimit follows surveyLanes, and visits the links in the same way.
func (p *Peer) judgeLimit(each func(visit func(*Link))) {
	j := &p.limits
	span := p.now - j.judgedAt
	if span < judgeEvery {
		return
	}
	var now meter
	each(func(l *Link) { l.addTo(&now) })
	each(func(l *Link) {
		if l.id != 0 {
			return
		}
		was, wasOverloaded := j.sent, j.overloaded
		j.sent, j.overloaded = Limit{}, false
		p.told = l.told
		if l.Up() {
			j.judge(l, &now, span)
		}
		if l.Up() && l.features.TellsLimit && (j.sent.Cause != Idle || was.Cause != Idle || j.overloaded || wasOverloaded) {
			l.tellLimit(j.sent, j.overloaded)
		}
	})
	j.last, j.judgedAt = now, p.now
}

func (j *limits) judge(l *Link, now *meter, span time.Duration) {
	last, p := &j.last, l.peer
	trip := l.lanes[0].RoundTrip()
	var busiest time.Duration
	for i := range now.busy {
		busiest = max(busiest, now.busy[i]-last.busy[i])
	}
	payload := float64(now.payload-last.payload) / span.Seconds()
	isActive := payload >= leastFlow || now.received-last.received >= 100
	j.overloaded = isActive && (busiest > span*85/100 || float64(now.shed-last.shed) > payload*span.Seconds()/2)
	if payload < leastFlow && now.waited-last.waited < span/2 {
		return
	}
	rate, wire := l.Shaper.Rate, 8*float64(now.wire-last.wire)/span.Seconds()
	isFull := rate > 0 && (wire > 0.85*float64(rate) && !l.pace.estimate.Starting || now.waited-last.waited > span/2)
	// Only a queue shows that a link is full whose rate is not known, or not yet.
	isQueued := trip > j.leastTrip+max(j.leastTrip/4, longQueue) && (rate == 0 || l.pace.estimate.Queue > longQueue)
	isTCP := 2*(now.tcpFrames-last.tcpFrames) > now.frames-last.frames
	isQueued = isQueued || isTCP && now.backlogged-last.backlogged > span*3/4
	unmended := now.unmended - last.unmended
	switch set := l.settings.WANRate; {
	case isFull && set > 0 && rate >= set/10*9:
		j.sent = Limit{SetRate, set}
	case isFull && l.pace.uplink != nil && l.pace.uplink.IsSet() && l.Shaper.IsHeldByUplink():
		j.sent = Limit{SetUplink, l.pace.uplink.Rate()}
	case j.overloaded:
		j.sent.Cause = SenderLoad
	case l.told.overloaded && p.now < l.told.until:
		j.sent.Cause = ReceiverLoad
	case isFull:
		j.sent = Limit{LinkRate, rate}
	case isQueued:
		j.sent = Limit{LinkRate, int(wire)}
	case unmended > 1 && 500*unmended > now.datagrams-last.datagrams:
		j.sent.Cause = Loss
	case isTCP && !l.settings.Accelerate && trip >= longPath && payload*trip.Seconds() >= leastWindow:
		j.sent.Cause = RoundTrip
	default:
		j.sent.Cause = Hosts
	}
}

func (l *Link) tellLimit(limit Limit, overloaded bool) {
	flags := uint64(0)
	if overloaded {
		flags = 1
	}
	l.stores.limit, l.stores.owesLimit = [...]uint64{uint64(limit.Cause), uint64(limit.Rate), flags}, true
	l.lan.Wake()
}

// keepLimit sends that.
func (l *Link) keepLimit() {
	if t := &l.stores; t.owesLimit {
		t.owesLimit = false
		l.lanes[0].tell(limitTold, t.limit[:]...)
	}
}

func parseVerdict(message []byte) (v verdict, ok bool) {
	const mostRate = 1 << 50
	var fields [3]uint64
	for i := range fields {
		value, n := binary.Uvarint(message)
		if n <= 0 {
			return v, false
		}
		fields[i], message = value, message[n:]
	}
	v = verdict{Limit: Limit{Unknown, int(min(fields[1], mostRate))}, overloaded: fields[2]&1 != 0}
	if fields[0] <= uint64(highestOnWire) {
		v.Cause = Cause(fields[0])
	}
	return v, true
}

func (p *Peer) limitsNow() [2]Limit {
	switch {
	case !p.Up():
		return [2]Limit{}
	case !p.session.terms.TellsLimit:
		return [2]Limit{p.limits.sent, {Cause: Unknown}}
	case p.now >= p.told.until:
		return [2]Limit{p.limits.sent}
	}
	return [2]Limit{p.limits.sent, p.told.Limit}
}
