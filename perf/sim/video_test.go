package sim

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"refrain/dataplane"
	"refrain/internal/packet"
	"refrain/perf/internal/pair"
	"refrain/perf/internal/traffic"
)

const (
	filmSeconds = 20
	videoPort   = 5004
)

// A screening is a film sent over a paced link, beside other flows.
type screening struct {
	traffic.Film
	bridge    bool
	ipv6      bool
	share     float64  // the link's rate, over what the film needs
	settings  []string // may set the rate instead
	others    []int    // their rates
	sameHosts bool     // as the film's, for all the others
	alter     func(payload []byte)
}

// A review is what arrived.
type review struct {
	pictures, decodable, damaged int
	keys, keysWhole              int
	packets, packetsInVain       int
	soundLost                    int
	longestWait                  time.Duration
	unchanged                    bool
	otherBytes                   []int
	stats                        dataplane.Stats
	videos                       []dataplane.Video
}

type timedFrame struct {
	at    time.Duration
	bytes []byte
}

// frames returns all that is sent, in order. A frame's number is in its source address.
func (s *screening) frames(reel *traffic.Reel) (frames []timedFrame, filmBytes int) {
	from, to := netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2")
	if s.ipv6 {
		from, to = netip.MustParseAddr("fd00::1"), netip.MustParseAddr("fd00::2")
	}
	add := func(at time.Duration, from netip.Addr, port int, payload []byte) int {
		envelope := packet.Envelope{From: netip.AddrPortFrom(from, 4000), To: netip.AddrPortFrom(to, uint16(port))}
		frame := append(make([]byte, envelope.Size()), payload...)
		envelope.Wrap(frame)
		var layout packet.Layout
		layout.Parse(frame)
		layout.SetChecksums(frame)
		frames = append(frames, timedFrame{at, frame})
		return len(frame) + 24
	}
	for _, send := range reel.Sends {
		if s.alter != nil {
			s.alter(send.Payload)
		}
		filmBytes += add(send.At, from, videoPort, send.Payload)
	}
	const otherSize = 1000
	random := rand.NewChaCha8([32]byte{1})
	gaps := rand.New(random)
	for i, rate := range s.others {
		if !s.sameHosts {
			from = from.Next().Next()
		}
		for at := time.Duration(0); at < filmSeconds*time.Second; at += time.Duration(gaps.ExpFloat64() * 8e9 * otherSize / float64(rate)) {
			payload := make([]byte, otherSize-66)
			_, _ = random.Read(payload)
			add(at, from, i, payload)
		}
	}
	slices.SortStableFunc(frames, func(a, b timedFrame) int { return cmp.Compare(a.at, b.at) })
	for i, frame := range frames {
		frame.bytes[6] = 6
		binary.BigEndian.PutUint32(frame.bytes[8:], uint32(i))
	}
	return frames, filmBytes
}

func (s screening) run(t testing.TB) (r review) {
	reel := s.Shoot(filmSeconds)
	frames, filmBytes := s.frames(reel)
	settings := dataplane.DefaultSettings()
	settings.StoreSize = 1 << 20
	settings.WANRate = int(s.share * float64(8*filmBytes/filmSeconds))
	if err := settings.Assign(s.settings...); err != nil {
		t.Fatal(err)
	}
	p := pair.New(settings, s.Seed)
	p.Bridges = s.bridge
	defer p.Close()
	if err := p.Connect(); err != nil {
		t.Fatal(err)
	}
	p.RunUntil(p.Now + time.Second)

	var payloads [][]byte
	start, last := p.Now, -1
	r.otherBytes, r.unchanged = make([]int, len(s.others)), true
	p.Sites[1].Receive = func(frame []byte) {
		var layout packet.Layout
		layout.Parse(frame)
		if _, port := layout.Ports(frame); port != videoPort {
			r.otherBytes[port] += len(frame)
			return
		}
		number := numberOf(frame)
		if number <= last || !layout.CanShorten(frame) || !layout.ChecksumIsRight(frame) || layout.End != len(frame) {
			t.Fatalf("%+v: frame %d is out of order or unsound", s, number)
		}
		last = number
		r.unchanged = r.unchanged && bytes.Equal(frame, frames[number].bytes)
		r.longestWait = max(r.longestWait, p.Now-start-frames[number].at)
		payloads = append(payloads, bytes.Clone(frame[layout.Payload:]))
	}
	for _, frame := range frames {
		p.RunUntil(start + frame.at)
		p.Send(0, frame.bytes)
	}
	p.RunUntil(p.Now + 3*time.Second)
	r.unchanged = r.unchanged && len(payloads) == len(reel.Sends)
	r.stats, r.videos = p.Sites[0].Stats(), p.Sites[0].Videos()
	if s.alter == nil {
		r.judge(reel, s.Film, payloads)
	}
	if lost := r.stats.LANIn.Frames - p.Sites[1].Stats().LANOut.Frames; lost != sum(r.stats.Drops[:]) {
		t.Errorf("%+v: %d frames are missing, and these are counted: %v", s, lost, r.stats.Drops)
	}
	return r
}

