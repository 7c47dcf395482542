package live

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"refrain/perf/internal/testbed"
)

func (l lab) restart(end int, signal syscall.Signal) {
	_ = l.Daemons[end].Stop(signal) // being killed is its result
	l.start(end)
	l.must(l.WaitUp(l.Context()))
}

func TestRandomLossDoesNotSpread(t *testing.T) {
	t.Parallel()
	l := connected(t, pacedTo("unlimited")...)
	l.firewall("forward", "numgen random mod 1000 < 20 drop")
	const count = 20000
	lost := l.sendRaw(l.Sites[0], count)
	t.Logf("%.2f%% of the frames were lost", 100*float64(lost)/count)
	if lost == 0 || lost > count*45/1000 {
		t.Error("want some, and at most 4.5%")
	}
	l.repeatIsCheap(0, 0.2)
}

// faults each leave the tunnel to recover by itself.
var faults = []struct {
	name  string
	cause func(lab)
}{
	{"kill-near", func(l lab) { _ = l.Daemons[0].Stop(syscall.SIGKILL); l.start(0) }},
	{"kill-far", func(l lab) { _ = l.Daemons[1].Stop(syscall.SIGKILL); l.start(1) }},
	{"freeze", func(l lab) {
		l.must(l.Daemons[1].Process.Signal(syscall.SIGSTOP))
		l.knockFor(2 * time.Second)
		l.must(l.Daemons[1].Process.Signal(syscall.SIGCONT))
	}},
	{"lan-down", func(l lab) { l.flap(l.Ends[1], "lan") }},
	{"lan-carrier", func(l lab) { l.flap(l.Sites[1], "eth0") }},
	{"wan-carrier", func(l lab) { l.flap(l.Router, "to0") }},
	{"wan-down", func(l lab) {
		l.flap(l.Ends[0], "wan")
		l.in(l.Ends[0], "ip route add default via 10.1.0.1")
	}},
}

// knockFor keeps frames coming from site 0.
func (l lab) knockFor(d time.Duration) {
	raw, err := l.Sites[0].Raw("eth0", 0)
	l.must(err)
	defer raw.Close()
	for i, start := 0, time.Now(); time.Since(start) < d; i++ {
		_ = raw.Send(l.rawFrame(i)) // the link may be down
		time.Sleep(time.Millisecond)
	}
}

func (l lab) flap(n *testbed.Namespace, name string) {
	l.in(n, "ip link set dev "+name+" down")
	l.knockFor(time.Second)
	l.in(n, "ip link set dev "+name+" up")
}

func TestTrafficComesBackAfterEveryFault(t *testing.T) {
	t.Parallel()
	l := connected(t)
	for _, fault := range faults {
		fault.cause(l)
		l.awaitTraffic(fault.name)
		l.repeatIsCheap(0, 0.15)
	}
}

// BenchmarkRecovery reports the seconds until a datagram crosses both ways after each fault.
func BenchmarkRecovery(b *testing.B) {
	echoes := func(l lab) float64 {
		return l.await("traffic", func() bool { return l.echoes(testbed.SiteAddress[1], 100) }).Seconds()
	}
	l := connected(b)
	for _, fault := range faults {
		fault.cause(l)
		b.ReportMetric(echoes(l), fault.name)
	}
	l = behindNAT(b, 2)
	l.forgetMappings()
	b.ReportMetric(echoes(l), "nat-forgets")
	b.ReportMetric(0, "ns/op")
}

// usage returns an end's resident KiB, descriptors and processor ticks.
func (l lab) usage(end int) (resident, files, ticks int) {
	process := fmt.Sprint("/proc/", l.Daemons[end].Process.Pid)
	stat, err := os.ReadFile(process + "/stat")
	l.must(err)
	var user, system, pages int
	fields := strings.Fields(string(stat))
	_, err = fmt.Sscan(fields[13]+" "+fields[14]+" "+fields[23], &user, &system, &pages)
	l.must(err)
	open, _ := os.ReadDir(process + "/fd")
	return pages * os.Getpagesize() >> 10, len(open), user + system
}

func TestRestartsLeakNothing(t *testing.T) {
	t.Parallel()
	l := connected(t)
	var resident, files int
	for i := range rounds(8, 100) {
		l.restart(0, syscall.SIGKILL)
		l.await("traffic", func() bool { return l.echoes(testbed.SiteAddress[1], 1000) })
		if i == 1 {
			resident, files, _ = l.usage(1)
		}
	}
	after, filesAfter, _ := l.usage(1)
	t.Logf("the survivor went from %d KiB and %d files to %d and %d", resident, files, after, filesAfter)
	if after > resident+16<<10 || filesAfter > files+2 {
		t.Error("it leaks")
	}
}

func TestARemovedInterfaceEndsInAClearMessage(t *testing.T) {
	t.Parallel()
	for change, want := range map[string]string{"ip link del lan": "lan has been removed", "ip link del wan": "wan has been removed"} {
		l := connected(t)
		l.in(l.Ends[0], change)
		if err := l.Daemons[0].Stop(0); err == nil || !strings.Contains(l.Daemons[0].Log(), want) {
			t.Errorf("after %s: %v\n%s", change, err, l.Daemons[0].Log())
		}
	}
}

