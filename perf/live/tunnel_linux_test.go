package live

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"refrain/perf/internal/testbed"
)

func TestEveryKindOfTrafficCrosses(t *testing.T) {
	t.Parallel()
	l := connected(t)
	for _, address := range []string{testbed.SiteAddress[1], testbed.SiteAddress6[1]} {
		for _, size := range []int{1, 1400, 5000} {
			l.eventually(fmt.Sprint("UDP of ", size, " to ", address), func() bool { return l.echoes(address, size) })
		}
		var got bytes.Buffer
		data := noise(1, 1<<20)
		if _, err := l.Transfer(t.Context(), 0, address, &got, data); err != nil || !bytes.Equal(got.Bytes(), data) {
			t.Errorf("TCP to %s: %v", address, err)
		}
	}
	if lost := l.sendRaw(l.Sites[0], 20000); lost > 0 {
		t.Errorf("%d raw frames were lost", lost)
	}
	t.Log(l.in(l.Sites[0], "ping -q -c 3 -i 0.2 "+testbed.SiteAddress[1]), l.in(l.Sites[0], "ping -q -c 1 "+testbed.SiteAddress6[1]))
}

func TestRepeatsCrossAsReferences(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ queues, workers0, workers1 int }{{1, 1, 1}, {2, 2, 2}, {1, 2, 3}, {2, 1, 2}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			l := newLab(t, testbed.Options{Queues: c.queues})
			l.start(0, "--workers", fmt.Sprint(c.workers0))
			l.start(1, "--workers", fmt.Sprint(c.workers1))
			l.must(l.WaitUp(t.Context()))
			data := noise(2, 12<<20)
			edited := append([]byte("shifted"), data...)
			for at := 0; at < len(edited); at += 100_000 {
				edited[at]++
			}
			first, _ := l.send(0, data)
			again, _ := l.send(0, edited)
			t.Logf("%.3f WAN bytes a byte, then %.3f", first, again)
			if first > 1.16 || again > 0.15 {
				t.Error("want under 1.16, then under 0.15")
			}
			l.repeatIsCheap(1, 0.15)
			if lost := l.sendRaw(l.Sites[0], 3000); lost > 0 {
				t.Errorf("%d raw frames were lost", lost)
			}
		})
	}
}

func TestTheWANShowsNothingOfTheLAN(t *testing.T) {
	t.Parallel()
	l := connected(t, "--set", "compress=off", "--set", "bypass-below=65535", "--set", "dscp=46")
	tap, err := l.Router.Raw("to0", 50*time.Millisecond)
	l.must(err)
	defer tap.Close()
	secret := []byte("a secret of the LAN")
	l.send(0, bytes.Repeat(secret, 10000))
	site, err := l.Sites[0].LinkByName("eth0")
	l.must(err)
	marked := 0
	for frame := tap.Receive(); frame != nil; frame = tap.Receive() {
		if bytes.Contains(frame, secret[:8]) || bytes.Contains(frame, site.Attrs().HardwareAddr) {
			t.Fatalf("the WAN shows % x", frame)
		}
		if frame[15] == 46<<2 {
			marked += len(frame)
		}
	}
	if marked < 10000*len(secret) {
		t.Errorf("saw only %d bytes with the DSCP", marked)
	}
}

func (l lab) portState(end int) (state string) {
	for _, name := range []string{"lan", "wan"} {
		link, err := l.Ends[end].LinkByName(name)
		l.must(err)
		a := link.Attrs()
		state += fmt.Sprintln(name, "up", a.RawFlags&syscall.IFF_UP, "promiscuous", a.Promisc, "xdp", a.Xdp != nil && a.Xdp.Attached)
	}
	return state
}

func TestPortsAreLeftAsTheyWere(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{})
	lan, err := l.Ends[0].LinkByName("lan")
	l.must(err)
	l.must(l.Ends[0].LinkSetDown(lan))
	before := [2]string{l.portState(0), l.portState(1)}
	l.connect()
	if state := l.portState(0); !strings.Contains(state, "lan up 1 promiscuous 1 xdp true") {
		t.Error("while running:", state)
	}
	l.must(l.Daemons[0].Stop(syscall.SIGTERM))
	_ = l.Daemons[1].Stop(syscall.SIGKILL)
	l.eventually("the ports are restored", func() bool { return before == [2]string{l.portState(0), l.portState(1)} })
}

