package accelerate

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"testing"
	"time"

	"refrain/internal/packet"
	"refrain/internal/tcp"
)

const (
	ms       = time.Millisecond
	maxFrame = 1522
	client   = 0
	server   = 1
)

// A site is a node with ports that keep what it sends.
type site struct {
	*Node
	lan  lanPort
	link linkPort
}

type lanPort struct {
	buffer [maxFrame]byte
	frames [][]byte
}

func (p *lanPort) Fits(int) bool  { return true }
func (p *lanPort) Buffer() []byte { return p.buffer[:] }
func (p *lanPort) Send(n int)     { p.frames = append(p.frames, bytes.Clone(p.buffer[:n])) }

type linkPort struct {
	lanPort
	marks []bool
	full  bool
}

func (p *linkPort) Backlog() int  { return 0 }
func (p *linkPort) Fits(int) bool { return !p.full }

func (p *linkPort) Send(n int, marked bool) {
	p.lanPort.Send(n)
	p.marks = append(p.marks, marked)
}

// A rig is two nodes, and hosts that say only what a test tells them to.
type rig struct {
	sites  [2]*site
	now    time.Duration
	cut    bool
	hosts  [2]netip.AddrPort
	next   [2]uint32 // each host's number
	acks   [2]uint32
	window [2]uint16
}

func newRig() *rig {
	r := &rig{now: time.Second, window: [2]uint16{60000, 60000}}
	r.hosts = [2]netip.AddrPort{netip.MustParseAddrPort("10.0.0.1:1000"), netip.MustParseAddrPort("10.0.0.2:80")}
	for i := range r.sites {
		s := new(site)
		s.Node = New(Config{
			Connections: 4, MaxFrame: maxFrame, Memory: tcp.NewPool(make([]byte, 256<<10)), Reasons: NewReasons(),
			LAN: &s.lan, Link: &s.link, Exempt: func(from, _ netip.AddrPort) bool { return from.Port() == 23 },
		})
		s.Conditions = Conditions{Refusal: Accelerated, Up: true, Repaired: true, HandsBack: true, RoundTrip: 50 * ms, Depth: 32}
		r.sites[i] = s
	}
	return r
}

func (r *rig) frame(from int, flags uint8, options, payload []byte) []byte {
	be := binary.BigEndian
	source, destination := r.hosts[from], r.hosts[1-from]
	size := uint16(packet.TCPSize + len(options) + len(payload))
	frame := make([]byte, 12)
	if source.Addr().Is4() {
		frame = append(be.AppendUint16(append(frame, 8, 0, 0x45, 0), packet.IPv4Size+size), 0, 0, 0x40, 0, 64, packet.TCP, 0, 0)
	} else {
		frame = append(be.AppendUint16(append(frame, 0x86, 0xdd, 0x60, 0, 0, 0), size), packet.TCP, 64)
	}
	frame = append(append(frame, source.Addr().AsSlice()...), destination.Addr().AsSlice()...)
	frame = be.AppendUint16(be.AppendUint16(frame, source.Port()), destination.Port())
	frame = be.AppendUint32(be.AppendUint32(frame, r.next[from]), r.acks[from])
	frame = be.AppendUint16(append(frame, byte(packet.TCPSize+len(options))<<2, flags), r.window[from])
	frame = append(append(append(frame, 0, 0, 0, 0), options...), payload...)
	var layout packet.Layout
	layout.Parse(frame)
	layout.SetChecksums(frame)
	return frame
}

func (r *rig) offer(from int, frame []byte) {
	if s := r.sites[from]; s.FromLAN(r.now, packet.Describe(frame)) {
		s.link.Send(copy(s.link.Buffer(), frame), false)
	}
}

func (r *rig) say(from int, flags uint8, payload string) {
	var options []byte
	if flags&tcp.SYN != 0 {
		options = []byte{2, 4, 5, 0xb4}
	}
	r.offer(from, r.frame(from, flags, options, []byte(payload)))
	r.next[from] += uint32(len(payload))
	if flags&(tcp.SYN|tcp.FIN) != 0 {
		r.next[from]++
	}
}

func (r *rig) run(d time.Duration) {
	for end := r.now + d; r.now < end; r.now += max(ms, d/200) {
		for i, from := range r.sites {
			from.Step(r.now)
			frames, marks := from.link.frames, from.link.marks
			from.link.frames, from.link.marks = nil, nil
			for n := 0; n < len(frames) && !r.cut; n++ {
				to := r.sites[1-i]
				if marks[n] {
					to.FromPeer(r.now, packet.Describe(frames[n]))
				} else if to.FromWAN(r.now, packet.Describe(frames[n])) {
					to.lan.Send(copy(to.lan.Buffer(), frames[n]))
				}
			}
		}
	}
}

// greet has the two SYNs cross.
func (r *rig) greet(first uint32) {
	r.next = [2]uint32{first, first + 4000}
	r.acks = [2]uint32{first + 4001, first + 1}
	r.say(client, tcp.SYN, "")
	r.run(2 * ms)
	r.say(server, tcp.SYN|tcp.ACK, "")
	r.run(2 * ms)
}

