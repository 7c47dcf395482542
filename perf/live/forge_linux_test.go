package live

import (
	"bytes"
	"net"
	"net/netip"
	"time"

	"refrain/internal/tcp"
	"refrain/perf/internal/testbed"
)

// A wiretap sees the segments that reach a site, and sends some in its name.
type wiretap struct {
	lab
	raw    *testbed.Raw
	buffer [1514]byte
}

func (l lab) tap(site int) *wiretap {
	raw, err := l.Sites[site].Raw("eth0", 200*time.Millisecond)
	l.must(err)
	l.Cleanup(raw.Close)
	return &wiretap{lab: l, raw: raw}
}

func (w *wiretap) Fits(int) bool  { return true }
func (w *wiretap) Buffer() []byte { return w.buffer[:] }
func (w *wiretap) Send(n int)     { w.must(w.raw.Send(w.buffer[:n])) }

// segments returns all that have come since the last call, and until there is a pause.
func (w *wiretap) segments() (all []*tcp.Segment) {
	for frame := w.raw.Receive(); frame != nil; frame = w.raw.Receive() {
		if s := new(tcp.Segment); s.Parse(bytes.Clone(frame)) {
			all = append(all, s)
		}
	}
	return all
}

func (w *wiretap) last() *tcp.Segment {
	all := w.segments()
	if len(all) == 0 {
		w.Fatal("no segment has come")
	}
	return all[len(all)-1]
}

// answer sends a segment on the connection of one that has come.
func (w *wiretap) answer(to *tcp.Segment, h tcp.Header, options []byte) {
	path := tcp.PathOf(to).Reversed()
	path.Send(w, h, options, nil)
}

// floodSYNs sends SYNs from site 0 to a port of an address at site 1 that nobody has.
func (l lab) floodSYNs(count int, port uint16) {
	w, link := l.tap(0), func(site int) net.HardwareAddr {
		link, err := l.Sites[site].LinkByName("eth0")
		l.must(err)
		return link.Attrs().HardwareAddr
	}
	frame := append(append(link(1), link(0)...), 8, 0, 0x45, 0, 0, 40, 0, 0, 0x40, 0, 64, 6, 0, 0)
	frame = append(append(frame, netip.MustParseAddr(testbed.SiteAddress[0]).AsSlice()...), 10, 0, 0, 99)
	frame = append(frame, 0, 0, byte(port>>8), byte(port), 0, 0, 0, 0, 0, 0, 0, 0, 0x50, 0, 0, 0, 0, 0, 0, 0)
	before := l.status(0).LAN.RxFrames
	for n := range count {
		frame[34], frame[35] = byte((n+1)>>8), byte(n+1)
		var s tcp.Segment
		s.Parse(frame)
		path := tcp.PathOf(&s)
		path.Send(w, tcp.Header{Seq: uint32(n), Flags: tcp.SYN, Window: 60000}, tcp.AppendOffer(nil, 1460, 7), nil)
		for n%200 == 199 && l.status(0).LAN.RxFrames+200 < before+uint64(n) { // or the port would drop them
			time.Sleep(time.Millisecond)
		}
	}
}
