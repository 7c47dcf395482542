package analyze

import (
	"bytes"
	byteorder "encoding/binary"
	"encoding/json"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"refrain/internal/packet"
	"refrain/perf/internal/capture"
	"refrain/perf/internal/traffic"
)

// A host is one end of a made-up conversation.
type host struct {
	mac     uint32
	address string // and port
}

// These share a subnet, as bridged sites do.
var (
	client      = host{1, "10.0.0.1:40000"}
	server      = host{2, "10.0.0.2:445"}
	otherClient = host{3, "10.0.0.3:40001"}
	otherServer = host{4, "10.0.0.4:873"}
)

// transfer returns the frames that carry data from one host to another.
func transfer(from, to host, data []byte) (frames [][]byte) {
	be := byteorder.BigEndian
	source := netip.MustParseAddrPort(from.address)
	destination := netip.MustParseAddrPort(to.address)
	var flow traffic.Flow
	for payload := range slices.Chunk(data, traffic.MSS) {
		frame := flow.Segment(nil, payload)
		be.PutUint32(frame[2:], to.mac)
		be.PutUint32(frame[8:], from.mac)
		copy(frame[26:], source.Addr().AsSlice())
		copy(frame[30:], destination.Addr().AsSlice())
		be.PutUint16(frame[34:], source.Port())
		be.PutUint16(frame[36:], destination.Port())
		var layout packet.Layout
		layout.Parse(frame)
		layout.SetChecksums(frame)
		frames = append(frames, frame)
	}
	return frames
}

// downAndUp is a file of new bytes that comes down and goes back up.
func downAndUp(client, server host) [][]byte {
	file := noise(512 << 10)
	return slices.Concat(transfer(server, client, file), transfer(client, server, file))
}

func pcapOf(link layers.LinkType, packets [][]byte) []byte {
	var out bytes.Buffer
	w := pcapgo.NewWriter(&out)
	_ = w.WriteFileHeader(1<<16, link)
	for i, data := range packets {
		at := time.Unix(1e9, 0).Add(time.Duration(i) * 12 * time.Microsecond) // 1 Gbit/s, as files are sent
		_ = w.WritePacket(gopacket.CaptureInfo{Timestamp: at, CaptureLength: len(data), Length: len(data)}, data)
	}
	return out.Bytes()
}

func networksOf(prefixes ...string) (n networks) {
	for _, prefix := range prefixes {
		n = append(n, netip.MustParsePrefix(prefix))
	}
	return n
}

func analyzeFrames(t *testing.T, frames [][]byte, inside ...string) *Report {
	t.Helper()
	o := piped(pcapOf(layers.LinkTypeEthernet, frames))
	o.Inside = networksOf(inside...)
	return run(t, o)
}

// split returns each frame's site, and what would be reported of the sides.
func split(frames []capture.Frame, inside ...string) (sites []int, _ *Report) {
	s := newSplitter(networksOf(inside...), func(site int, _ capture.Frame) { sites = append(sites, site) })
	for _, frame := range frames {
		s.add(frame)
	}
	var r Report
	s.finish().report(&r, len(inside) > 0)
	return sites, &r
}

// say returns one captured frame with so many bytes of payload.
func say(from, to host, size int) capture.Frame {
	return capture.Frame{Data: transfer(from, to, make([]byte, size))[0], HasMACs: true}
}

// checkWarning fails unless the only warning holds the phrase or, for an empty phrase, there is none.
func checkWarning(t *testing.T, r *Report, phrase string) {
	t.Helper()
	if len(r.Warnings) != min(len(phrase), 1) || !strings.Contains(strings.Join(r.Warnings, ""), phrase) {
		t.Errorf("the warnings are %q, want %q", r.Warnings, phrase)
	}
}

