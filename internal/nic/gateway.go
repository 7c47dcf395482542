//go:build linux

package nic

import (
	"net"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A gateway may be dead behind a live link, or answer and forward nothing. Only the peer's silence shows both. So while that
// lasts, a Router takes the kernel's route and the next best in turns, and it keeps to the second if that is answered.
const (
	// A turn doubles, so that a handshake over any path comes to fit in one.
	firstTurn, longestTurn = 2 * time.Second, 16 * time.Second
	// A gateway that answers for its address is tried again after a pause, which grows if that was in vain.
	firstPause, longestPause = 10 * time.Second, 30 * time.Minute
)

// A suspicion is what a Router knows of that.
type suspicion struct {
	route Route // that is avoided, if it has a Link
	since time.Time
	pause time.Duration

	triedSince time.Time // in silence
	turn       time.Duration
	returnedAt time.Time
}

func (s *suspicion) avoids(hop Hop) bool { return s.route.Link != nil && s.route.Hop == hop }

// Follow says whether the peer answers by the route that Find has last given.
func (r *Router) Follow(route Route, answered bool) {
	s, now := &r.suspicion, time.Now()
	switch {
	case answered:
		s.triedSince, s.turn = time.Time{}, 0
		if s.route.Link != nil && now.Sub(s.since) > s.pause && (s.avoids(route.Hop) || s.route.gatewayAnswers()) {
			s.route, s.returnedAt = Route{}, now
		}
	case s.triedSince.IsZero():
		s.triedSince, s.turn = now, firstTurn
	case now.Sub(s.triedSince) < s.turn:
	case s.route.Link != nil:
		s.route = Route{}
		s.triedSince, s.turn = now, min(2*s.turn, longestTurn)
	default:
		s.suspect(route, now)
	}
}

func (s *suspicion) suspect(route Route, now time.Time) {
	if now.Sub(s.returnedAt) < firstPause {
		s.pause = min(4*s.pause, longestPause)
	} else {
		s.pause = firstPause
	}
	s.route, s.since = route, now
	route.doubtGateway()
	s.triedSince, s.turn = now, min(2*s.turn, longestTurn)
}

// gatewayAnswers has the kernel ask, so that a later call knows.
func (r *Route) gatewayAnswers() bool {
	if len(r.Link.Attrs().HardwareAddr) == 0 || r.Link.Attrs().RawFlags&unix.IFF_NOARP != 0 {
		return true
	}
	_, err := r.NextHop()
	return err == nil
}

// doubtGateway has the kernel check at once an address that it would trust for half a minute.
func (r *Route) doubtGateway() {
	gateway := net.IP(r.Gateway.AsSlice())
	neighbours, _ := netlink.NeighList(r.Index, nl.GetIPFamily(gateway))
	for _, n := range neighbours {
		if n.IP.Equal(gateway) && n.State&(netlink.NUD_REACHABLE|netlink.NUD_STALE|netlink.NUD_DELAY) != 0 {
			n.State = netlink.NUD_PROBE
			_ = netlink.NeighSet(&n) // or it is tried again in vain, once
		}
	}
}
