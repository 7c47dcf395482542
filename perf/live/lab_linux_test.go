package live

import (
	"bytes"
	"encoding/binary"
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"refrain/ctrl"
	"refrain/perf/internal/testbed"
)

var (
	program string
	soak    = flag.Bool("soak", false, "run the tests of endurance at full length")
)

func rounds(quick, long int) int {
	if *soak {
		return long
	}
	return quick
}

func TestMain(m *testing.M) {
	flag.StringVar(&program, "program", "", "the refrain binary; by default it is built")
	echo := flag.String("echo", "", "only serve as an echo on this address")
	_ = flag.Set("test.parallel", "10") // by default, since most of a live test is waiting
	flag.Parse()
	if *echo != "" {
		serveEcho(*echo)
	}
	pgo := "-pgo=off" // with the profile, even the standard library is compiled anew
	if flag.Lookup("test.bench").Value.String() != "" || *soak {
		pgo = "-pgo=auto"
		smallStores[1], accelerateMemory = "store-size=128MiB", "accelerate-memory=default"
	}
	if program != "" {
		m.Run()
		return
	}
	directory, err := os.MkdirTemp("", "refrain-live-")
	if err == nil {
		err = os.Chmod(directory, 0o755)
	}
	program = filepath.Join(directory, "refrain")
	if output, failed := exec.Command("go", "build", pgo, "-o", program, "refrain/cmd/refrain").CombinedOutput(); err != nil || failed != nil {
		fmt.Println(err, string(output))
		os.Exit(1)
	}
	defer os.RemoveAll(directory)
	m.Run()
}

type lab struct {
	testing.TB
	*testbed.Bed
}

// These keep a start quick, and many at once small. Benchmarks and soaks have more.
var (
	smallStores      = []string{"--set", "store-size=32MiB"}
	accelerateMemory = "accelerate-memory=64MiB"
)

// newLab builds two sites and a router. As root it never skips.
func newLab(t testing.TB, options testbed.Options) lab {
	t.Helper()
	if os.Geteuid() != 0 {
		t.Skip("AF_XDP needs root")
	}
	options.Program, options.Router = program, !options.Bridges
	bed, err := testbed.New(options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		for i, d := range bed.Daemons {
			if d != nil && strings.Contains(d.Log(), "DATA RACE") {
				t.Errorf("end %d has a data race", i)
			}
			if t.Failed() && d != nil {
				status, _ := exec.Command(program, "status", "--control", d.Socket).CombinedOutput()
				t.Logf("end %d:\n%s%s", i, d.Log(), status)
			}
		}
		bed.Close()
	})
	return lab{t, bed}
}

func connected(t testing.TB, arguments ...string) lab {
	t.Helper()
	l := newLab(t, testbed.Options{})
	l.connect(arguments...)
	return l
}

func (l lab) must(err error) {
	l.Helper()
	if err != nil {
		l.Fatal(err)
	}
}

func (l lab) connect(arguments ...string) {
	l.Helper()
	l.must(l.Connect(l.Context(), slices.Concat(smallStores, arguments)...))
}

func (l lab) start(end int, arguments ...string) {
	l.Helper()
	l.must(l.Start(end, l.Command(end, slices.Concat(smallStores, arguments)...)))
}

func (l lab) stop(end int) {
	l.Helper()
	l.must(l.Daemons[end].Stop(syscall.SIGTERM))
}

// need skips a test for want of a tool, except in CI, which has installed them all.
func (l lab) need(tool string) {
	if _, err := exec.LookPath(tool); err != nil && os.Getenv("CI") == "" {
		l.Skip(err)
	}
}

// bridged starts a bridge at each site.
func bridged(t testing.TB, options testbed.Options, arguments ...string) lab {
	t.Helper()
	options.Bridges = true
	l := newLab(t, options)
	l.must(l.Connect(l.Context(), arguments...))
	return l
}