// checkGoesBack wants all that is saved to be of the other direction, which the paper's method does not look at.
func checkGoesBack(t *testing.T, r *Report, sidesBy string) {
	t.Helper()
	saves := r.WireSavedPercent > 45
	if saves == (r.Model == "paper") || r.SentBackBytes != r.MatchedBytes || r.Stores != 2 || len(r.ByDirection) != 2 || r.SidesBy != sidesBy {
		t.Errorf("saved %.1f%% with %d stores, sides by %s: %+v", r.WireSavedPercent, r.Stores, r.SidesBy, r.ByDirection)
	}
}

func TestAFileThatGoesBackUpIsFoundInTheOtherStore(t *testing.T) {
	var bare [][]byte
	for _, frame := range downAndUp(client, server) {
		bare = append(bare, frame[packet.EthernetSize:])
	}
	madeUp := downAndUp(client, server)
	for _, frame := range madeUp {
		copy(frame, madeUp[0][:12])
	}
	loopback := downAndUp(host{0, "127.0.0.1:40000"}, host{0, "127.0.0.1:445"})
	for name, c := range map[string]struct {
		link    layers.LinkType
		packets [][]byte
		sidesBy string
	}{
		"Ethernet":     {layers.LinkTypeEthernet, downAndUp(client, server), "mac"},
		"raw IP":       {layers.LinkTypeRaw, bare, "ip"},
		"made-up MACs": {layers.LinkTypeEthernet, madeUp, "ip"},
		"loopback":     {layers.LinkTypeEthernet, loopback, "ip"},
	} {
		t.Run(name, func(t *testing.T) {
			for _, paper := range []bool{false, true} {
				o := piped(pcapOf(c.link, c.packets))
				o.Paper = paper
				r := run(t, o)
				checkGoesBack(t, r, c.sidesBy)
				checkWarning(t, r, "")
			}
		})
	}
}

func TestAFileThatComesDownTwiceSavesHalf(t *testing.T) {
	file := noise(512 << 10)
	r := analyzeFrames(t, slices.Concat(transfer(server, client, file), transfer(server, otherClient, file)))
	if r.WireSavedPercent < 45 || len(r.ByDirection) != 1 {
		t.Errorf("saved %.1f%%: %+v", r.WireSavedPercent, r.ByDirection)
	}
	checkWarning(t, r, "")
}

func TestInsideMustSeparateTheSides(t *testing.T) {
	for inside, want := range map[string]struct{ sidesBy, warning string }{
		"10.0.0.1/32":    {"inside", ""},
		"10.0.0.0/24":    {"mac", "--inside covers both ends"},
		"192.168.0.0/16": {"mac", "--inside covers neither end"},
		"2001:db8::/32":  {"mac", "--inside covers neither end"},
	} {
		t.Run(inside, func(t *testing.T) {
			r := analyzeFrames(t, downAndUp(client, server), inside)
			checkGoesBack(t, r, want.sidesBy)
			checkWarning(t, r, want.warning)
		})
	}
}

func TestEveryReportSaysHowTheSidesWereFound(t *testing.T) {
	r := analyzeFrames(t, downAndUp(client, server), "10.0.0.0/24")
	var text, page strings.Builder
	data, err := json.Marshal(r)
	if err != nil || r.WriteText(&text) != nil || r.WriteHTML(&page) != nil {
		t.Fatal("cannot write the report:", err)
	}
	const note = "which MAC addresses talk to each other: A has 02:00:00:00:00:02, and B has 02:00:00:00:00:01"
	for report, want := range map[string]string{
		text.String(): note,
		page.String(): note,
		string(data):  `"sides_by":"mac","side_stations":["02:00:00:00:00:02","02:00:00:00:00:01"]`,
	} {
		if !strings.Contains(report, want) || !strings.Contains(report, "covers both ends") {
			t.Errorf("%q or the warning is missing from %s", want, report)
		}
	}
}

func TestAOneWayCaptureSavesWhatItsFileDoes(t *testing.T) {
	content := bytes.Repeat(noise(256<<10), 3)
	file := run(t, piped(content))
	captured := analyzeFrames(t, transfer(server, client, content))
	if file.SidesBy != "none" || file.Stores != 1 || math.Abs(file.WireSavedPercent-captured.WireSavedPercent) > 0.5 {
		t.Errorf("the file saves %.1f%% with sides by %s, and the capture %.1f%%", file.WireSavedPercent, file.SidesBy, captured.WireSavedPercent)
	}
	checkWarning(t, file, "")
}

