package dataplane

import (
	"cmp"
	"context"

	"refrain/internal/nic"
)

// OpenBridge takes both interfaces that s names into service, as a bump in the wire. If it fails, they are as they were.
func OpenBridge(s Settings) (_ *Host, err error) {
	lan, wan, err := findBridgePorts(&s)
	if err != nil {
		return nil, err
	}
	h := newHost(s)
	b := &bridgePort{host: h}
	h.wan = b
	defer func() {
		if err != nil {
			h.Close()
		}
	}()
	if b.port, err = nic.OpenLAN(wan, s.BusyPoll); err != nil {
		return nil, err
	}
	if h.lan, err = nic.OpenLAN(lan, s.BusyPoll); err != nil {
		return nil, err
	}
	planWorkers(&h.settings, max(len(h.lan.Sockets), len(b.port.Sockets)))
	config := Config{Settings: h.settings, Origin: h.origin, LAN: wholePort(h.lan), WAN: b.queues()}
	if h.End, err = NewBridge(config); err != nil {
		return nil, err
	}
	return h, h.start()
}

// BridgeUsable is Usable for OpenBridge.
func BridgeUsable(s Settings) error {
	_, _, err := findBridgePorts(&s)
	return err
}

func findBridgePorts(s *Settings) (lan, wan *nic.Interface, err error) {
	if err := s.SuitBridge(); err != nil {
		return nil, nil, err
	}
	if lan, wan, err = findPair(s); err != nil {
		return nil, nil, err
	}
	return lan, wan, cmp.Or(nic.Privileged(), lan.FitToTake("lan"), wan.FitToTake("wan"), nic.NotLooped(lan, wan), nic.CheckCPUs(s.CPUs))
}

// A bridgePort is the WAN side of a bridge, which takes all of its frames as it does the LAN's.
type bridgePort struct {
	host *Host
	port *nic.Port
}

func (b *bridgePort) serve(context.Context)  {}
func (b *bridgePort) queues() Port           { return wholePort(b.port) }
func (b *bridgePort) mode() string           { return b.port.Mode() }
func (b *bridgePort) listWarnings() []string { return b.port.Warnings }

func (b *bridgePort) watch(lan *nic.Interface) error {
	h := b.host
	wan, err := b.port.Refresh()
	if err != nil {
		return err
	}
	h.bridge.down = !lan.Running() || !wan.Running()
	h.warnOfMTU(b.port, wan)
	return h.follow(b.port, wan)
}

func (b *bridgePort) close() {
	if b.port != nil {
		b.port.Close()
	}
}