func sum(counts []uint64) (total uint64) {
	for _, n := range counts {
		total += n
	}
	return total
}

func (r *review) judge(reel *traffic.Reel, film traffic.Film, payloads [][]byte) {
	packets, sound := film.Count(reel, payloads)
	r.pictures, r.soundLost = len(reel.Pictures), reel.Sound-sound
	decodable := make([]bool, len(reel.Pictures))
	for n, p := range reel.Pictures {
		whole := packets[n] == p.Packets
		decodable[n] = whole && !slices.ContainsFunc(p.Needs, func(need int) bool { return !decodable[need] })
		r.packets += packets[n]
		if decodable[n] {
			r.decodable++
		} else if packets[n] > 0 {
			r.damaged++
			r.packetsInVain += packets[n]
		}
		if p.Kind == 'I' {
			r.keys++
		}
		if p.Kind == 'I' && whole {
			r.keysWhole++
		}
	}
}

// screenings returns every format, with the quirks of cameras and the kind of link varied by a seed.
func screenings(seed uint64) (all []screening) {
	random := rand.New(rand.NewPCG(seed, 2))
	toss := func() bool { return random.IntN(2) == 0 }
	for _, codec := range []string{"mpeg2", "h264", "h265"} {
		for _, container := range []string{"rtp", "ts", "ts-in-rtp"} {
			film := traffic.Film{Codec: codec, Container: container, Rate: 2e6, OpenGOP: toss(), MarksAll: toss(), Seed: seed}
			if container == "ts" {
				film.Datagram = pick(random, 1316, 1440, 188)
			}
			if codec != "mpeg2" || container != "rtp" {
				all = append(all, screening{Film: film, bridge: toss(), ipv6: toss()})
			}
		}
	}
	return all
}

func TestVideoLosesWhatHurtsLeast(t *testing.T) {
	for seed := range uint64(3) {
		for _, s := range screenings(seed) {
			for share, least := range map[float64]int{0.9: 70, 0.75: 50, 0.4: 10} {
				s.share = share
				r := s.run(t)
				longest := 500 * time.Millisecond
				if share < 0.5 { // a key picture then takes most of that alone, and its forecast may be a tenth out
					longest += 50 * time.Millisecond
				}
				if r.damaged > 0 || r.soundLost > 0 || r.longestWait > longest || 100*r.decodable < least*r.pictures {
					t.Errorf("%+v: of %d pictures, %d are decodable and %d damaged; %d packets of sound are lost; one waited %v",
						s, r.pictures, r.decodable, r.damaged, r.soundLost, r.longestWait)
				}
				if share > 0.5 && r.keysWhole < r.keys {
					t.Errorf("%+v: %d of %d I-pictures came", s, r.keysWhole, r.keys)
				}
				if len(r.videos) != 1 || r.videos[0].Codec != s.Codec || int(r.videos[0].PicturesDropped) != r.pictures-r.decodable {
					t.Errorf("%+v: %d pictures are lost, and the end says %+v", s, r.pictures-r.decodable, r.videos)
				}
			}
		}
	}
}

func TestVideoThatFitsIsUntouched(t *testing.T) {
	for _, s := range screenings(5) {
		s.share = 1.4
		if r := s.run(t); !r.unchanged {
			t.Errorf("%+v: %d of %d pictures came", s, r.decodable, r.pictures)
		}
	}
}

// At this rate, the queue's memory holds less than 500 ms.
func TestFastVideoLosesWholePicturesToo(t *testing.T) {
	s := screening{Film: traffic.Film{Codec: "h264", Container: "ts", Rate: 25e6}, bridge: true, share: 0.75}
	if r := s.run(t); r.damaged > 0 || r.soundLost > 0 || r.decodable < r.pictures/3 {
		t.Errorf("of %d pictures, %d are decodable and %d damaged; %v", r.pictures, r.decodable, r.damaged, r.stats.Drops)
	}
}