func TestSides(t *testing.T) {
	via := func(frame capture.Frame, direction capture.Direction) capture.Frame {
		frame.HasMACs = false
		frame.Direction = direction
		return frame
	}
	broadcast := say(client, server, 500)
	copy(broadcast.Data, "\xff\xff\xff\xff\xff\xff")
	notIP := func(from, to host) capture.Frame {
		frame := say(from, to, 100)
		copy(frame.Data[12:], "\x88\xa2")
		return frame
	}
	for name, c := range map[string]struct {
		frames  []capture.Frame
		inside  []string
		want    []int
		warning string
	}{
		"a chain of stations": {
			frames: []capture.Frame{say(server, client, 900), say(otherServer, otherClient, 800), say(otherClient, server, 700)},
			want:   []int{0, 0, 1},
		},
		"a broadcast goes from its sender's side": {
			frames: []capture.Frame{broadcast, say(server, client, 900)},
			want:   []int{1, 0},
		},
		"routers that receive at a virtual MAC": {
			frames: []capture.Frame{say(server, client, 900), say(host{8, client.address}, host{9, server.address}, 800)},
			want:   []int{0, 1},
		},
		"groups are turned by their subnets": {
			frames: []capture.Frame{
				say(host{1, "10.1.1.1:80"}, host{2, "10.1.2.1:4000"}, 900),
				say(host{3, "10.1.2.2:80"}, host{4, "10.1.1.2:4000"}, 800),
			},
			want: []int{0, 1},
		},
		"groups are turned by the recorded direction": {
			frames: []capture.Frame{via(say(server, client, 900), capture.Inbound), via(say(otherServer, otherClient, 800), capture.Outbound)},
			want:   []int{0, 1},
		},
		"for want of evidence, servers share a side": {
			frames:  []capture.Frame{say(server, client, 900), say(otherClient, otherServer, 800)},
			want:    []int{0, 1},
			warning: "their sides are a guess",
		},
		"--inside settles a guess": {
			frames: []capture.Frame{say(server, client, 900), say(otherClient, otherServer, 800)},
			inside: []string{"10.0.0.2/31"},
			want:   []int{0, 0},
		},
		"an odd cycle is broken at its lightest": {
			frames:  []capture.Frame{say(otherClient, client, 200), say(server, client, 900), say(server, otherClient, 800)},
			want:    []int{1, 0, 0},
			warning: "between stations on one side",
		},
		"a doubt about few bytes is no warning": {
			frames: append(slices.Repeat([]capture.Frame{say(server, client, 1400), say(server, otherClient, 1400)}, 2), say(otherClient, client, 1)),
			want:   []int{0, 0, 0, 0, 1},
		},
		"--inside covers both ends of some": {
			frames:  []capture.Frame{say(host{2, "203.0.113.1:443"}, client, 900), say(otherServer, client, 300), say(client, otherServer, 300)},
			inside:  []string{"10.0.0.0/24"},
			want:    []int{1, 1, 0},
			warning: "have both ends in --inside",
		},
		"--inside places what is not IP by its sender": {
			frames: []capture.Frame{say(server, client, 900), notIP(server, client), notIP(client, server)},
			inside: []string{"10.0.0.1/32"},
			want:   []int{1, 1, 0},
		},
		"--inside without any IP": {
			frames:  []capture.Frame{notIP(server, client), notIP(client, server)},
			inside:  []string{"10.0.0.1/32"},
			want:    []int{0, 1},
			warning: "covers neither end",
		},
		"no addresses at all": {
			frames:  []capture.Frame{via(notIP(server, client), capture.Unknown)},
			want:    []int{0},
			warning: "no known side",
		},
	} {
		t.Run(name, func(t *testing.T) {
			got, r := split(c.frames, c.inside...)
			if !slices.Equal(got, c.want) {
				t.Errorf("the sites are %v, want %v", got, c.want)
			}
			checkWarning(t, r, c.warning)
		})
	}
}