// in runs a command line, split at spaces.
func (l lab) in(n *testbed.Namespace, line string) string {
	l.Helper()
	words := strings.Fields(line)
	l.need(words[0])
	output, err := n.Run(words[0], words[1:]...)
	if err != nil {
		l.Fatalf("%s: %v\n%s", line, err, output)
	}
	return output
}

func (l lab) all(n *testbed.Namespace, lines ...string) {
	l.Helper()
	for _, line := range lines {
		l.in(n, line)
	}
}

// cli runs a client command against an end.
func (l lab) cli(end int, arguments ...string) (stdout, stderr string, ok bool) {
	var out, diagnostics strings.Builder
	command := exec.Command(program, append(arguments, "--control", l.Daemons[end].Socket)...)
	command.Stdout, command.Stderr = &out, &diagnostics
	ok = command.Run() == nil
	return out.String(), diagnostics.String(), ok
}

func (l lab) status(end int) ctrl.Status {
	l.Helper()
	status, err := l.Daemons[end].Status(l.Context())
	l.must(err)
	return status
}

func (l lab) set(end int, pairs ...string) {
	l.Helper()
	l.must(l.Daemons[end].Set(l.Context(), pairs...))
}

// await waits generously: tests check what happens, and benchmarks how soon.
func (l lab) await(what string, holds func() bool) time.Duration {
	l.Helper()
	start := time.Now()
	for !holds() {
		time.Sleep(20 * time.Millisecond)
		if time.Since(start) > 45*time.Second {
			l.Fatal("never happened: ", what)
		}
	}
	return time.Since(start)
}

func (l lab) eventually(what string, holds func() bool) {
	l.Helper()
	l.Logf("%s after %v", what, l.await(what, holds).Round(time.Millisecond))
}

func (l lab) awaitState(end int, state string) {
	l.Helper()
	l.eventually(fmt.Sprintf("end %d is %s", end, state), func() bool {
		status, _ := l.Daemons[end].Status(l.Context())
		return status.State == state
	})
}

// echoes reports whether a UDP datagram gets from site 0 to site 1 and back at the first try.
func (l lab) echoes(address string, size int) bool {
	var server *net.UDPConn
	var client net.Conn
	l.must(l.Sites[1].Do(func() (err error) {
		server, err = net.ListenUDP("udp", &net.UDPAddr{IP: net.ParseIP(address)})
		return err
	}))
	defer server.Close()
	l.must(l.Sites[0].Do(func() (err error) {
		client, err = net.Dial("udp", server.LocalAddr().String())
		return err
	}))
	defer client.Close()
	go func() {
		buffer := make([]byte, size+1)
		if n, from, err := server.ReadFrom(buffer); err == nil {
			_, _ = server.WriteTo(buffer[:n], from)
		}
	}()
	sent, got := noise(uint64(size), size), make([]byte, size+1)
	_ = client.SetDeadline(time.Now().Add(100 * time.Millisecond))
	_, _ = client.Write(sent)
	n, _ := client.Read(got)
	return bytes.Equal(got[:n], sent)
}

func (l lab) awaitTraffic(after string) {
	l.Helper()
	l.eventually("traffic is back from "+after, func() bool { return l.echoes(testbed.SiteAddress[1], 100) })
}

// awaitPath is for a path too long for echoes.
func (l lab) awaitPath() {
	l.need("ping")
	l.await("traffic crosses", func() bool {
		_, err := l.Sites[0].Run("ping", "-c1", "-W2", testbed.SiteAddress[1])
		return err == nil
	})
}

func noise(seed uint64, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte(binary.LittleEndian.AppendUint64(make([]byte, 24), seed))).Read(data)
	return data
}

// send moves data over TCP, and returns the WAN bytes for each of its bytes, both ways and by the router's counters.
func (l lab) send(from int, data []byte) (cost float64, took time.Duration) {
	l.Helper()
	before, got := l.wanBytes(), bytes.NewBuffer(make([]byte, 0, len(data)))
	took, err := l.Transfer(l.Context(), from, testbed.SiteAddress[1-from], got, data)
	l.must(err)
	if !bytes.Equal(got.Bytes(), data) {
		l.Fatalf("sent %d bytes, and %d other ones arrived", len(data), got.Len())
	}
	return float64(l.wanBytes()-before) / float64(len(data)), took
}

