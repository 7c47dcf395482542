package live

import (
	"bytes"
	"encoding/binary"
	"io"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"refrain/internal/tcp"
	"refrain/perf/internal/testbed"
)

// These tests have the kernel's TCP meet an accelerating end in ways that a plain wire would carry.

func acceleratedOver(t testing.TB, line testbed.Line, more ...string) lab {
	l := overLine(t, line, append(accelerating(line, "on"), more...)...)
	l.pingAcross("1") // which waits for ARP
	return l
}

// exchanges sends some words each way.
func (c call) exchanges() {
	c.Helper()
	for _, pair := range [][2]*net.TCPConn{{c.near, c.far}, {c.far, c.near}} {
		said, heard := []byte("still there?"), make([]byte, 12)
		c.must(pair[1].SetDeadline(time.Now().Add(30 * time.Second)))
		c.must(pair[0].SetDeadline(time.Now().Add(30 * time.Second)))
		_, err := pair[0].Write(said)
		c.must(err)
		if _, err := io.ReadFull(pair[1], heard); err != nil || !bytes.Equal(heard, said) {
			c.Fatalf("%q came: %v", heard, err)
		}
	}
}

func (l lab) counter(site int, name string) int {
	found := regexp.MustCompile(name + `\s+(\d+)`).FindStringSubmatch(l.in(l.Sites[site], "nstat -asz "+name))
	if found == nil {
		l.Fatal("the kernel has no counter ", name)
	}
	n, _ := strconv.Atoi(found[1])
	return n
}

func TestStraySegmentsChangeNothing(t *testing.T) {
	t.Parallel()
	l := acceleratedOver(t, quickLine)
	for name, stray := range map[string]func(w *wiretap, last *tcp.Segment){
		"a stale FIN": func(w *wiretap, last *tcp.Segment) {
			o := last.ReadOptions()
			w.answer(last, tcp.Header{Seq: last.Ack + 5, Ack: last.End(), Flags: tcp.FIN | tcp.ACK, Window: 500}, tcp.AppendTime(nil, o.Echo-100_000, o.Time))
		},
		"a SYN": func(w *wiretap, last *tcp.Segment) {
			w.answer(last, tcp.Header{Seq: last.Ack - 1<<30, Flags: tcp.SYN, Window: 500}, nil)
		},
	} {
		t.Run(name, func(t *testing.T) {
			l := lab{t, l.Bed}
			for site := range l.Sites {
				w, c := l.tap(site), l.call()
				c.exchanges()
				stray(w, w.last())
				w.segments()
				c.exchanges()
				c.carries(c.near, c.far, noise(1, 100_000))
				c.carries(c.far, c.near, noise(2, 100_000))
			}
		})
	}
}

// A server that uses SYN cookies may answer a repeated SYN with another number.
func TestASecondSYNACKResetsNothing(t *testing.T) {
	t.Parallel()
	l := acceleratedOver(t, testbed.Line{Delay: 400 * time.Millisecond, Rate: 10e6})
	w := l.tap(1)
	go func() {
		for s := new(tcp.Segment); t.Context().Err() == nil; {
			if frame := w.raw.Receive(); frame != nil && s.Parse(frame) && s.Flags == tcp.SYN {
				time.Sleep(100 * time.Millisecond) // the kernel's own goes first
				w.answer(s, tcp.Header{Seq: 777_777, Ack: s.Seq + 1, Flags: tcp.SYN | tcp.ACK, Window: 500}, nil)
				return
			}
		}
	}()
	l.call().exchanges()
}

func TestASenderWaitsForAReaderThatPauses(t *testing.T) {
	t.Parallel()
	l := acceleratedOver(t, quickLine)
	l.must(l.Sites[0].Sysctl("ipv4/tcp_retries2", "4")) // 6 s in place of 15 minutes
	l.must(l.Sites[1].Sysctl("ipv4/tcp_rmem", "4096 16384 16384"))
	c, data := l.call(), noise(1, 200_000)
	_, err := c.near.Write(data)
	l.must(err)
	l.await("the end has all", func() bool { return l.accelerated(0).TakenBytes == uint64(len(data)) })
	l.must(c.near.CloseWrite())
	time.Sleep(10 * time.Second)
	if got, err := io.ReadAll(c.far); err != nil || !bytes.Equal(got, data) {
		t.Fatalf("%d bytes came: %v", len(got), err)
	}
	l.carries(c.far, c.near, []byte("thanks"))
}