func TestWhatCannotOrMayNotBeReadIsQueuedAsAnyUDP(t *testing.T) {
	random := rand.NewChaCha8([32]byte{})
	film := traffic.Film{Codec: "h264", Container: "rtp", Rate: 2e6}
	for name, s := range map[string]screening{
		"SRTP":    {alter: func(payload []byte) { _, _ = random.Read(payload[12:]) }},
		"noise":   {alter: func(payload []byte) { _, _ = random.Read(payload) }},
		"a rule":  {settings: []string{fmt.Sprint("bypass-ports=", videoPort)}},
		"by name": {settings: []string{"discard=packet"}},
	} {
		s.Film = film
		s.bridge = true
		s.share = 0.75
		if r := s.run(t); len(r.videos) > 0 || r.stats.Drops[dataplane.QueueDelay] == 0 {
			t.Errorf("%s: %+v, %v", name, r.videos, r.stats.Drops)
		}
	}
}

func TestOtherUDPBetweenTheSameHostsDoesNotHarmVideo(t *testing.T) {
	s := experiment("gop", 3e6, 1)
	s.sameHosts = true
	if r := s.run(t); !r.unchanged {
		t.Errorf("%d of %d pictures came", r.decodable, r.pictures)
	}
}

func TestVideoGetsItsFairShareAndNoMore(t *testing.T) {
	s := screening{Film: traffic.Film{Codec: "h264", Container: "ts", Rate: 2e6}, bridge: true, settings: []string{"wan-rate=4.5mbit"}, others: []int{2e6, 2e6}}
	r := s.run(t)
	for _, bytes := range r.otherBytes {
		if rate := 8 * bytes / filmSeconds; rate < 1.4e6 || rate > 1.75e6 {
			t.Errorf("another flow got %d bit/s", rate)
		}
	}
	if r.damaged > 0 || r.decodable < r.pictures/3 || r.longestWait > 500*time.Millisecond {
		t.Errorf("of %d pictures, %d are decodable and %d damaged, and one waited %v", r.pictures, r.decodable, r.damaged, r.longestWait)
	}
}

// experiment is that of Bhattacharjee, Calvert and Zegura: 725 kbit/s of MPEG beside other
// traffic on a link of 2 Mbit/s. With one other flow the video is under its fair share.
func experiment(scheme string, otherRate, otherFlows int) screening {
	return screening{
		Film:     traffic.Film{Codec: "mpeg2", Container: "ts", Rate: 725e3, OpenGOP: true},
		bridge:   true,
		settings: []string{"wan-rate=2mbit", "discard=" + scheme},
		others:   slices.Repeat([]int{otherRate / otherFlows}, otherFlows),
	}
}

func TestEachSchemeDoesWhatItIsFor(t *testing.T) {
	gop := experiment("gop", 2e6, 3).run(t)
	priority := experiment("priority", 2e6, 3).run(t)
	plain := experiment("packet", 2e6, 3).run(t)
	if gop.packetsInVain > 0 || priority.packetsInVain == 0 || gop.decodable <= max(priority.decodable, plain.decodable) {
		t.Errorf("decodable: %d by gop, %d by priority and %d by packet", gop.decodable, priority.decodable, plain.decodable)
	}
	if priority.keysWhole < priority.keys*9/10 || plain.keysWhole > plain.keys/2 {
		t.Errorf("of %d I-pictures, %d came by priority and %d by packet", plain.keys, priority.keysWhole, plain.keysWhole)
	}
}

// BenchmarkDiscard runs on the simulated clock, so its figures are the same on any machine.
func BenchmarkDiscard(b *testing.B) {
	for _, flows := range []int{1, 3} {
		for _, kbit := range []int{1000, 1250, 1500, 2000} {
			for _, scheme := range []string{"packet", "priority", "gop"} {
				b.Run(fmt.Sprintf("%dkbit-in-%d-flows/%s", kbit, flows, scheme), func(b *testing.B) {
					r := experiment(scheme, 1000*kbit, flows).run(b)
					b.ReportMetric(100*float64(r.keysWhole)/float64(r.keys), "%I-pictures")
					b.ReportMetric(100*float64(r.packetsInVain)/float64(r.packets), "%bytes-in-vain")
					b.ReportMetric(100*float64(r.decodable)/float64(r.pictures), "%decodable")
					b.ReportMetric(0, "ns/op")
				})
			}
		}
	}
}