func TestSIGTERMSendsWhatHasBeenReceived(t *testing.T) {
	t.Parallel()
	l := connected(t, "--set", "flush-delay=1s", "--set", "wan-rate=1mbit")
	raw, err := l.Sites[0].Raw("eth0", 0)
	l.must(err)
	defer raw.Close()
	for i := range 5 {
		l.must(raw.Send(l.rawFrame(i)))
	}
	l.await("they are received", func() bool { return l.status(0).LAN.RxBytes > 7000 })
	received := l.status(0).LAN.RxFrames
	received -= l.status(0).Drops["peer-down"]
	l.must(l.Daemons[0].Stop(syscall.SIGTERM))
	l.eventually("all have crossed", func() bool { return l.status(1).LAN.TxFrames >= received })
}

func TestStrangersChangeNothing(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{})
	tap, err := l.Router.Raw("to0", 20*time.Millisecond)
	l.must(err)
	defer tap.Close()
	l.connect("--metrics", "127.0.0.1:9464")
	data := noise(5, 1<<20)
	l.send(0, data)
	var recorded [][]byte
	for frame := tap.Receive(); frame != nil && len(recorded) < 100; frame = tap.Receive() {
		if frame[12] == 8 && frame[13] == 0 && frame[23] == 17 {
			recorded = append(recorded, slices.Clone(frame[42:]))
		}
	}
	random := rand.New(rand.NewPCG(1, 1))
	for end := range 2 { // to end 0 they are reflected, to end 1 replayed
		var conn net.Conn
		l.must(l.Router.Do(func() (err error) {
			conn, err = net.Dial("udp", testbed.EndAddress[end]+":7464")
			return err
		}))
		for i := range 5000 {
			datagram := slices.Clone(recorded[i%len(recorded)])
			datagram[random.IntN(len(datagram))] ^= byte(i % 2)
			if i%3 == 0 {
				datagram = datagram[:random.IntN(len(datagram))]
			}
			_, _ = conn.Write(datagram) // a full queue is the product's to count
		}
		l.must(conn.Close())
	}
	cost, _ := l.send(0, data)
	_, metrics := l.http(1, "GET", "/metrics")
	if rejects := l.status(1).Rejects; cost > 0.15 || rejects["replayed"] == 0 || rejects["foreign"] == 0 || !strings.Contains(string(metrics), "refrain_epochs_total 1\n") {
		t.Errorf("a repeat costs %.2f, after %v", cost, rejects)
	}

	key, err := os.ReadFile(l.KeyFile())
	l.must(err)
	shown := l.Daemons[1].Log() + string(metrics)
	for _, command := range [][]string{{"status"}, {"status", "--json"}, {"showconf"}, {"get"}} {
		output, _, _ := l.cli(1, command...)
		shown += output
	}
	if strings.Contains(shown, string(key[:12])) {
		t.Error("the key is shown")
	}
}

// flood sends new text from site 0 as fast as one thread can.
func (l lab) flood(d time.Duration) {
	raw, err := l.Sites[0].Raw("eth0", 0)
	l.must(err)
	defer raw.Close()
	frame := l.rawFrame(0)
	for start := time.Now(); time.Since(start) < d; {
		for at := 18; at < len(frame)-8; at += 8 {
			binary.LittleEndian.PutUint64(frame[at:], rand.Uint64()&0x0f0f0f0f0f0f0f0f|0x6060606060606060)
		}
		_ = raw.Send(frame) // veth's own queue may be full
	}
}

func TestOverloadLeavesMemoryFlatAndFramesCounted(t *testing.T) {
	l := connected(t, "--set", "compress=best", "--set", "period=8", "--set", "autotune=off")
	flood := func(seconds int) (resident int) {
		l.flood(time.Duration(seconds) * time.Second)
		resident, _, _ = l.usage(0)
		return resident
	}
	before, after := flood(rounds(2, 20)), flood(rounds(3, 600))
	l.eventually("the frames add up", l.balanced)
	status := l.status(0)
	t.Logf("%d KiB, then %d; %d frames, of which %d overflowed", before, after, status.LAN.RxFrames, status.Drops["lan-overflow"])
	if after > before+8<<10 || status.Drops["lan-overflow"] == 0 {
		t.Error("want overflow, and flat memory")
	}
}

// BenchmarkIdle reports what an end with the default stores takes while nothing passes.
func BenchmarkIdle(b *testing.B) {
	const seconds, ticksPerSecond, storesKiB = 20, 100, 2 * 512 << 10
	l := connected(b, "--set", "store-size=default")
	l.repeatIsCheap(0, 0.15)
	_, _, before := l.usage(0)
	time.Sleep(seconds * time.Second)
	resident, _, after := l.usage(0)
	b.ReportMetric(100*float64(after-before)/seconds/ticksPerSecond, "%core")
	b.ReportMetric(float64(resident>>10), "resident-MiB")
	b.ReportMetric(float64(resident)/storesKiB, "resident/stores")
	b.ReportMetric(0, "ns/op")
}