func TestASleepingHostGetsItsBytes(t *testing.T) {
	t.Parallel()
	asleep := new(atomic.Bool)
	l := newLab(t, testbed.Options{Line: &quickLine, SiteLines: [2]*testbed.Line{1: {Rate: 1e9, Cut: asleep}}})
	l.connect(accelerating(quickLine, "on")...)
	c, data := l.call(), noise(1, 300_000)
	c.exchanges()
	l.must(c.far.SetKeepAlive(false)) // a host that sleeps runs no timers
	asleep.Store(true)
	time.AfterFunc(time.Duration(rounds(3, 150))*time.Second, func() { asleep.Store(false) })
	deadline := time.Now().Add(5 * time.Minute)
	_, _ = c.near.SetDeadline(deadline), c.far.SetDeadline(deadline)
	l.carries(c.near, c.far, data)
}

func TestAnUploadFollowsANewMAC(t *testing.T) {
	t.Parallel()
	l := acceleratedOver(t, quickLine)
	c := l.call()
	c.exchanges()
	l.must(l.Sites[0].Sysctl("ipv4/conf/eth0/arp_notify", "1"))
	l.in(l.Sites[0], "ip link set eth0 address 02:00:00:00:00:99")
	l.must(c.far.SetDeadline(time.Now().Add(15 * time.Second)))
	l.carries(c.near, c.far, noise(1, 4<<20))
}

func TestTheFlowLabelIsKept(t *testing.T) {
	t.Parallel()
	l := acceleratedOver(t, quickLine)
	w := l.tap(1)
	l.crossesTo(testbed.SiteAddress6[1])
	labels := map[uint32]int{}
	for _, s := range w.segments() {
		labels[binary.BigEndian.Uint32(s.Frame[14:])&0xfffff]++
	}
	if len(labels) == 0 || labels[0] > 0 || l.accelerated(1).FedBytes == 0 {
		t.Errorf("the segments have these labels: %v", labels)
	}
}

func TestCongestionMarksAreHeeded(t *testing.T) {
	t.Parallel()
	l := acceleratedOver(t, quickLine)
	l.must(l.Sites[0].Sysctl("ipv4/tcp_ecn", "1"))
	for site, hook := range []string{"postrouting", "prerouting"} {
		l.all(l.Sites[site], "nft add table ip marks", "nft add chain ip marks some { type filter hook "+hook+" priority 0 ; }",
			"nft add rule ip marks some ip ecn ect0 numgen inc mod 20 0 ip ecn set ce")
	}
	w := l.tap(1)
	l.send(0, noise(1, 2<<20))
	slowed := slices.ContainsFunc(w.segments(), func(s *tcp.Segment) bool { return s.Has(tcp.CWR) && !s.Has(tcp.SYN) })
	if heard := l.counter(0, "TcpExtTCPDeliveredCE"); heard == 0 || !slowed || l.accelerated(1).FedBytes == 0 {
		t.Errorf("the sender has heard of %d marks, and the receiver's end has slowed down: %v", heard, slowed)
	}
}

func TestAPortCanBeDeduplicatedAndNotAccelerated(t *testing.T) {
	t.Parallel()
	l := connected(t, append(accelerating(quickLine, "on"), "--set", "accelerate-bypass-ports=1024-65535")...)
	l.repeatIsCheap(0, 0.15)
	if text, _, _ := l.cli(0, "flows"); l.accelerated(0).Accelerated > 0 || !strings.Contains(text, "not accelerated: rule") {
		t.Errorf("flows says:\n%s", text)
	}
	l.set(0, "accelerate-bypass-ports=22")
	l.set(1, "accelerate-bypass-ports=22")
	l.send(0, noise(1, 1000))
	if a := l.accelerated(0); a.Accelerated != 1 {
		t.Errorf("on another port: %+v", a)
	}
}

