package dataplane

import (
	"cmp"
	"context"
	"runtime"
	"sync"
	"time"

	"refrain/internal/nic"
	"refrain/internal/settings"
	"refrain/internal/tun"
)

// A routedPort is the LAN side of a routed tunnel.
type routedPort struct {
	host       *Host
	device     *tun.Device
	remembered remembered
}

func routedUsable(s *Settings) error {
	if s.WAN != "" {
		wan, err := nic.Find("wan", s.WAN)
		if err != nil {
			return err
		}
		if err := checkWANMTU(wan); err != nil {
			return err
		}
	}
	file := settings.FileOf(s)
	return cmp.Or(tun.Usable(file), tun.Exists(file))
}

func openRouted(s Settings) (_ *Host, err error) {
	if err := cmp.Or(routedUsable(&s), nic.CheckCPUs(s.CPUs)); err != nil {
		return nil, err
	}
	h := newHost(s)
	file := settings.FileOf(&s)
	planWorkers(&h.settings, routedWorkers(&s))
	if err := checkMemory(&h.settings, false); err != nil {
		return nil, err
	}
	device, err := tun.Open(file)
	if err != nil {
		return nil, err
	}
	port := &routedPort{host: h, device: device}
	h.lan = port
	defer h.closeOn(&err)
	for len(device.Queues) < h.settings.Workers {
		if err := device.AddQueue(); err != nil {
			return nil, err
		}
	}
	lan, err := nic.Find("lan", device.Name)
	if err != nil {
		return nil, err
	}
	wan := nic.ChooseWAN(s.WAN, s.WANMode, settings.LiteralPeer(&s).Addr())
	if settings.IsHub(&s) {
		wan = nil
	}
	if wan != nil {
		h.settings.WAN = wan.Name
	}
	u := newUplink(h, lan, device.Mark)
	if wan != nil {
		if err := u.openPort(wan); err != nil {
			return nil, err
		}
	}
	if err := h.startTunnel(u, [32]byte{}); err != nil {
		return nil, err
	}
	port.recall()
	// The peer's name is looked up before the file's DNS and routes can lead that into the tunnel.
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	if section, err := u.resolve(ctx, 0); err != nil && len(file.DNS) > 0 {
		return nil, file.Fault(section.Line("Endpoint"), "the name does not resolve (%w), and with this file's DNS in force it might never: correct it, or start again when DNS works", err)
	}
	return h, h.whileServing(func() error { return device.Up(file) })
}

// routedWorkers leaves half of the cores to the kernel, which does most of the work of a TUN device and a socket.
func routedWorkers(s *Settings) int {
	const most, machinePerWorker = 4, 1 << 30
	return max(min(runtime.GOMAXPROCS(0)/2, most, 8*s.StoreSize/machinePerWorker), 1)
}

// whileServing is for hooks, which may need the tunnel.
func (h *Host) whileServing(job func() error) error {
	ctx, cancel := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	defer serving.Wait()
	defer cancel()
	serving.Go(func() { _ = h.Serve(ctx) }) // what ends it will end the next call too
	return job()
}

func (r *routedPort) queues() Port {
	port := portOf(r.device.Queues, len(r.device.Queues), r.device.MaxFrame)
	port.missed = r.device.Missed
	return port
}

func (r *routedPort) mode() string           { return "tun" }
func (r *routedPort) listWarnings() []string { return r.device.Warnings() }
func (r *routedPort) stopReceiving()         {}
func (r *routedPort) close()                 { r.device.Close() }

func (r *routedPort) prepareToStop() {
	r.host.control.Lock()
	r.remember()
	r.host.control.Unlock()
	if r.device.HasPreDown() {
		_ = r.host.whileServing(func() error {
			r.device.PreDown()
			return nil
		})
	}
}

func (r *routedPort) watch() error {
	r.remember()
	up, err := r.device.Refresh()
	r.host.warnings.set("lan", !up, "%s is down, which has removed its routes: run 'ip link set %[1]s up'.", r.device.Name)
	return err
}
