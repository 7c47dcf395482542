package live

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"refrain/internal/packet"
	"refrain/perf/internal/testbed"
)

// silence keeps the sites from sending anything of their own accord.
func (l lab) silence() {
	for _, site := range l.Sites {
		l.must(site.Sysctl("ipv6/conf/eth0/disable_ipv6", "1"))
	}
}

func TestAnIdlePeerHearsOfAPlannedStop(t *testing.T) {
	t.Parallel()
	l := behindNAT(t, 1)
	l.silence()
	time.Sleep(2 * time.Second) // for the start's own datagrams to end
	before := l.status(0).WAN.TxFrames
	time.Sleep(3 * time.Second)
	if sent := l.status(0).WAN.TxFrames - before; sent > 1 {
		t.Errorf("while idle it has sent %d datagrams", sent)
	}
	l.stop(1)
	if took := l.await("the other end is down", func() bool { return !l.status(0).Up }); took > 15*time.Second {
		t.Errorf("only its keepalive has shown that, after %v", took)
	}
}

// BenchmarkRateIdle watches a tunnel behind NAT for five minutes, by the router's counters. Then it reports
// the seconds from the next frame until traffic is back, after each of two faults in a quiet time.
func BenchmarkRateIdle(b *testing.B) {
	const month, watched = 31 * 24 * time.Hour, 5 * time.Minute
	l := behindNAT(b, 2, smallStores...)
	l.silence()
	l.awaitTraffic("the start")
	time.Sleep(150 * time.Second) // until the keys that those frames had are replaced
	l.firewall("forward", "counter", "iifname to1 ct state != established drop")
	before := l.wanBytes()
	time.Sleep(watched)
	var packets, bytes int
	_, counted, _ := strings.Cut(l.in(l.Router, "nft list ruleset"), "counter")
	_, err := fmt.Sscanf(counted, " packets %d bytes %d", &packets, &bytes)
	l.must(err)
	b.ReportMetric(1e-6*float64(bytes+packet.EthernetSize*packets)*float64(month/watched), "MB/month")
	b.ReportMetric(1e-6*float64(l.wanBytes()-before)*float64(month/watched), "with-ARP")

	back := func() float64 {
		time.Sleep(time.Second)
		return l.await("traffic", func() bool { return l.echoes(testbed.SiteAddress[1], 100) }).Seconds()
	}
	_ = l.Daemons[1].Stop(syscall.SIGKILL)
	l.start(1, "--peer", "")
	b.ReportMetric(back(), "s-after-restart")
	time.Sleep(12 * time.Second)
	l.all(l.Router, "ip addr add 10.2.0.9/24 dev to1", "nft flush ruleset")
	l.firewall("postrouting", "oifname to1 snat ip to 10.2.0.9")
	l.forgetMappings()
	b.ReportMetric(back(), "s-after-new-address")
	b.ReportMetric(0, "ns/op")
}

// BenchmarkRateStart starts both ends on 128 kbit/s and 1.2 s. It reports round trips from the first
// handshake message until both are up, and the seconds until a ping that is begun with them is answered.
func BenchmarkRateStart(b *testing.B) {
	var once sync.Once
	first := make(chan time.Time, 1)
	slow := testbed.Line{Rate: 128e3, Delay: 600 * time.Millisecond, Buffer: 20_000, Tap: func(_ int, frame []byte) {
		const udp = 17
		if len(frame) > 100 && slices.Equal(frame[12:14], []byte{8, 0}) && frame[23] == udp {
			once.Do(func() { first <- time.Now() })
		}
	}}
	l := newLab(b, testbed.Options{Line: &slow})
	for i, end := range l.Ends { // a real modem answers ARP itself
		port, err := l.Ends[1-i].LinkByName("wan")
		l.must(err)
		l.in(end, "ip neigh add "+testbed.EndAddress[1-i]+" dev wan lladdr "+port.Attrs().HardwareAddr.String())
	}
	start := time.Now()
	l.start(0)
	l.start(1)
	var pinging sync.WaitGroup
	var answered time.Duration
	pinging.Go(func() {
		l.await("a ping is answered", func() bool {
			_, err := l.Sites[0].Run("ping", "-c1", "-i0.5", "-w30", testbed.SiteAddress[1]) // which fails if ARP gives up
			return err == nil
		})
		answered = time.Since(start)
	})
	l.must(l.WaitUp(b.Context()))
	b.ReportMetric(float64(time.Since(<-first))/float64(2*slow.Delay), "trips-to-up")
	pinging.Wait()
	b.ReportMetric(answered.Seconds(), "s-to-ping")
	b.ReportMetric(0, "ns/op")
}
