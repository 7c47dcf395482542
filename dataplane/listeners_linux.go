package dataplane

import (
	"net/netip"

	"refrain/internal/nic"
	"refrain/internal/peer"
	"refrain/internal/settings"
)

// listeners are the sockets on a tunnel's port.
type listeners struct {
	address    netip.AddrPort
	handshakes *nic.Handshakes
	sockets    []*nic.Socket
}

// anyPort reports whether a WireGuard file leaves the port open.
func anyPort(s *Settings) bool { return settings.FileOf(s) != nil && !s.Chosen("listen") }

func (u *uplink) openListeners(address netip.AddrPort) (_ *listeners, err error) {
	options := nic.ListenOptions{DataSockets: u.settings.Workers, Trains: settings.Routed(u.settings), BySlot: settings.Routed(u.settings)}
	if u.settings.WANMode == "xdp" {
		options.DataSockets = 0
	}
	l := &listeners{}
	if l.handshakes, l.sockets, err = nic.Listen(address, options); err != nil {
		return nil, err
	}
	l.address = netip.AddrPortFrom(address.Addr(), l.handshakes.Port())
	return l, nil
}

func (l *listeners) queues() Port { return portOf(l.sockets, len(l.sockets), peer.MaxFrame) }

func (l *listeners) close() {
	if l == nil {
		return
	}
	for _, socket := range l.sockets {
		socket.Close()
	}
	_ = l.handshakes.Close()
}

// listen opens the sockets, and gives the end its WAN.
func (u *uplink) listen(config *Config) error {
	address := u.settings.ListenAddress()
	if anyPort(u.settings) {
		address = netip.AddrPortFrom(netip.Addr{}, 0)
	}
	l, err := u.openListeners(address)
	if err != nil {
		return err
	}
	u.use(l)
	config.Settings.Listen = u.settings.Listen
	if u.port == nil {
		config.WAN = l.queues()
		config.Settings.SinglePort = true
	} else {
		config.WAN, config.Standby = u.portQueues(), l.queues()
		u.hasStandby = len(l.sockets) > 0
	}
	return nil
}

func (u *uplink) use(l *listeners) {
	u.listeners, u.router.Listen = l, l.address
	u.settings.Listen = settings.FormatListen(l.address)
	u.setMark(u.router.Mark)
}

func (u *uplink) setMark(mark uint32) {
	if mark == 0 && u.router.Mark == 0 {
		return
	}
	u.router.Mark = mark
	u.handshakes.SetMark(mark)
	for _, socket := range u.sockets {
		socket.SetMark(mark)
	}
}

// mayMove reports whether sockets alone serve the port, so that it can change while the end runs.
func (u *uplink) mayMove() bool { return u.port == nil && !u.hasStandby }

// inTheWay reports whether the sockets hold the port that their successors need, at another address.
func (u *uplink) inTheWay(s *Settings) bool {
	to := s.ListenAddress()
	return !anyPort(s) && to != u.address && to.Port() == u.address.Port()
}

// listenAnew returns nil if the port stays.
func (u *uplink) listenAnew(s *Settings) (*listeners, error) {
	if anyPort(s) || s.ListenAddress() == u.address {
		return nil, nil
	}
	return u.openListeners(s.ListenAddress())
}

func (u *uplink) moveTo(l *listeners) {
	before := u.listeners
	u.use(l)
	u.host.rewirePorts()
	before.close()
	u.host.config.Settings.Listen = u.settings.Listen
	for _, m := range u.host.members.list {
		m.UsePort(l.address.Port())
	}
}
