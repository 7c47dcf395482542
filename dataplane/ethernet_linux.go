package dataplane

import (
	"context"

	"refrain/internal/mem"
	"refrain/internal/nic"
)

// An ethernetPort is an interface that gives up all its frames: the LAN side of an Ethernet tunnel, or either side of a bridge.
type ethernetPort struct {
	host *Host
	port *nic.Port
	down bool
}

func openEthernet(h *Host, i *nic.Interface) (*ethernetPort, error) {
	port, err := nic.OpenLAN(i, h.settings.BusyPoll)
	if err != nil {
		return nil, err
	}
	return &ethernetPort{host: h, port: port}, nil
}

func (e *ethernetPort) queues() Port {
	p := e.port
	port := portOf(p.Sockets, p.Senders, p.MaxFrame())
	port.Offloaded = p.Virtual()
	port.missed = p.Missed
	return port
}

func (e *ethernetPort) serve(context.Context)  {}
func (e *ethernetPort) mode() string           { return e.port.Mode() }
func (e *ethernetPort) listWarnings() []string { return e.port.Warnings }
func (e *ethernetPort) prepareToStop()         {}
func (e *ethernetPort) stopReceiving()         { e.port.StopReceiving() }
func (e *ethernetPort) close()                 { e.port.Close() }

func (e *ethernetPort) watch() error {
	now, err := e.port.Refresh()
	if err != nil {
		return err
	}
	e.down = !now.Running()
	e.host.warnings.set(now.Name+" MTU", now.MTU > e.port.MTU, "The MTU of %s has grown to %d: restart refrain to carry such frames.", now.Name, now.MTU)
	return e.host.follow(e.port, now)
}

// queueNeeds is the memory of AF_XDP's queues on these interfaces.
func queueNeeds(interfaces ...*nic.Interface) mem.Need {
	need := mem.Need{Setting: "the NICs' queues"}
	for _, i := range interfaces {
		need.Bytes += i.QueueMemory()
	}
	return need
}
