package dataplane

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"
	"sync"
	"time"

	"refrain/internal/mem"
	"refrain/internal/nic"
	"refrain/internal/settings"
)

// A Host is an End that runs on this machine's network interfaces.
type Host struct {
	*End
	settings   Settings
	origin     time.Time
	lan, wan   *nic.Port // wan is nil where sockets serve it
	sockets    []*nic.Socket
	handshakes *net.UDPConn
	claim      claim

	mutex    sync.Mutex
	warnings map[string]string // that come and go, by subject
}

type claim struct {
	address netip.Addr
	ports   int
}

// Open takes the interfaces that s names into service. If it fails, they are as they were.
func Open(s Settings, key [32]byte) (_ *Host, err error) {
	lan, wan, err := findInterfaces(&s)
	if err != nil {
		return nil, err
	}
	if err := planWorkers(&s, max(lan.RxQueues, wan.RxQueues)); err != nil {
		return nil, err
	}
	if err := mem.CheckStores(s.StoreSize); err != nil {
		return nil, err
	}
	h := &Host{settings: s, origin: time.Now(), warnings: map[string]string{}}
	defer func() {
		if err != nil {
			h.Close()
		}
	}()
	config := Config{Settings: s, Key: key, Origin: h.origin, Route: h.route, SendHandshake: h.sendHandshake}
	host, port := s.PeerAddress()
	if literal, err := netip.ParseAddr(host); err == nil {
		config.Peer = netip.AddrPortFrom(literal.Unmap(), port)
	}
	if config.WAN, err = h.openWAN(wan); err != nil {
		return nil, err
	}
	if h.lan, err = nic.OpenLAN(lan, s.BusyPoll); err != nil {
		return nil, err
	}
	config.LAN = portOf(h.lan.Sockets, lan.TxQueues, lan.MaxFrame())
	config.LAN.Offloaded, config.LAN.missed = lan.Virtual(), h.lan.Missed
	config.Settings.SinglePort = s.SinglePort || h.wan == nil
	if h.End, err = New(config); err != nil {
		return nil, err
	}
	h.Populate()
	// A worker may hold its P for long; the rest of the program needs some too.
	runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), s.Workers+2))
	return h, h.Start()
}

// Usable says why Open would refuse the interfaces that s names, if that can be told without touching them.
func Usable(s Settings) error {
	_, _, err := findInterfaces(&s)
	return err
}

func findInterfaces(s *Settings) (lan, wan *nic.Interface, err error) {
	if s.LAN == s.WAN {
		return nil, nil, fmt.Errorf("--lan and --wan are both %.40q: with one NIC, make a veth pair and give --lan one side of it", s.LAN)
	}
	if lan, err = nic.Find("lan", s.LAN); err != nil {
		return nil, nil, err
	}
	if wan, err = nic.Find("wan", s.WAN); err != nil {
		return nil, nil, err
	}
	if wan.MTU < 1280 {
		return nil, nil, fmt.Errorf("%s has an MTU of %d and the tunnel needs 1280: raise it with 'ip link set %[1]s mtu 1280'", wan.Name, wan.MTU)
	}
	return lan, wan, cmp.Or(nic.Privileged(), lan.FitForLAN())
}

// planWorkers settles the number of workers and their cores.
func planWorkers(s *Settings, queues int) error {
	if err := nic.CheckCPUs(s.CPUs); err != nil {
		return err
	}
	allowed := nic.AllowedCPUs()
	cores := min(len(allowed), runtime.GOMAXPROCS(0))
	s.Workers = cmp.Or(s.Workers, min(len(s.CPUs), settings.MaxWorkers), max(min(queues, cores, settings.MaxWorkers), 1))
	// Only where as many cores are left for interrupts, and some for all else.
	if len(s.CPUs) == 0 && cores >= 2*s.Workers+2 {
		first := os.Getpid() % (len(allowed) - s.Workers) // two ends on one machine should seldom meet
		s.CPUs = allowed[1+first:][:s.Workers]
	}
	return nil
}

type queue interface {
	Receiver
	Sender
}