func TestRefusalsSayWhatToDo(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{})
	l.must(os.Chmod(l.Directory, 0o777))
	l.must(os.Chmod(l.KeyFile(), 0o644))
	badKey := filepath.Join(l.Directory, "bad")
	l.must(os.WriteFile(badKey, []byte("hello\n"), 0o600))
	refused := func(want string, command *exec.Cmd) {
		t.Helper()
		before := l.portState(0)
		var output strings.Builder
		command.Stdout, command.Stderr = &output, &output
		l.must(l.Ends[0].Start(command))
		defer time.AfterFunc(10*time.Second, func() { _ = command.Process.Kill() }).Stop()
		err := command.Wait()
		t.Log(output.String())
		if err == nil || !strings.Contains(output.String(), want) || strings.Count(output.String(), "\n") != 1 {
			t.Errorf("want one line with %q", want)
		}
		if after := l.portState(0); after != before {
			t.Errorf("the ports went from\n%sto\n%s", before, after)
		}
	}
	refused(`no interface "eth9"`, l.Command(0, "--lan", "eth9"))
	refused("refrain genkey", l.Command(0, "--key-file", badKey))
	refused("refrain genkey", l.Command(0, "--key-file", badKey+"-missing"))
	refused("ip addr del", l.Command(0, "--lan", "wan", "--wan", "lan"))
	refused("lower store-size", l.Command(0, "--set", "store-size=64GiB", "--set", "workers=64"))
	refused("--cpus", l.Command(0, "--cpus", "1000"))
	refused("sudo", asNobody(l.Command(0)))
	limited := asNobody(l.Command(0, smallStores...), netAdmin, netRaw, bpf)
	limited.Path, limited.Args = "/bin/sh", slices.Concat([]string{"sh", "-c", `ulimit -l 64; exec "$@"`, "sh"}, limited.Args)
	refused("ulimit -l", limited)
	l.connect()
	refused("already has an XDP program", l.Command(0, "--control", badKey+".sock"))
	l.must(testbed.Join(l.Ends[0], "spare", l.Sites[0], "spare", 1500, 1))
	refused("another refrain is running", l.Command(0, "--lan", "spare"))
}

const netAdmin, netRaw, ipcLock, bpf = 12, 13, 14, 39

func asNobody(command *exec.Cmd, capabilities ...uintptr) *exec.Cmd {
	command.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}, AmbientCaps: capabilities}
	return command
}

func TestTheUnitsCapabilitiesAreEnough(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{})
	l.must(os.Chown(l.Directory, 65534, 65534))
	l.must(os.Chown(l.KeyFile(), 65534, 65534))
	for end := range 2 {
		l.must(l.Start(end, asNobody(l.Command(end, smallStores...), netAdmin, netRaw, ipcLock, bpf)))
	}
	l.must(l.WaitUp(t.Context()))
	l.awaitNoWarnings(0)
	l.repeatIsCheap(0, 0.15)
}

func TestDemo(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(file, noise(3, 2<<20), 0o644); err != nil {
		t.Fatal(err)
	}
	commands := map[string]*exec.Cmd{"in-memory ports": exec.Command(program, "demo", file)}
	if os.Geteuid() == 0 {
		commands = map[string]*exec.Cmd{"1.00 MiB, again": exec.Command(program, "demo", "--rtt", "20ms", "--loss", "0.1%", file),
			"in-memory ports": asNobody(exec.Command(program, "demo", program))}
	}
	for want, command := range commands {
		output, err := command.CombinedOutput()
		_, row, _ := strings.Cut(string(output), "again, edited")
		var size, saved float64
		var unit string
		_, _ = fmt.Sscanf(row, "%f %s %f %s %f", &size, &unit, &size, &unit, &saved)
		if err != nil || !strings.Contains(string(output), want) || saved < 85 {
			t.Errorf("want %q and savings: %v\n%s", want, err, output)
		}
	}
}