func TestAStationKeepsItsSideBetweenBatches(t *testing.T) {
	down := slices.Repeat([]capture.Frame{say(server, client, 1)}, maxBatchFrames)
	up := slices.Repeat([]capture.Frame{say(client, server, 100)}, maxBatchFrames)
	sites, r := split(slices.Concat(down, up))
	if slices.Contains(sites[:len(down)], 1) || slices.Contains(sites[len(down):], 0) {
		t.Error("a station changed sides when the other became the busier")
	}
	checkWarning(t, r, "")
}

func TestAStationThatChangesSidesIsWarnedOf(t *testing.T) {
	// The subnets suggest that a and c share a side, until they talk to each other.
	a, b := host{1, "10.1.1.1:80"}, host{2, "10.1.2.1:4000"}
	c, d := host{3, "10.1.1.2:80"}, host{4, "10.1.2.2:4000"}
	frames := slices.Repeat([]capture.Frame{say(a, b, 20), say(c, d, 10)}, maxBatchFrames/2)
	sites, r := split(append(frames, say(a, c, 1), say(c, a, 1)))
	if got := sites[len(frames)-2:]; !slices.Equal(got, []int{0, 0, 0, 1}) {
		t.Errorf("the last sites are %v", got)
	}
	checkWarning(t, r, "went from the wrong side")
}

func TestAFloodOfStationsLeavesTheHeavyOnesPlaced(t *testing.T) {
	const flood = 3 * maxConversations
	var sites []int
	s := newSplitter(nil, func(site int, _ capture.Frame) { sites = append(sites, site) })
	s.add(say(server, client, 1400))
	s.add(say(client, server, 1000))
	stray := say(otherClient, otherServer, 1)
	for i := range uint32(flood) {
		byteorder.BigEndian.PutUint32(stray.Data[8:], 100+i)
		s.add(stray)
	}
	s.add(say(server, client, 1))
	s.add(say(client, server, 1))
	found := s.finish()
	if held := max(len(s.graph.conversations), len(s.graph.byEnds), len(s.macs), len(s.places)/2); held > maxConversations {
		t.Errorf("%d conversations are held", held)
	}
	first := sites[:2]
	last := sites[len(sites)-2:]
	if first[0] == first[1] || !slices.Equal(first, last) || found.unplaced == 0 {
		t.Errorf("the sites were %v and then %v, and %d bytes are unplaced", first, last, found.unplaced)
	}
}

func FuzzSplitter(f *testing.F) {
	const frameSize = traffic.HeaderSize + 1
	f.Add(slices.Concat(say(server, client, 1).Data, say(client, otherClient, 1).Data, say(otherClient, server, 1).Data), uint8(1))
	f.Add(slices.Concat(say(server, client, 1).Data, say(otherClient, otherServer, 1).Data, []byte{1}), uint8(14))
	f.Fuzz(func(t *testing.T, input []byte, mode uint8) {
		var output []byte
		inside := networksOf("10.0.0.0/31")[:mode>>1&1]
		s := newSplitter(inside, func(site int, frame capture.Frame) {
			if site != 0 && site != 1 {
				t.Fatal("site", site)
			}
			output = append(output, frame.Data...)
		})
		s.data = []byte{} // a whole batch for each input would slow the fuzzer
		for data := range slices.Chunk(input, frameSize) {
			s.add(capture.Frame{Data: data, HasMACs: mode&1 != 0, Direction: capture.Direction(data[0] % 3)})
			if data[len(data)-1]&mode&4 != 0 {
				s.flush()
			}
		}
		var r Report
		s.finish().report(&r, len(inside) > 0)
		if !bytes.Equal(output, input) || r.sidesNote() == "" {
			t.Errorf("%x came out as %x", input, output)
		}
	})
}