func opened() *rig {
	r := newRig()
	r.greet(1000)
	r.say(client, tcp.ACK, "")
	r.run(20 * ms)
	r.heard(client)
	r.heard(server)
	return r
}

// heard returns the bytes that a host has got in order, all the flags, and the last segment.
func (r *rig) heard(host int) (text string, flags uint8, last tcp.Segment) {
	for _, frame := range r.sites[host].lan.frames {
		last.Parse(frame)
		flags |= last.Flags
		if last.Seq == r.acks[host] {
			text += string(last.Payload)
			r.acks[host] = last.End()
		}
	}
	r.sites[host].lan.frames = nil
	return text, flags, last
}

func (r *rig) expect(t *testing.T, host int, want string, reset bool) {
	t.Helper()
	if got, flags, _ := r.heard(host); got != want || (flags&tcp.RST != 0) != reset {
		t.Errorf("host %d has got %q with flags %#x; want %q, and a reset: %v", host, got, flags, want, reset)
	}
}

func (r *rig) setLink(up bool) {
	r.cut = !up
	for _, s := range r.sites {
		s.Conditions.Up, s.Conditions.Refusal = up, map[bool]Reason{true: Accelerated, false: PeerDeclined}[up]
	}
}

func TestBytesAreAcknowledgedEarlyAndAFINIsNot(t *testing.T) {
	r := opened()
	r.say(client, tcp.ACK|tcp.FIN, "hello")
	r.run(100 * ms)
	if _, _, last := r.heard(client); last.Ack != r.next[client]-1 {
		t.Errorf("before the server has answered, %d of %d is acknowledged", last.Ack, r.next[client])
	}
	r.expect(t, server, "hello", false)
	r.acks[server]++
	r.say(server, tcp.ACK, "")
	r.run(5 * ms)
	if _, _, last := r.heard(client); last.Ack != r.next[client] {
		t.Errorf("after it has, %d of %d", last.Ack, r.next[client])
	}
}

func TestAKeepaliveIsAnsweredOnlyWhenTheFarHostHas(t *testing.T) {
	r := opened()
	r.next[client]--
	r.say(client, tcp.ACK, "")
	r.run(100 * ms)
	_, early, _ := r.heard(client)
	if _, _, probe := r.heard(server); early != 0 || probe.Seq != r.acks[server]-1 {
		t.Errorf("the client has got flags %#x, and the server a segment at %d", early, probe.Seq)
	}
	r.say(server, tcp.ACK, "")
	r.run(5 * ms)
	if _, flags, _ := r.heard(client); flags != tcp.ACK {
		t.Errorf("then the client has got flags %#x", flags)
	}
}

func TestSomeConnectionsPassUntouched(t *testing.T) {
	for want, prepare := range map[Reason]func(*rig) []byte{
		OddOptions:   func(*rig) []byte { return []byte{30, 4, 1, 1} },
		Exempt:       func(r *rig) []byte { r.hosts[client] = netip.MustParseAddrPort("10.0.0.1:23"); return nil },
		PeerDeclined: func(r *rig) []byte { r.sites[server].Conditions.Refusal = Off; return nil },
		Full: func(r *rig) []byte {
			for range 60 {
				new(tcp.Stream).Open(r.sites[client].config.Memory, 0)
			}
			return nil
		},
	} {
		r := newRig()
		r.offer(client, r.frame(client, tcp.SYN, prepare(r), nil))
		r.run(2 * ms)
		r.acks[server] = 1
		r.say(server, tcp.SYN|tcp.ACK, "")
		r.run(2 * ms)
		frame := r.frame(client, tcp.ACK, nil, []byte("hello"))
		r.offer(client, frame)
		r.run(2 * ms)
		frames, got := r.sites[server].lan.frames, r.sites[client].config.Reasons.Of(r.hosts[client], r.hosts[server])
		if got != want || !bytes.Equal(frames[len(frames)-1], frame) {
			t.Errorf("the reason is %v, want %v; or the frame has changed", got, want)
		}
	}
}

func TestAnIPv6SegmentIsNotTakenForAnIPv4Connection(t *testing.T) {
	r := opened()
	for i, host := range r.hosts {
		r.hosts[i] = netip.AddrPortFrom(netip.AddrFrom16(host.Addr().As16()), host.Port())
	}
	r.say(client, tcp.ACK, "hello")
	if taken := r.sites[client].Counters.TakenBytes; taken > 0 {
		t.Errorf("%d bytes were taken", taken)
	}
}

func TestALateFrameOfAnEarlierConnectionIsRefused(t *testing.T) {
	r := opened()
	near := r.sites[client]
	r.say(client, tcp.ACK, "old!")
	near.Step(r.now)
	late := near.link
	near.link = linkPort{}
	r.say(client, tcp.RST, "")
	r.run(3 * time.Second)
	r.next = [2]uint32{996, 3000}
	r.acks = [2]uint32{3001, 997}
	r.say(client, tcp.SYN, "")
	r.run(2 * ms)
	r.say(server, tcp.SYN|tcp.ACK, "")
	r.run(2 * ms)
	r.say(client, tcp.ACK, "")
	r.run(2 * ms)
	r.heard(server)
	near.link = late
	r.say(client, tcp.ACK, "new1")
	r.run(20 * ms)
	r.say(client, tcp.ACK, "new2")
	r.run(5 * ms)
	r.expect(t, server, "new1new2", false)
}

