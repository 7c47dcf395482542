package sim

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"refrain/dataplane"
	"refrain/internal/packet"
	"refrain/internal/settings"
	"refrain/internal/tunnel"
	"refrain/internal/wgconf"
	"refrain/perf/internal/pair"
	"refrain/perf/internal/traffic"
)

// useKeyPair gives a site a WireGuard file, whose keys follow from two numbers. Without networks, it stays an Ethernet tunnel.
func useKeyPair(site *pair.Site, own, peer byte, networks string) error {
	text := fmt.Sprintf("[Interface]\nPrivateKey = %s\n[Peer]\nPublicKey = %s\n",
		wgconf.FormatKey([32]byte{1: own}), wgconf.FormatKey(wgconf.PublicKey([32]byte{1: peer})))
	if networks == "" {
		site.Settings.LAN = "lan"
	} else {
		text += "AllowedIPs = " + networks
	}
	file, err := wgconf.Parse("wg0.conf", text)
	if err != nil {
		return err
	}
	return settings.UseFile(&site.Settings, file)
}

// A routedPath counts what reaches site 1.
type routedPath struct {
	*pair.Pair
	t       *testing.T
	flow    traffic.Flow
	arrived int
}

func newRoutedPath(t *testing.T, networks string, prepare func(site *pair.Site)) *routedPath {
	p := &routedPath{Pair: pair.New(dataplane.DefaultSettings(), 1), t: t, flow: traffic.Flow{Number: 1}}
	t.Cleanup(p.Close)
	p.Carry = func(from int, frame []byte) { p.Deliver(1-from, 20*time.Millisecond, frame) }
	for i := range p.Sites {
		p.Sites[i].Settings.StoreSize = 1 << 20
		p.must(useKeyPair(&p.Sites[i], byte(1+i), byte(2-i), networks))
		prepare(&p.Sites[i])
	}
	p.Sites[1].Receive = func([]byte) { p.arrived++ }
	p.must(p.Connect())
	return p
}

func (p *routedPath) must(err error) {
	p.t.Helper()
	if err != nil {
		p.t.Fatal(err)
	}
}

// trickle sends a frame a second, and returns how many were lost.
func (p *routedPath) trickle(span time.Duration) (lost int) {
	lost = p.arrived
	for end := p.Now + span; p.Now < end; lost++ {
		p.Send(0, p.flow.Datagram(nil, noise[:100]))
		p.RunUntil(p.Now + time.Second)
	}
	p.RunUntil(p.Now + time.Second)
	return lost - p.arrived
}

// cost sends the same bytes each time.
func (p *routedPath) cost() float64 {
	const size = 200_000
	before := p.Sites[0].Stats().WANOut.Bytes
	for payload := range slices.Chunk(noise[:size], traffic.MSS) {
		p.Send(0, p.flow.Segment(nil, payload))
		p.RunUntil(p.Now + 10*time.Millisecond)
	}
	p.RunUntil(p.Now + time.Second)
	return float64(p.Sites[0].Stats().WANOut.Bytes-before) / size
}

func (p *routedPath) rekey(site int, own, peer byte) {
	s := &p.Sites[site]
	p.must(useKeyPair(s, own, peer, "0.0.0.0/0"))
	s.Rekey(s.Settings, s.Key)
}

func TestOnlyThePeersAddressesPass(t *testing.T) {
	p := newRoutedPath(t, "0.0.0.0/0", func(*pair.Site) {})
	frame := p.flow.Datagram(nil, noise[:100])
	source, destination := packet.Describe(frame).Addresses(frame)
	for _, c := range []struct {
		there, here string // what sites 0 and 1 allow
		want        [3]int // arrived, and dropped at each site
	}{
		{destination.String(), source.String(), [3]int{1, 0, 0}},
		{source.String(), source.String(), [3]int{1, 1, 0}},
		{destination.String(), destination.String() + ", ::/0", [3]int{1, 1, 1}},
	} {
		for i, networks := range []string{c.there, c.here} {
			p.must(useKeyPair(&p.Sites[i], byte(1+i), byte(2-i), networks))
			p.Sites[i].Apply(p.Sites[i].Settings)
		}
		p.trickle(time.Second)
		got := [3]int{p.arrived, int(p.Sites[0].Stats().Routed.DestinationNotAllowed), int(p.Sites[1].Stats().Routed.SourceNotAllowed)}
		if got != c.want {
			t.Errorf("with %s and %s: %v; want %v", c.there, c.here, got, c.want)
		}
	}
}

func TestAKeyChangesOneEndAtATime(t *testing.T) {
	for first := range 2 {
		p := newRoutedPath(t, "0.0.0.0/0", func(site *pair.Site) {
			site.Settings.StoreDir, site.Probe.Disk = "simulated", newFakeDisk(rand.New(rand.NewPCG(1, 1)))
		})
		p.cost()
		keys := [2]byte{3, 2}
		for _, site := range []int{first, 1 - first} {
			p.rekey(site, keys[site], keys[1-site])
			if lost := p.trickle(tunnel.OldKeysLast * 3 / 4); lost > 0 {
				t.Errorf("%d frames were lost after site %d had changed", lost, site)
			}
		}
		p.RunUntil(p.Now + tunnel.OldKeysLast)
		if cost, s := p.cost(), p.Sites[0].Stats(); cost > 0.1 || s.Epochs != 1 || s.Keys.OldKeysLeft > 0 {
			t.Errorf("a repeat costs %.2f, with %+v", cost, s.Keys)
		}
		p.must(p.Connect())
		p.RunUntil(p.Now + 5*time.Second)
		if cost := p.cost(); cost > 0.1 {
			t.Errorf("after a restart, a repeat costs %.2f", cost)
		}
	}
}

func TestAnOldKeyIsOfNoUseForLong(t *testing.T) {
	p := newRoutedPath(t, "0.0.0.0/0", func(*pair.Site) {})
	p.cost()
	p.rekey(1, 2, 3)
	p.trickle(tunnel.OldKeysLast)
	if lost := p.trickle(time.Minute); lost != 60 || p.Sites[1].Stats().State != dataplane.KeysDiffer {
		t.Errorf("%d of 60 frames were lost, and the state is %s", lost, p.Sites[1].Stats().State)
	}
	p.rekey(0, 3, 2)
	p.RunUntil(p.Now + 5*time.Second)
	p.Sites[0].Settings.Repair = "off" // it takes the outage for loss, and its parity would hide what the stores save
	p.Sites[0].Apply(p.Sites[0].Settings)
	if cost := p.cost(); !p.Up() || cost > 0.1 {
		t.Errorf("once the peer has caught up, a repeat costs %.2f", cost)
	}
}

func TestPersistentKeepaliveSetsThePause(t *testing.T) {
	for keepalive, want := range map[string][2]uint64{"5": {115, 125}, "off": {0, 0}} {
		p := newRoutedPath(t, "0.0.0.0/0\nPersistentKeepalive = "+keepalive, func(*pair.Site) {})
		p.RunUntil(p.Now + time.Minute)
		before := p.Sites[0].Stats().WANOut.Frames
		p.RunUntil(p.Now + 10*time.Minute)
		if sent := p.Sites[0].Stats().WANOut.Frames - before; sent < want[0] || sent > 2*want[1] || p.trickle(time.Second) > 0 {
			t.Errorf("with %s, %d datagrams have left in ten idle minutes, or a frame was lost", keepalive, sent)
		}
	}
}
