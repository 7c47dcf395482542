package pair

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"time"

	"refrain/dataplane"
	"refrain/internal/packet"
	"refrain/internal/settings"
	"refrain/internal/wgconf"
)

// A Star is a routed hub, which is site 0, and the branches that call it. It is run as a Pair is.
type Star struct {
	Sites []Site
	Now   time.Duration
	// Carry decides the fate of each frame that a site sends to the WAN, by calling Deliver any number of times.
	Carry func(from, to int, frame []byte)
	// Foreign takes the frames for a site that has no end.
	Foreign func(to int, frame []byte)
	// HubTime is how long the hub's steps have really taken.
	HubTime time.Duration

	random      *rand.ChaCha8
	superviseAt time.Duration
	network
}

// NewStar returns one whose ends have the given settings, and have not been started. Its hub lists every branch.
func NewStar(s dataplane.Settings, branches int, seed uint64) (*Star, error) {
	star := &Star{Sites: make([]Site, 1+branches), random: rand.NewChaCha8(keyOf(seed))}
	star.Carry = func(_, to int, frame []byte) { star.Deliver(to, 0, frame) }
	for i := range star.Sites {
		site := &star.Sites[i]
		*site = Site{Settings: s, Address: WANAddress(i), Queues: 1, MaxFrame: 1514, Receive: func([]byte) {}}
		if i == 0 {
			continue
		}
		if err := useFile(&site.Settings, BranchFile(i, WANAddress(0))); err != nil {
			return nil, err
		}
	}
	return star, star.List(func(int) (string, bool) { return "", true })
}

// PrivateKey returns that of a site of a star.
func PrivateKey(site int) [32]byte { return [32]byte{1: byte(site), 2: byte(site >> 8), 3: 1} }

// WANAddress returns where such a site is.
func WANAddress(site int) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 18, byte(site >> 8), byte(site)}), settings.DefaultPort)
}

// TunnelAddress returns the one that it has in the tunnel.
func TunnelAddress(site int) netip.Addr {
	return netip.AddrFrom4([4]byte{100, 64, byte((site + 1) >> 8), byte(site + 1)})
}

// SiteOf undoes that.
func SiteOf(address netip.Addr) int { return int(binary.BigEndian.Uint16(address.AsSlice()[2:])) - 1 }

func interfaceOf(site int) string {
	return fmt.Sprintf("[Interface]\nPrivateKey = %s\nAddress = %v/16\nListenPort = %d\n", wgconf.FormatKey(PrivateKey(site)), TunnelAddress(site), settings.DefaultPort)
}

func publicKey(site int) string { return wgconf.FormatKey(wgconf.PublicKey(PrivateKey(site))) }

// BranchFile returns a branch's WireGuard file.
func BranchFile(site int, hub netip.AddrPort) string {
	return interfaceOf(site) + fmt.Sprintf("\n[Peer]\nPublicKey = %s\nAllowedIPs = 100.64.0.0/16\nEndpoint = %v\n", publicKey(0), hub)
}

// HubFile returns the hub's. Each of so many branches is in it if listed says so, with any more lines, and is named b1, b2 and so on.
func HubFile(branches int, listed func(site int) (more string, ok bool)) string {
	var text strings.Builder
	text.WriteString(interfaceOf(0))
	for site := 1; site <= branches; site++ {
		if more, ok := listed(site); ok {
			fmt.Fprintf(&text, "\n# b%d\n[Peer]\nPublicKey = %s\nAllowedIPs = %v\n%s", site, publicKey(site), TunnelAddress(site), more)
		}
	}
	return text.String()
}

func useFile(s *dataplane.Settings, text string) error {
	file, err := wgconf.Parse("wg0.conf", text)
	if err != nil {
		return err
	}
	return settings.UseFile(s, file)
}

// List gives the hub another file, and reloads it if it runs.
func (s *Star) List(listed func(site int) (more string, ok bool)) error {
	hub := &s.Sites[0]
	if err := useFile(&hub.Settings, HubFile(len(s.Sites)-1, listed)); err != nil || hub.End == nil {
		return err
	}
	hub.Rekey(hub.Settings, hub.Key)
	hub.Apply(hub.Settings)
	hub.due = s.Now
	return nil
}

// Start starts a site's end, in place of any that runs there.
func (s *Star) Start(site int) (err error) {
	s.Stop(site)
	config := s.Sites[site].config(&s.pool, s.random, func(frame []byte) {
		_, to := packet.Describe(frame).Addresses(frame)
		s.Carry(site, int(binary.BigEndian.Uint16(to.AsSlice()[2:])), frame)
	})
	config.Peer = settings.LiteralPeer(&config.Settings)
	s.Sites[site].End, err = dataplane.New(config)
	s.Sites[site].due = s.Now
	return err
}

// Stop ends a site's end without a word, as a crash would.
func (s *Star) Stop(site int) { s.Sites[site].stop() }

// Close frees all ends.
func (s *Star) Close() {
	for site := range s.Sites {
		s.Stop(site)
	}
}

// Connect starts all ends, and runs until they are up.
func (s *Star) Connect() error {
	for site := range s.Sites {
		if err := s.Start(site); err != nil {
			return err
		}
	}
	deadline := s.Now + time.Minute
	for site := range s.Sites {
		for s.Sites[site].Stats().State != dataplane.Up {
			s.RunUntil(s.Now + dataplane.SuperviseEvery)
			if s.Now > deadline {
				return fmt.Errorf("site %d did not connect within a minute", site)
			}
		}
	}
	s.RunUntil(s.Now + time.Second)
	return nil
}

// Address gives an IPv4 frame the addresses of two sites.
func Address(frame []byte, from, to int) []byte {
	const source = packet.EthernetSize + 12
	clear(frame[:packet.EthernetSize-2])
	copy(frame[source:], TunnelAddress(from).AsSlice())
	copy(frame[source+4:], TunnelAddress(to).AsSlice())
	packet.Describe(frame).SetChecksums(frame)
	return frame
}

// Send puts a copy of frame on a site's LAN port. The end takes it at the next RunUntil.
func (s *Star) Send(site int, frame []byte) { s.Sites[site].send(&s.network, s.Now, frame) }

// Deliver has a copy of frame arrive at a site's WAN port after a delay.
func (s *Star) Deliver(to int, delay time.Duration, frame []byte) { s.deliver(to, s.Now+delay, frame) }

// RunUntil does all that is due up to and including the given time.
func (s *Star) RunUntil(end time.Duration) {
	for {
		next := min(s.superviseAt, s.nextArrival())
		for i := range s.Sites {
			next = min(next, s.Sites[i].dueAt())
		}
		if next > end {
			s.Now = max(s.Now, end)
			return
		}
		s.Now = max(s.Now, next)
		for s.nextArrival() <= s.Now {
			a := s.pop()
			if s.Sites[a.to].End == nil && s.Foreign != nil {
				s.Foreign(a.to, a.frame)
			}
			s.Sites[a.to].arrive(&s.network, s.Now, a.frame)
		}
		supervise := s.Now >= s.superviseAt
		if supervise {
			s.superviseAt = s.Now + dataplane.SuperviseEvery
		}
		began := time.Now()
		s.Sites[0].step(s.Now, supervise)
		s.HubTime += time.Since(began)
		for i := 1; i < len(s.Sites); i++ {
			s.Sites[i].step(s.Now, supervise)
		}
	}
}

// Skip moves the clock on with nothing done, as if every machine had been frozen.
func (s *Star) Skip(span time.Duration) { s.Now += span }
