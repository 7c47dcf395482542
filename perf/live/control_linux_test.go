package live

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"refrain/ctrl"
	"refrain/perf/internal/testbed"
)

func TestSetChangesWhatARepeatCosts(t *testing.T) {
	t.Parallel()
	l := connected(t)
	data := noise(4, 4<<20)
	l.send(0, data)
	for _, step := range []struct {
		command string
		cheap   bool
	}{
		{"set bypass-below=9000", false}, {"set bypass-below=96", true},
		{"set bypass-networks=10.0.0.0/24", false}, {"set bypass-networks=", true},
		{"flush", false}, {"get", true},
	} {
		if _, stderr, ok := l.cli(0, strings.Fields(step.command)...); !ok {
			t.Fatal(step.command, stderr)
		}
		if cost, _ := l.send(0, data); cost < 0.15 != step.cheap || cost > 0.15 && cost < 1 {
			t.Errorf("after %s a repeat costs %.3f", step.command, cost)
		}
	}
	if _, _, ok := l.cli(1, "flush"); !ok {
		t.Fatal("flush failed")
	}
	if cost, _ := l.send(0, data); cost < 1 {
		t.Errorf("after the peer's flush a repeat costs %.3f", cost)
	}
	var flows []ctrl.Flow
	stdout, _, _ := l.cli(0, "flows", "--json")
	l.must(json.Unmarshal([]byte(stdout), &flows))
	if flows[0].FrameBytes < 4<<20 || !strings.Contains(stdout, `"bypass": "rule"`) {
		t.Error(stdout)
	}
}

func TestABadSetChangesNothing(t *testing.T) {
	t.Parallel()
	l := connected(t)
	l.set(0, "bypass-below=200")
	for pair, want := range map[string]string{"period=-1": "period cannot be", "perio=1": "did you mean period", "store-size=1G": "restart"} {
		if stdout, stderr, ok := l.cli(0, "set", "bypass-below=96", pair); ok || stdout != "" || !strings.Contains(stderr, want) {
			t.Errorf("%s: %q, %q", pair, stdout, stderr)
		}
	}
	for name, want := range map[string]string{"bypass-below": "200\n", "period": "256\n"} {
		if got, _, _ := l.cli(0, "get", name); got != want {
			t.Errorf("%s is %q", name, got)
		}
	}
	if info, err := os.Stat(l.Daemons[0].Socket); err != nil || info.Mode().Perm() != 0o600 {
		t.Error("the socket is open to others:", info.Mode(), err)
	}
}

func TestAThousandChangesLoseNoFrame(t *testing.T) {
	t.Parallel()
	l := connected(t, pacedTo("unlimited")...)
	choices := strings.Fields(`policy=lsa policy=fifo selector=winn selector=modp selector=maxp selector=samplebyte selector=fixed
		period=4 period=32 period=900 period-opaque=0 period-opaque=64 bypass-below=0 bypass-below=700 bypass-below=65535
		compress=off compress=fast compress=best references=auto references=acked flush-delay=0 flush-delay=1ms
		wan-rate=5gbit wan-rate=unlimited autotune=on autotune=off mac-learning=off mac-learning=on mss-clamp=on mss-clamp=off`)
	done := make(chan struct{})
	var changer sync.WaitGroup
	defer changer.Wait()
	changer.Go(func() {
		defer close(done)
		for i, random := 0, rand.New(rand.NewPCG(1, 1)); i < 1000; i++ {
			err := l.Daemons[i%5/4].Set(t.Context(), choices[random.IntN(len(choices))])
			if err == nil && i%100 == 0 {
				err = l.Daemons[0].Flush(t.Context())
			}
			if err != nil {
				t.Error(err)
				return
			}
		}
	})
	for frames := 0; ; frames += 5000 {
		select {
		case <-done:
			t.Log(frames, "frames crossed")
			return
		default:
			if lost := l.sendRaw(l.Sites[0], 5000); lost > 0 {
				t.Errorf("%d frames were lost", lost)
			}
		}
	}
}