// TestAFarHostGetsEachByteOnce counts in place of timing: a sender whose timer is too short resends all.
func TestAFarHostGetsEachByteOnce(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		sack  string
		delay time.Duration
	}{{"1", 150 * time.Millisecond}, {"0", 15 * time.Millisecond}} {
		var sent atomic.Int64
		far := testbed.Line{Delay: c.delay, Rate: 1e9, Tap: func(port int, frame []byte) { sent.Add(int64(port * len(frame))) }}
		l := newLab(t, testbed.Options{Line: &quickLine, SiteLines: [2]*testbed.Line{1: &far}})
		l.connect(accelerating(quickLine, "on")...)
		l.must(l.Sites[1].Sysctl("ipv4/tcp_sack", c.sack))
		const size = 700_000
		_, took := l.send(0, noise(1, size))
		trips := took / (2 * c.delay)
		if sent.Load() > size*11/10 || l.accelerated(1).FedBytes == 0 {
			t.Errorf("with tcp_sack=%s, %d bytes were sent for %d, in %d round trips", c.sack, sent.Load(), size, trips)
		}
	}
}

// stall opens connections whose senders write without end, and whose readers at site 0 never read.
func (l lab) stall(count int) {
	listener := l.listen(1)
	go func() {
		for seed := uint64(0); ; seed++ {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			l.Cleanup(func() { _ = conn.Close() })
			go func() {
				for err, n := error(nil), uint64(0); err == nil && n < 1000; n++ {
					_, err = conn.Write(noise(seed<<32|n, 64<<10))
				}
			}()
		}
	}()
	dialled := make(chan error)
	for range count {
		go func() {
			dialled <- l.Sites[0].Do(func() error {
				conn, err := net.DialTimeout("tcp", listener.Addr().String(), time.Minute)
				if err == nil {
					l.Cleanup(func() { _ = conn.Close() })
				}
				return err
			})
		}()
	}
	for range count {
		l.must(<-dialled)
	}
}

func (l lab) listen(site int) (listener net.Listener) {
	l.must(l.Sites[site].Do(func() (err error) {
		config := net.ListenConfig{}
		config.SetMultipathTCP(false)
		listener, err = config.Listen(l.Context(), "tcp", testbed.SiteAddress[site]+":0")
		return err
	}))
	l.Cleanup(func() { _ = listener.Close() })
	return listener
}

func TestLittleCrossesForReadersThatDoNotRead(t *testing.T) {
	t.Parallel()
	l := acceleratedOver(t, testbed.Line{Delay: 10 * time.Millisecond, Rate: 50e6})
	l.stall(40)
	l.await("the readers' buffers are full", func() bool { return l.accelerated(0).FedBytes > 40*30_000 })
	for before := uint64(0); before != l.accelerated(0).FedBytes; time.Sleep(time.Second) {
		before = l.accelerated(0).FedBytes
	}
	if a := l.accelerated(0); a.HeldBytes > int(a.FedBytes) {
		t.Errorf("more has been fetched ahead than the readers have taken: %+v", a)
	}
}

func TestDeadHandshakesGiveWay(t *testing.T) {
	line := testbed.Line{Rate: 1e9}
	w := serveWeb(newLab(t, testbed.Options{}))
	w.start(0, slices.Concat(accelerating(line, "on"), cacheAt(w.dir), asRouter, []string{"--set", "cache-ports=80"})...)
	w.start(1, append(accelerating(line, "on"), "--set", "label-ports=81")...)
	w.must(w.WaitUp(t.Context()))
	w.alsoServe(":81")
	idle := w.call()
	idle.exchanges()
	w.floodSYNs(40_000, 80)
	w.floodSYNs(5000, 81)

	client, before := w.client(true), w.status(0)
	w.get(client, "/300000/cached")
	for range 2 {
		_, _, err := w.try(client, "http://"+testbed.SiteAddress[1]+":81/300000/labelled")
		w.must(err)
	}
	idle.exchanges()
	if s := w.status(0); s.Cache.Stored == 0 || s.Acceleration.Accelerated == before.Acceleration.Accelerated || s.Labels.ServedBytes == 0 {
		t.Errorf("%+v\n%+v\n%+v", s.Cache, s.Acceleration, s.Labels)
	}
}

func TestIdleConnectionsGiveWayAndGoOn(t *testing.T) {
	t.Parallel()
	l := acceleratedOver(t, testbed.Line{Rate: 1e9}, "--set", "accelerate-memory=1MiB")
	var calls []call
	for l.accelerated(0).NoRoom+l.accelerated(1).NoRoom+l.accelerated(1).HandedBack == 0 {
		calls = append(calls, l.call())
		calls[len(calls)-1].exchanges()
	}
	before := l.accelerated(0).Accelerated
	l.await("a new one is accelerated", func() bool {
		calls = append(calls, l.call())
		return l.accelerated(0).Accelerated > before
	})
	for _, c := range calls {
		c.exchanges()
	}
}