func TestAnOutageInMidHandshakeBreaksNothing(t *testing.T) {
	r := newRig()
	r.greet(1000)
	r.setLink(false)
	r.say(client, tcp.ACK, "hello")
	r.run(25 * time.Second)
	r.next[server]--
	r.say(server, tcp.SYN|tcp.ACK, "")
	r.setLink(true)
	r.run(time.Second)
	r.expect(t, server, "hello", false)
	r.expect(t, client, "", false)
}

func TestAResetOutlastsAnOutage(t *testing.T) {
	r := opened()
	r.cut = true
	r.say(client, tcp.RST, "")
	r.run(time.Second)
	r.setLink(false)
	r.run(20 * time.Second)
	r.setLink(true)
	r.run(time.Second)
	r.expect(t, server, "", true)
}

func TestASlowReaderGetsAWholeStreamWhoseSenderHasGivenUp(t *testing.T) {
	r := opened()
	r.window[server] = 0
	r.say(server, tcp.ACK, "")
	r.say(client, tcp.ACK|tcp.FIN, "hello")
	r.say(client, tcp.RST, "")
	for range 60 {
		r.run(time.Second)
		r.say(server, tcp.ACK, "")
	}
	r.window[server] = 100
	r.say(server, tcp.ACK, "")
	r.run(5 * ms)
	r.expect(t, server, "hello", false)
}

func TestAnACKLiesInAWindowThatHasShrunk(t *testing.T) {
	r := opened()
	r.say(client, tcp.ACK, "hello")
	r.run(3 * ms)
	r.window[server] = 0
	r.say(server, tcp.ACK, "reply")
	r.run(ms)
	want := r.acks[server]
	if _, _, last := r.heard(server); last.Seq != want || last.Ack != r.next[server] {
		t.Errorf("the ACK is at %d, want %d", last.Seq, want)
	}
}

func TestTheTimerIsSetWhileTheLinkIsFull(t *testing.T) {
	r := opened()
	near := r.sites[client]
	r.say(client, tcp.ACK, "one")
	r.run(12 * ms)
	r.say(client, tcp.ACK, "two")
	near.Step(r.now)
	near.link = linkPort{full: true}
	r.run(3 * time.Second)
	near.link.full = false
	r.heard(server)
	r.say(server, tcp.ACK, "")
	r.run(15 * time.Second)
	r.expect(t, server, "two", false)
}

func TestSegmentsShrinkForANarrowerLink(t *testing.T) {
	r := opened()
	r.say(client, tcp.ACK, string(make([]byte, 1460)))
	r.run(3 * ms)
	far := r.sites[server]
	long := far.lan.frames[0]
	far.lan.frames = nil
	icmp := append(append(bytes.Clone(long[:34]), 3, 4, 0, 0, 0, 0, 5, 0), long[14:42]...)
	icmp[16], icmp[17] = 0, 56
	icmp[23] = packet.ICMP
	r.offer(server, icmp)
	r.run(ms)
	if got := len(far.lan.frames[0]); got != packet.EthernetSize+1280 {
		t.Errorf("the frame has %d bytes", got)
	}
}

// FuzzSegments has the hosts, and a peer with the key, say anything. All memory must come back.
func FuzzSegments(f *testing.F) {
	f.Add([]byte{0, tcp.ACK, 0, 200, 1, tcp.ACK | tcp.FIN, 0, 9, 2, tcp.ACK | hole, 3, 50, 0, tcp.RST, 0, 0, 1, tcp.SYN, 9, 0})
	f.Fuzz(func(t *testing.T, script []byte) {
		r := opened()
		tag := r.sites[client].conns.At(1).tag
		r.offer(client, bytes.Clone(script))
		for ; len(script) >= 4; script = script[4:] {
			from, flags := int(script[0]&1), script[1]
			r.heard(from)
			r.next[from] += uint32(int8(script[2])) << (script[0] >> 4)
			payload := make([]byte, 5*int(script[3]))
			if script[0]&2 == 0 {
				r.say(from, flags, string(payload))
			} else {
				frame := r.frame(from, flags, nil, payload)
				binary.BigEndian.PutUint16(frame[50:], tag)
				r.sites[1-from].FromPeer(r.now, packet.Describe(frame))
			}
			r.run(time.Duration(script[0]&12) * 2 * ms)
		}
		for _, s := range r.sites {
			s.LeaveAll()
		}
		r.run(6 * time.Minute)
		for _, s := range r.sites {
			m := s.config.Memory
			if s.conns.Len() > 0 || s.Counters.HeldBytes != 0 || s.Counters.Connections != 0 || m.Spare() != m.Chunks() {
				t.Errorf("%d connections are left, and %d chunks are spare: %+v", s.conns.Len(), m.Spare(), s.Counters)
			}
		}
	})
}