func TestShowconfAndReload(t *testing.T) {
	t.Parallel()
	l := connected(t, "--set", "period=64", "--set", "bypass-ports=22,80-90")
	text, _, _ := l.cli(0, "showconf")
	file := filepath.Join(l.Directory, "refrain.toml")
	l.must(os.WriteFile(file, []byte(text), 0o600))
	l.must(l.Daemons[0].Stop(syscall.SIGTERM))
	l.must(l.Start(0, exec.Command(program, "run", "--config", file, "--set", "policy=fifo")))
	l.must(l.WaitUp(t.Context()))
	if again, _, _ := l.cli(0, "showconf"); again != strings.Replace(text, `# policy = "lsa"`, `policy = "fifo"`, 1) {
		t.Errorf("saved\n%s\nloaded\n%s", text, again)
	}
	for _, step := range []struct{ edit, log, period string }{
		{"period = 8\nselector = 'best'", "not reloaded", "64\n"},
		{"period = 16\npolicy = 'lsa'\nworkers = 2", "needs a restart", "16\n"},
	} {
		l.must(os.WriteFile(file, []byte(strings.Replace(text, "period = 64", step.edit, 1)), 0o600))
		l.must(l.Daemons[0].Process.Signal(syscall.SIGHUP))
		l.eventually(step.log, func() bool { return strings.Contains(l.Daemons[0].Log(), step.log) })
		period, _, _ := l.cli(0, "get", "period")
		if policy, _, _ := l.cli(0, "get", "policy"); period != step.period || policy != "fifo\n" {
			t.Errorf("after %q: period %q, policy %q", step.edit, period, policy)
		}
	}
}

func (l lab) http(end int, method, path string) (code int, body []byte) {
	var conn net.Conn
	l.must(l.Ends[end].Do(func() (err error) {
		conn, err = net.Dial("tcp", "127.0.0.1:9464")
		return err
	}))
	defer conn.Close()
	fmt.Fprintf(conn, "%s %s HTTP/1.0\r\n\r\n", method, path)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	l.must(err)
	defer response.Body.Close()
	body, err = io.ReadAll(response.Body)
	l.must(err)
	return response.StatusCode, body
}

// balanced reports whether every frame from LAN 0 has left on LAN 1 or been counted as dropped.
func (l lab) balanced() bool {
	near, far := l.status(0), l.status(1)
	accounted := far.LAN.TxFrames
	for _, reason := range strings.Fields("lan-overflow too-long loop local-station peer-down queue-delay queue-full wan-loss") {
		accounted += near.Drops[reason]
	}
	for _, reason := range strings.Fields("missing-reference checksum malformed-record too-long-for-lan lan-full") {
		accounted += far.Drops[reason]
	}
	return near.LAN.RxFrames == accounted
}

func TestMetricsAreValidAndAgreeWithTheKernel(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{})
	for _, n := range []*testbed.Namespace{l.Sites[0], l.Sites[1], l.Ends[0], l.Ends[1], l.Router} {
		l.must(n.Sysctl("ipv6/conf/all/disable_ipv6", "1")) // or the hosts chatter
	}
	l.connect("--metrics", "127.0.0.1:9464")
	ours := func() [4]uint64 {
		near, far := l.status(0), l.status(1)
		return [4]uint64{near.LAN.RxBytes, far.LAN.TxBytes, near.WAN.TxBytes, far.WAN.RxBytes}
	}
	kernel := func() [4]uint64 {
		return [4]uint64{l.Sites[0].SentToXDP("eth0"), l.Sites[1].Counters("eth0").RxBytes, l.Router.Counters("to0").RxBytes, l.Router.SentToXDP("to1")}
	}
	oursBefore, kernelBefore := ours(), kernel()
	l.repeatIsCheap(0, 0.15)
	l.eventually("the frames add up", l.balanced)
	for i := range oursBefore {
		// An acknowledgement or ARP may pass between the two readings.
		if a, b := int(ours()[i]-oursBefore[i]), int(kernel()[i]-kernelBefore[i]); max(a-b, b-a) > 500 {
			t.Errorf("counter %d: we say %d bytes, the kernel %d", i, a, b)
		}
	}
	for request, want := range map[string]int{"GET /healthz": 200, "POST /metrics": 405, "POST /v1/flush": 404} {
		method, path, _ := strings.Cut(request, " ")
		if code, _ := l.http(0, method, path); code != want {
			t.Errorf("%s: %d", request, code)
		}
	}
	_, metrics := l.http(0, "GET", "/metrics")
	if want := fmt.Sprintln("refrain_lan_receive_bytes_total", l.status(0).LAN.RxBytes); !bytes.Contains(metrics, []byte(want)) {
		t.Errorf("no %s in\n%s", want, metrics)
	}
	l.need("promtool")
	check := exec.Command("promtool", "check", "metrics")
	check.Stdin = bytes.NewReader(metrics)
	if output, err := check.CombinedOutput(); err != nil {
		t.Error(string(output), err)
	}
}
