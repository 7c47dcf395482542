package dataplane

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"refrain/internal/nic"
	"refrain/internal/peer"
	"refrain/internal/settings"
	"refrain/internal/wgconf"
)

const resolveEvery = 2 * time.Second

func (u *uplink) serve(ctx context.Context) {
	var helpers sync.WaitGroup
	helpers.Go(func() { u.receiveHandshakes(ctx) })
	helpers.Go(func() { u.resolvePeers(ctx) })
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
			u.host.handshake(time.Since(u.host.origin), from, to, message)
		}
	}
	if !stop() {
		<-woken
	}
}

// resolvePeers looks a peer's name up for as long as it is down, and tries its addresses in turn.
func (u *uplink) resolvePeers(ctx context.Context) {
	for turn := 0; ; turn++ {
		_, _ = u.resolve(ctx, turn) // it is a warning too
		if !pause(ctx, resolveEvery) {
			return
		}
	}
}

// resolve returns one of the failures, with its peer's section if there is a file.
func (u *uplink) resolve(ctx context.Context, turn int) (failed *wgconf.Peer, failure error) {
	const atOnce = 16
	h := u.host
	h.control.Lock()
	resolver := nic.Resolver(u.router.Mark)
	named := slices.DeleteFunc(slices.Clone(h.members.list), func(m *member) bool {
		if m.Up() || m.Settings().Peer == "" || settings.LiteralPeer(m.Settings()).IsValid() {
			m.network.(*way).warnings.set("name", false, "")
			return true
		}
		return false
	})
	h.control.Unlock()
	for some := range slices.Chunk(named, atOnce) {
		var lookups sync.WaitGroup
		for _, m := range some {
			lookups.Go(func() {
				if section, err := u.resolveOne(ctx, resolver, m, turn); err != nil {
					h.control.Lock()
					defer h.control.Unlock()
					failed, failure = section, err
				}
			})
		}
		lookups.Wait()
	}
	return failed, failure
}

func (u *uplink) resolveOne(ctx context.Context, resolver *net.Resolver, m *member, turn int) (*wgconf.Peer, error) {
	u.host.control.Lock()
	s := m.Settings()
	u.host.control.Unlock()
	host, port := s.PeerAddress()
	addresses, err := resolver.LookupNetIP(ctx, "ip", host)
	u.host.control.Lock()
	defer u.host.control.Unlock()
	m.network.(*way).warnings.set("name", err != nil && ctx.Err() == nil, "The peer's name does not resolve: %v.", err)
	if err == nil && m.Settings().Peer == s.Peer {
		m.Call(netip.AddrPortFrom(addresses[turn%len(addresses)].Unmap(), port))
	}
	return settings.SectionOf(s), err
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
	if sole := u.host.members.sole(); !u.hasStandby || !sole.Status().Address.IsValid() || sole.FindRoute() != nil {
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
	if u.mayMove() {
		return nil
	}
	if u.port != nil {
		list = append(list, u.port.Warnings...)
	}
	p := u.host.members.sole().Status()
	probing := p.Route.OnStandby && !p.Route.OffPort && p.State == peer.Up
	if probing && min(p.RoutedFor, p.UpFor) > 2*peer.ProbeEvery+time.Second/2 {
		list = append(list, fmt.Sprintf("A UDP socket, which is slower than AF_XDP, carries the tunnel, because what AF_XDP sends on %s does not reach the peer.", u.settings.WAN))
	}
	return list
}
