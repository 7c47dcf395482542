package dataplane

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"os"
	"runtime"
	"time"

	"refrain/internal/mem"
	"refrain/internal/nic"
	"refrain/internal/settings"
)

// A Host is an End that runs on this machine's network interfaces.
type Host struct {
	*End
	settings Settings
	origin   time.Time
	lan      lanSide
	wan      wanSide
	warnings warnings

	bridgePorts []*ethernetPort
}

// A hostSide is what a Host has towards the LAN or the WAN.
type hostSide interface {
	close()

	// These are called under End.control.
	queues() Port
	mode() string
	watch() error
	listWarnings() []string
}

// A lanSide is an Ethernet port, or a TUN device.
type lanSide interface {
	hostSide
	prepareToStop()
	stopReceiving()
}

// A wanSide is a tunnel's uplink, or a bridge's second port.
type wanSide interface {
	hostSide
	// serve does whatever has to wait for the network, until ctx ends.
	serve(ctx context.Context)
}

func newHost(s Settings) *Host {
	return &Host{settings: s, origin: time.Now()}
}

// Open takes the interfaces that s names into service, as one end of a tunnel. If it fails, they are as they were.
// Settings from a WireGuard file need no key and, for a routed tunnel, no interfaces.
func Open(s Settings, key [32]byte) (_ *Host, err error) {
	if settings.Routed(&s) {
		return openRouted(s)
	}
	lan, wan, err := findInterfaces(&s)
	if err != nil {
		return nil, err
	}
	planned := s
	planWorkers(&planned, max(lan.RxQueues, wan.RxQueues))
	queues := queueNeeds(lan, wan)
	if s.WANMode == "socket" || wan.NeedsSocket() != "" {
		queues = queueNeeds(lan)
	}
	if err := cmp.Or(nic.CheckCPUs(s.CPUs), checkMemory(&planned, false, queues)); err != nil {
		return nil, err
	}
	h := newHost(s)
	u := newUplink(h, lan, markOf(&s))
	defer h.closeOn(&err)
	if err := u.openPort(wan); err != nil {
		return nil, err
	}
	port, err := openEthernet(h, lan)
	if err != nil {
		return nil, err
	}
	h.lan = port
	// Only now are the queues known: attaching can change their number.
	planWorkers(&h.settings, max(len(port.queues().Receivers), len(u.portQueues().Receivers), wan.RxQueues))
	return h, h.startTunnel(u, key)
}

func checkMemory(s *Settings, bridge bool, more ...mem.Need) error {
	return mem.FindRoom().Check(append(settings.Needs(s, bridge), more...)...)
}

func (h *Host) closeOn(err *error) {
	if *err != nil {
		h.Close()
	}
}

func (h *Host) startTunnel(u *uplink, key [32]byte) (err error) {
	config := Config{Settings: h.settings, Key: key, Origin: h.origin, LAN: h.lan.queues(), Peer: settings.LiteralPeer(&h.settings)}
	if err := u.listen(&config); err != nil {
		return err
	}
	if h.End, err = newEnd(config, u.newWay); err != nil {
		return err
	}
	if sole := h.members.sole(); sole != nil {
		sole.PopulateIndex()
	}
	return h.start()
}

// JoinNeighbours lets the HTTP cache ask the nodes in cache-neighbours, and answer at cache-listen, if they hold the key.
func (h *Host) JoinNeighbours(key [32]byte) (err error) {
	if h.cache == nil {
		return errNoCache
	}
	var listener net.Listener
	if address := h.settings.CacheListen; address != "" {
		if listener, err = net.Listen("tcp", address); err != nil {
			return fmt.Errorf("%w: give cache-listen a free port on an address of this host", err)
		}
	}
	return h.cache.Join(key, listener, h.settings.CacheNeighbours)
}