func portOf[Q queue](queues []Q, senders, maxFrame int) Port {
	port := Port{MaxFrame: maxFrame}
	for i, q := range queues {
		if port.Receivers = append(port.Receivers, q); i < senders {
			port.Senders = append(port.Senders, q)
		}
	}
	return port
}

func (h *Host) openWAN(wan *nic.Interface) (_ Port, err error) {
	s := &h.settings
	reason := wan.NeedsSocket()
	if s.WANMode == "xdp" && reason != "" {
		return Port{}, fmt.Errorf("AF_XDP cannot serve %s, because %s: use --wan-mode socket", wan.Name, reason)
	}
	if s.WANMode != "socket" && reason == "" {
		if err := wan.FreeOfXDP(); err != nil {
			return Port{}, err
		}
		h.wan, err = nic.OpenWAN(wan, maxWANFrame, false, s.BusyPoll)
		if nic.Refused(err) && s.WANMode == "xdp" {
			h.wan, err = nic.OpenWAN(wan, maxWANFrame, true, s.BusyPoll)
		} else if nic.Refused(err) {
			h.warn("wan mode", true, "The WAN uses a UDP socket, which is slower: %v.", err)
			err = nil
		}
		if err != nil {
			return Port{}, err
		}
	}
	if h.wan != nil {
		h.handshakes, _, err = nic.Listen(s.ListenAddress(), 0)
		port := portOf(h.wan.Sockets, wan.TxQueues, maxWANFrame)
		port.missed = h.wan.Missed
		return port, err
	}
	h.handshakes, h.sockets, err = nic.Listen(s.ListenAddress(), s.Workers)
	return portOf(h.sockets, s.Workers, maxWANFrame), err
}

func (h *Host) sendHandshake(to netip.AddrPort, message []byte) {
	_, _ = h.handshakes.WriteToUDPAddrPort(message, to) // it is sent again, and the route is checked apart
}

func (h *Host) route(peer netip.Addr, ports int) (Path, error) {
	listen := h.settings.ListenAddress()
	route, err := nic.FindRoute(peer, listen.Addr())
	if err != nil || h.wan == nil {
		return Path{Local: route.Source, MTU: route.MTU}, err
	}
	if route.InterfaceName != h.wan.Name {
		return Path{}, fmt.Errorf("the route to %v leaves through %s, not %s: give --wan that interface, or use --wan-mode socket", peer, route.InterfaceName, h.wan.Name)
	}
	if wanted := (claim{route.Source, ports}); wanted != h.claim {
		if err := h.wan.Program.Claim(netip.AddrPortFrom(route.Source, listen.Port()), ports); err != nil {
			return Path{}, err
		}
		h.claim = wanted
	}
	err = route.FindNextHop()
	return Path{route.Source, route.MAC, route.NextHop, route.MTU}, err
}

// Modes says how frames reach the workers on each side: zero-copy, copy, generic or socket.
func (h *Host) Modes() (lan, wan string) {
	if h.wan == nil {
		return h.lan.Mode(), "socket"
	}
	return h.lan.Mode(), h.wan.Mode()
}

// Close sends what has been received, stops the end, and leaves the interfaces as they were found.
func (h *Host) Close() {
	if h.End != nil {
		h.lan.StopReceiving()
		h.drain()
		h.End.Close()
	}
	for _, port := range []*nic.Port{h.lan, h.wan} {
		if port != nil {
			port.Close()
		}
	}
	for _, socket := range h.sockets {
		socket.Close()
	}
	if h.handshakes != nil {
		_ = h.handshakes.Close()
	}
}

func (h *Host) drain() {
	h.each(func(w *worker) {
		w.settings.FlushDelay = 0
		w.configureLanes()
	})
	for deadline, before := time.Now().Add(time.Second), ^uint64(0); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		stats := h.Stats()
		if stats.Queued == 0 && stats.Encoder.RecordBytes == before {
			break
		}
		before = stats.Encoder.RecordBytes
	}
	h.each(func(w *worker) {
		for _, l := range w.lanes {
			l.Flush()
		}
		w.step(w.now)
	})
}