// crossesTo sends TCP and UDP from site 0 to an address of site 1.
func (l lab) crossesTo(address string) {
	l.Helper()
	var got bytes.Buffer
	data := noise(1, 1<<20)
	_, err := l.Transfer(l.Context(), 0, address, &got, data)
	if err != nil || !bytes.Equal(got.Bytes(), data) {
		l.Fatalf("TCP to %s brought %d bytes: %v", address, got.Len(), err)
	}
	l.eventually("UDP crosses to "+address, func() bool { return l.echoes(address, 500) })
}

// repeatIsCheap sends new bytes twice.
func (l lab) repeatIsCheap(from int, limit float64) {
	l.Helper()
	data := noise(rand.Uint64(), 4<<20)
	first, _ := l.send(from, data)
	again, _ := l.send(from, data)
	l.Logf("from %d: %.3f WAN bytes a byte, then %.3f", from, first, again)
	if first < 1 || again > limit {
		l.Errorf("want at least 1, then at most %v", limit)
	}
}

const testType = 0x88b5 // for local experiments

// rawFrame makes frame i, which is plain, tagged or doubly tagged. Half of them repeat earlier bytes.
func (l lab) rawFrame(i int) []byte {
	frame := []byte{2, 0, 0, 0, 0, 0xb, 2, 0, 0, 0, 0, 0xa}
	size := 14 + l.LANMTU
	switch {
	case l.Queues > 1: // the sender would spread tags over its queues, in any order
	case i%3 == 1:
		frame, size = append(frame, 0x81, 0, byte(i>>8), byte(i)), size+4
	case i%3 == 2:
		frame = append(frame, 0x88, 0xa8, 0, 7, 0x81, 0, 0, byte(i))
	}
	frame = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16(frame, testType), uint32(i))
	return append(frame, noise(uint64(i%2*i), size-len(frame)-i*7%(size-len(frame)+1))...)
}

// sendRaw sends frames from eth0 of a namespace to site 1, and returns how many were lost.
// Any that arrives changed, twice or out of order fails the test.
func (l lab) sendRaw(from *testbed.Namespace, count int) (lost int) {
	l.Helper()
	// A busy machine looks like a slow link, whose queue rightly drops from a sender that never slows down.
	findsRate := ctrl.Setting{Name: "wan-rate", Value: "auto", InForce: "auto", Reason: "default", Live: true}
	if l.Daemons[0] != nil && !l.Bridges && slices.Contains(l.status(0).Settings, findsRate) {
		l.set(0, "wan-rate=unlimited")
		defer l.set(0, "wan-rate=default")
	}
	out, err := from.Raw("eth0", time.Second)
	l.must(err)
	defer out.Close()
	in, err := l.Sites[1].Raw("eth0", time.Second)
	l.must(err)
	defer in.Close()
	next := 0
	receive := func(upTo int) {
		for next < upTo {
			frame := in.Receive()
			if frame == nil {
				lost, next = lost+upTo-next, upTo
			} else if frame[11] == 0xa && frame[6] == 2 && frame[7] == 0 {
				at := 12
				for binary.BigEndian.Uint16(frame[at:]) != testType {
					at += 4
				}
				i := int(binary.BigEndian.Uint32(frame[at+2:]))
				if i < next || !bytes.Equal(frame, l.rawFrame(i)) {
					l.Fatalf("expecting frame %d, got %d bytes that claim to be frame %d: % x", next, len(frame), i, frame[:min(len(frame), 32)])
				}
				lost, next = lost+i-next, i+1
			}
		}
	}
	for i := range count {
		l.must(out.Send(l.rawFrame(i)))
		receive(i - 200) // no queue on the way is shorter
	}
	receive(count)
	return lost
}