func (h *Host) start() error {
	// A worker may hold its P for long; the rest of the program needs some too, and store-disk three more.
	runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), h.settings.Workers+4+3*min(h.settings.StoreDisk, 1)))
	return h.Start()
}

// Usable says why Open would refuse the interfaces that s names, if that can be told without touching them.
func Usable(s Settings) error {
	if settings.Routed(&s) {
		return routedUsable(&s)
	}
	_, _, err := findInterfaces(&s)
	return err
}

func findPair(s *Settings) (lan, wan *nic.Interface, err error) {
	if err := nic.Distinct(s.LAN, s.WAN); err != nil {
		return nil, nil, err
	}
	if lan, err = nic.Find("lan", s.LAN); err != nil {
		return nil, nil, err
	}
	wan, err = nic.Find("wan", s.WAN)
	return lan, wan, err
}

func findInterfaces(s *Settings) (lan, wan *nic.Interface, err error) {
	if lan, wan, err = findPair(s); err != nil {
		return nil, nil, err
	}
	return lan, wan, cmp.Or(checkWANMTU(wan), nic.Privileged(), lan.FitToTake("lan"))
}

func checkWANMTU(wan *nic.Interface) error {
	if wan.MTU < 1280 {
		return fmt.Errorf("%s has an MTU of %d and the tunnel needs 1280: raise it with 'ip link set %[1]s mtu 1280'", wan.Name, wan.MTU)
	}
	return nil
}

// planWorkers settles the number of workers and their cores.
func planWorkers(s *Settings, queues int) {
	allowed := nic.AllowedCPUs()
	cores := min(len(allowed), runtime.GOMAXPROCS(0))
	s.Workers = cmp.Or(s.Workers, min(len(s.CPUs), settings.MaxWorkers), max(min(queues, cores, settings.MaxWorkers), 1))
	// Only where as many cores are left for interrupts, and some for all else.
	if len(s.CPUs) == 0 && cores >= 2*s.Workers+2 {
		first := os.Getpid() % (len(allowed) - s.Workers) // two ends on one machine should seldom meet
		s.CPUs = allowed[1+first:][:s.Workers]
	}
}

type duplex interface {
	Receiver
	Sender
}

func portOf[Q duplex](queues []Q, senders, maxFrame int) Port {
	port := Port{MaxFrame: maxFrame}
	for i, q := range queues {
		port.Receivers = append(port.Receivers, q)
		if i < senders {
			port.Senders = append(port.Senders, q)
		}
	}
	return port
}

// Modes says how frames reach the workers on each side: zero-copy, copy, generic, socket or tun.
func (h *Host) Modes() (lan, wan string) {
	h.control.Lock()
	defer h.control.Unlock()
	return h.lan.mode(), h.wan.mode()
}

// Close sends what has been received, stops the end, and leaves the interfaces as they were found.
func (h *Host) Close() {
	if h.End != nil {
		h.lan.prepareToStop()
		h.HandOver(time.Sleep)
		h.lan.stopReceiving()
		h.drain()
		h.leave()
		h.End.Close()
	}
	if h.lan != nil {
		h.lan.close()
	}
	if h.wan != nil {
		h.wan.close()
	}
}

func (h *Host) drain() {
	h.each(func(w *worker) {
		for x := range w.roster.all {
			hurried := *x.link.Settings()
			hurried.FlushDelay = 0
			x.link.Configure(&hurried)
		}
		if w.services.cache != nil {
			w.services.cache.ResetAll()
		}
	})
	deadline := time.Now().Add(time.Second)
	for before := ^uint64(0); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		stats := h.Stats()
		taken := stats.LANIn.Bytes + stats.Encoder.RecordBytes
		if (stats.Queued == 0 || stats.State != Up) && taken == before {
			break
		}
		before = taken
	}
	h.each(func(w *worker) {
		for x := range w.roster.all {
			w.ready(x)
			x.link.Flush()
		}
		w.run(w.step.now)
	})
}
