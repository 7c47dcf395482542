package dataplane

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"refrain/internal/nic"
	"refrain/internal/peer"
)

const resolveEvery = 2 * time.Second

func (u *uplink) serve(ctx context.Context) {
	var helpers sync.WaitGroup
	helpers.Go(func() { u.receiveHandshakes(ctx) })
	helpers.Go(func() { u.resolvePeer(ctx) })
	helpers.Wait()
}

func (u *uplink) receiveHandshakes(ctx context.Context) {
	for ctx.Err() == nil { // once more for each change of the port
		u.host.control.Lock()
		socket := u.handshakes
		u.host.control.Unlock()
		u.receiveFrom(ctx, socket)
	}
}

func (u *uplink) receiveFrom(ctx context.Context, socket *nic.Handshakes) {
	_ = socket.SetReadDeadline(time.Time{}) // an earlier call may have left one
	woken := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		_ = socket.SetReadDeadline(time.Now())
		close(woken)
	})
	for ctx.Err() == nil {
		message, from, to, err := socket.Receive()
		if errors.Is(err, net.ErrClosed) {
			break
		}
		if err == nil {
			u.host.eachPeer(func(p *peer.Peer) { p.Handshake(time.Since(u.host.origin), from, to, message) })
		}
	}
	if !stop() {
		<-woken
	}
}

// resolvePeer looks the peer's name up for as long as the tunnel is down, and tries its addresses in turn.
func (u *uplink) resolvePeer(ctx context.Context) {
	for turn := 0; ; turn++ {
		if !u.host.isUp() {
			_ = u.resolve(ctx, turn) // it is a warning too
		}
		if !pause(ctx, resolveEvery) {
			return
		}
	}
}

func (u *uplink) resolve(ctx context.Context, turn int) error {
	u.host.control.Lock()
	s, mark := *u.settings, u.router.Mark
	u.host.control.Unlock()
	host, port := s.PeerAddress()
	if host == "" || literalPeer(&s).IsValid() {
		return nil
	}
	addresses, err := nic.Resolver(mark).LookupNetIP(ctx, "ip", host)
	u.warnings.set("name", err != nil && ctx.Err() == nil, "The peer's name does not resolve: %v.", err)
	if err == nil {
		u.host.SetPeer(netip.AddrPortFrom(addresses[turn%len(addresses)].Unmap(), port))
	}
	return err
}

// call follows a change of the peer's address or name.
func (u *uplink) call(s *Settings) {
	if s.Peer != u.settings.Peer {
		u.settings.Peer = s.Peer
		u.peer.Call(literalPeer(s))
		u.warnings.set("name", false, "")
	}
}

func (u *uplink) watch() error {
	if u.port == nil {
		u.retakeWAN()
		return nil
	}
	now, err := u.port.Refresh()
	if err == nil {
		u.ipsec = nic.HasIPsec()
		u.warnings.set("IPsec", u.ipsec && !u.hasStandby, "The host has IPsec policies, which AF_XDP bypasses: restart refrain with --wan-mode auto.")
		err := u.host.follow(u.port, now)
		if err != nil && u.hasStandby {
			u.warnings.set("wan queues", true, "A UDP socket serves some of the WAN's queues: %v.", err)
			return nil
		}
		return err
	}
	if !u.hasStandby || !u.peer.Status().Address.IsValid() || u.peer.FindRoute() != nil {
		return err
	}
	gone := u.port
	u.port, u.triedWAN = nil, 0
	u.host.rewirePorts()
	gone.Close()
	return nil
}

// retakeWAN attaches again to a WAN interface that was removed and is back.
func (u *uplink) retakeWAN() {
	if !u.hasStandby {
		return
	}
	wan, err := nic.Find("wan", u.settings.WAN)
	if err != nil || wan.Index == u.triedWAN || !wan.Running() {
		return
	}
	u.triedWAN = wan.Index // attaching may reset the NIC, so once is enough
	err = u.openPort(wan)
	u.warnings.set("wan mode", err != nil, "The WAN uses a UDP socket, which is slower: %v.", err)
	if u.port != nil {
		u.host.rewirePorts()
	}
}

func (u *uplink) listWarnings() (list []string) {
	if u.port != nil {
		list = append(list, u.port.Warnings...)
	}
	p := u.peer.Status()
	probing := p.Route.OnStandby && !p.Route.OffPort && p.State == peer.Up
	if probing && min(p.RoutedFor, p.UpFor) > 2*peer.ProbeEvery+time.Second/2 {
		list = append(list, fmt.Sprintf("A UDP socket, which is slower than AF_XDP, carries the tunnel, because what AF_XDP sends on %s does not reach the peer.", u.settings.WAN))
	}
	return list
}
