package peer

import "time"

// An end goes over to the standby when the route leaves the WAN port, or when
// handshakes cross and data does not. It comes back only when a probe has crossed
// by the port, so trying costs no frame.

const (
	standbyAfter = time.Second // from a handshake, without an answer to data
	// ProbeEvery is how often the port is tried meanwhile.
	ProbeEvery = time.Second
)

// A Sender is a queue of departing frames, as in package dataplane.
type Sender interface {
	Fits(n int) bool
	Buffer() []byte
	Send(n int)
	Flush() (unfinished bool)
}

// An uplink is where a link's datagrams go.
type uplink struct {
	port, standby Sender // either may be nil
	out           Sender // one of them
	route         Route
	moved         bool // the peer has yet to hear of the route
	test          portTest
}

// portTest is the first worker's record of its probes of the WAN port.
type portTest struct {
	number uint64 // of the latest
	next   time.Duration
	passed bool
}

// Connect gives a link its queues.
func (l *Link) Connect(port, standby Sender) {
	l.uplink.port, l.uplink.standby = port, standby
	l.uplink.choose()
}

// OnStandby reports whether the link has given up on the WAN port for now.
func (l *Link) OnStandby() bool { return l.uplink.route.OnStandby }

func (u *uplink) choose() {
	u.out = u.port
	if u.route.OnStandby || u.port == nil {
		u.out = u.standby
	}
}

// considerStandby takes what the workers have seen, and returns whether to send by the standby.
func (p *Peer) considerStandby(seen *survey) bool {
	switch route := &p.routing.route; {
	case !p.config.HasStandby:
		return false
	case route.OffPort:
		return true
	case route.OnStandby:
		return !seen.portWorks
	}
	// An idle lane is answered once a second, so a handshake soon after an answer shows nothing.
	agreedAt := p.session.agreedAt
	agreedInSilence := agreedAt > seen.firstAnswered+silentAfter*3/4
	return agreedInSilence && p.now-agreedAt >= standbyAfter+p.session.terms.RoundTrip
}

// testPort probes the WAN port while the standby is in use, and returns when to call it again.
func (l *Link) testPort() (due time.Duration) {
	u := &l.uplink
	if !u.route.OnStandby || l.id != 0 || u.route.OffPort || u.port == nil {
		return never
	}
	lane := l.lanes[0]
	u.test.passed = u.test.passed || lane.Arrived(u.test.number)
	if l.now >= u.test.next {
		lane.Flush()
		u.standby.Flush() // or the probe would overtake it
		u.out = u.port
		u.test.number = lane.Probe()
		u.out = u.standby
		u.test.next = l.now + max(ProbeEvery, 2*lane.RoundTrip())
	}
	return u.test.next
}
