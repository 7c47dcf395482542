package dataplane

import (
	"fmt"
	"net/netip"
	"time"

	"refrain/internal/nic"
	"refrain/internal/peer"
)

// An uplink is what a tunnel has towards its peers: the WAN port and the sockets.
// Once the end runs, it is used under End.control.
type uplink struct {
	host     *Host
	settings *Settings
	warnings *warnings
	router   nic.Router // which each peer has a copy of
	port     *nic.Port  // nil where sockets alone serve, and while the interface is gone
	*listeners
	hasStandby bool // the sockets are that
	triedWAN   int  // the index of the interface that last came back under the WAN's name

	taken portRange
	ipsec bool

	answers      int // to handshakes
	answersSince time.Time

	checkedAt  time.Time
	received   uint64
	lostChecks int // route checks since a frame last came, at which XDP had taken some
}

type portRange struct {
	address netip.Addr
	ports   int
}

// maxLostChecks is the number of lostChecks that shows the port's sockets to get nothing.
const maxLostChecks = 3

// newUplink gives the host its WAN side.
func newUplink(h *Host, lan *nic.Interface, mark uint32) *uplink {
	s := &h.settings
	router := nic.Router{LAN: lan, WAN: s.WAN, WANOnly: s.WANMode == "xdp", Mark: mark}
	u := &uplink{host: h, settings: s, warnings: &h.warnings, router: router}
	h.wan = u
	return u
}

// openPort attaches to the WAN interface, unless sockets must serve it.
func (u *uplink) openPort(wan *nic.Interface) (err error) {
	s := u.settings
	reason := wan.NeedsSocket()
	if s.WANMode == "xdp" && reason != "" {
		return fmt.Errorf("AF_XDP cannot serve %s, because %s: use --wan-mode socket", wan.Name, reason)
	}
	if s.WANMode == "socket" || reason != "" {
		return nil
	}
	if err := wan.FreeOfXDP(); err != nil {
		return err
	}
	u.taken, u.lostChecks = portRange{}, 0
	u.port, err = nic.OpenWAN(wan, peer.MaxFrame, false, s.BusyPoll)
	if nic.Refused(err) && s.WANMode == "xdp" {
		u.port, err = nic.OpenWAN(wan, peer.MaxFrame, true, s.BusyPoll)
	} else if nic.Refused(err) {
		u.warnings.set("wan mode", true, "The WAN uses a UDP socket, which is slower: %v.", err)
		return nil
	}
	return err
}

func (u *uplink) mode() string {
	if u.port == nil || u.host.members.sole().Status().Route.OnStandby {
		return "socket"
	}
	return u.port.Mode()
}

func (u *uplink) queues() Port {
	if u.port == nil && !u.hasStandby {
		return u.listeners.queues()
	}
	return u.portQueues()
}

func (u *uplink) portQueues() Port {
	if u.port == nil {
		return Port{}
	}
	port := portOf(u.port.Sockets, u.port.Senders, peer.MaxFrame)
	port.missed = u.port.Missed
	return port
}

// isFlooded counts a handshake message. In a flood their routes are not looked up: that takes so long that the peer's calls would be lost in the queue.
func (u *uplink) isFlooded() bool {
	const calmRate = 50 // in a second
	if now := time.Now(); now.Sub(u.answersSince) > time.Second {
		u.answersSince, u.answers = now, 0
	}
	u.answers++
	return u.answers > calmRate
}

// obstacle says why the port cannot take the route, if it cannot.
func (u *uplink) obstacle(r *nic.Route) string {
	switch name := u.settings.WAN; {
	case r.Name() != name:
		return fmt.Sprintf("the route to the peer leaves through %s, not %s", r.Name(), name)
	case u.port == nil || r.Index != u.port.Index:
		return name + " has been made anew"
	case u.ipsec:
		return "the host has IPsec policies, which AF_XDP would bypass"
	case u.lostChecks >= maxLostChecks:
		return fmt.Sprintf("the %s driver of %s loses the frames that XDP takes", u.port.Driver, name)
	}
	return ""
}

// checkReceiving leaves all datagrams to the kernel, for good, if those that XDP takes never come.
func (u *uplink) checkReceiving(received uint64) {
	if u.port == nil || u.lostChecks >= maxLostChecks || time.Since(u.checkedAt) < peer.RouteEvery/2 {
		return
	}
	u.checkedAt = time.Now()
	took := u.port.Program.Took()
	if received != u.received {
		u.received, u.lostChecks = received, 0
	} else if took {
		u.lostChecks++
	}
	if u.lostChecks >= maxLostChecks {
		u.port.StopReceiving()
	}
}

func (u *uplink) takePorts(wanted portRange) error {
	if wanted == u.taken {
		return nil
	}
	first := netip.AddrPortFrom(wanted.address, u.settings.ListenAddress().Port())
	if err := u.port.Program.Claim(first, wanted.ports); err != nil {
		return err
	}
	u.taken = wanted
	return nil
}

func (u *uplink) close() {
	if u.port != nil {
		u.port.Close()
	}
	u.listeners.close()
}
