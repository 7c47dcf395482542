package live

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http/httptest"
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

// The pace lets the disk keep up on a busy machine, and the data are three times the stores.
var (
	tiered = []string{"--set", "store-size=8MiB", "--set", "store-disk=256MiB", "--set", "wan-rate=100mbit"}
	backup = noise(1, 24<<20)
)

// withInsertions has a few new bytes in every 4 MiB.
func withInsertions(data []byte, seed uint64) (out []byte) {
	random := rand.New(rand.NewPCG(seed, 0))
	for part := range slices.Chunk(data, 4<<20) {
		at := random.IntN(len(part))
		out = append(append(append(out, part[:at]...), noise(random.Uint64(), 1+random.IntN(200))...), part[at:]...)
	}
	return out
}

func (l lab) disk(end int) *ctrl.Disk { return l.status(end).Stores.Disk }

func (l lab) segmentFiles(end int, suffix string) []string {
	paths, _ := filepath.Glob(filepath.Join(l.storeDir(end), "segments", "*"+suffix))
	return paths
}

func (l lab) awaitDisks(bytes int) {
	l.Helper()
	l.await("both disks have it", func() bool {
		return int(min(l.disk(0).WrittenBytes, l.disk(1).WrittenBytes)) > bytes/100*97
	})
}

func (k keeping) restartBoth() {
	k.Helper()
	k.stop(0)
	k.stop(1)
	k.resume(0, 1)
	k.await("both indexes are loaded", func() bool { return !k.disk(0).Loading && !k.disk(1).Loading })
}

func TestARepeatLargerThanMemoryComesFromTheDisk(t *testing.T) {
	t.Parallel()
	k := newKeeping(t, tiered...)
	k.costs(backup, 1, 2)
	k.awaitDisks(len(backup))
	k.costs(withInsertions(backup, 1), 0, 0.25)
	if d := k.disk(0); int(d.WrittenBytes) > len(backup)*11/10 || int(d.SavedBytes) < len(backup)*3/4 || k.status(0).Stores.WrittenBytes > 0 {
		t.Errorf("after %d bytes twice: %+v", len(backup), d)
	}
	if text, _, _ := k.cli(0, "status"); !strings.Contains(text, "of 256 MiB, reaching back") {
		t.Errorf("status says:\n%s", text)
	}
	k.arguments = append(k.arguments, "--workers", "2")
	k.restartBoth()
	for _, path := range append(k.segmentFiles(0, ""), k.segmentFiles(1, "")...) {
		content, err := os.ReadFile(path)
		k.must(err)
		for part := range slices.Chunk(backup, 1<<20) {
			if bytes.Contains(content, part[:16]) {
				t.Fatal(path, " shows the traffic")
			}
		}
	}
	k.costs(withInsertions(backup, 2), 0, 0.25)
	if cost, _ := k.send(1, backup); cost > 0.25 {
		t.Errorf("it goes back for %.3f", cost)
	}
	if _, diagnostics, ok := k.cli(1, "flush"); !ok || len(k.segmentFiles(1, "")) > 0 {
		t.Errorf("flush has left %v: %s", k.segmentFiles(1, ""), diagnostics)
	}
	k.await("the peer's files are gone too", func() bool { return len(k.segmentFiles(0, "")) == 0 })
}

func TestTLSStaysOffTheDisk(t *testing.T) {
	t.Parallel()
	k := keeping{newLab(t, testbed.Options{Routed: true}), tiered}
	k.resume(0, 1)
	near, far, err := k.Dial(0, testbed.SiteAddress[1])
	k.must(err)
	defer near.Close()
	defer far.Close()
	certified := httptest.NewTLSServer(nil)
	certified.Close()
	go func() { _, _ = tls.Client(near, &tls.Config{InsecureSkipVerify: true}).Write(backup[:8<<20]) }()
	_, err = io.CopyN(io.Discard, tls.Server(far, certified.TLS), 8<<20)
	k.must(err)
	if d := k.disk(0); d.UsedBytes > 0 || d.EncryptedBytes < 7<<20 {
		t.Errorf("%+v", d)
	}
}

func TestAPeerWithoutADiskIsNamed(t *testing.T) {
	t.Parallel()
	k := keeping{newLab(t, testbed.Options{}), tiered}
	k.start(1)
	k.resume(0)
	k.warns(0, "The peer has no store-disk")
	k.repeatIsCheap(0, 0.1)
	if d := k.disk(0); d.UsedBytes > 0 {
		t.Errorf("%+v", d)
	}
}

// Each transfer is compared byte for byte.
func TestKillsAndDamageCostTheDiskOnlySavings(t *testing.T) {
	t.Parallel()
	k := newKeeping(t, tiered...)
	k.costs(backup, 1, 2)
	k.awaitDisks(len(backup))
	random := rand.New(rand.NewPCG(1, 2))
	for round := range rounds(2, 60) {
		end, sent := round%2, make(chan struct{})
		go func() {
			defer close(sent)
			var got bytes.Buffer
			data := slices.Concat(backup[:12<<20], noise(uint64(2+round), 1<<20), backup[12<<20:])
			if _, err := k.Transfer(t.Context(), 0, testbed.SiteAddress[1], &got, data); err != nil || !bytes.Equal(got.Bytes(), data) {
				t.Errorf("round %d: %d bytes have come: %v", round, got.Len(), err)
			}
		}()
		time.Sleep(time.Duration(random.IntN(300)) * time.Millisecond)
		_ = k.Daemons[end].Stop(syscall.SIGKILL)
		for _, path := range k.segmentFiles(end, "") {
			content, err := os.ReadFile(path)
			k.must(err)
			if len(content) > 0 {
				content[random.IntN(len(content))] ^= 1
			}
			k.must(os.WriteFile(path, content[:len(content)-random.IntN(len(content)/50+1)], 0o600))
		}
		k.resume(end)
		<-sent
	}
	k.costs(backup, 0, 0.6)
	k.warns(1, "segments were damaged or missing")
}

func TestAFullOrVanishedDiskCostsOnlySavings(t *testing.T) {
	t.Parallel()
	k := keeping{newLab(t, testbed.Options{}), tiered}
	k.mount(k.storeDir(1), "-t", "tmpfs", "-o", "size=18m", "none")
	k.resume(0, 1)
	k.costs(backup, 1, 2)
	k.warns(1, "was full when store-disk had")
	k.must(os.RemoveAll(k.storeDir(0) + "/segments"))
	k.costs(backup, 0.5, 2)
	k.warns(0, "has failed or gone")
}

func TestAStalledDiskCostsOnlySavings(t *testing.T) {
	t.Parallel()
	k := keeping{newLab(t, testbed.Options{}), tiered}
	k.need("fsfreeze")
	image := filepath.Join(k.Directory, "image")
	k.all(k.Ends[0], "truncate -s 128M "+image, "mkfs.ext4 -q "+image)
	k.mount(k.storeDir(0), "-o", "loop", image)
	k.resume(0, 1)
	freeze := func(how string) error { return exec.Command("fsfreeze", how, k.storeDir(0)).Run() }
	k.must(freeze("--freeze"))
	defer func() { _ = freeze("--unfreeze") }()
	k.costs(backup, 1, 2)
	k.warns(0, "The disk of store-dir has stopped")
	k.repeatIsCheap(0, 0.1)
	k.must(freeze("--unfreeze"))
	k.await("it writes again", func() bool { return k.disk(0).WrittenBytes > 0 })
}

func TestAHubsDiskKeepsAFileOnceForAllItsBranches(t *testing.T) {
	t.Parallel()
	const branches = 3
	s := newStar(t, nil)
	start := func(l lab, end int) {
		l.start(end, append([]string{"--set", "store-dir=" + l.storeDir(end)}, tiered...)...)
	}
	s.list(branches)
	start(s.lab, 0)
	for site := 1; site <= branches; site++ {
		start(s.addBranch(site, site), 1)
		s.awaitPing(0, site)
		if cost := s.transfer(0, site, append([]byte(fmt.Sprint("a header of ", 1<<(8*site))), backup...)); cost < 1 {
			t.Errorf("branch %d has got its first copy for %.3f", site, cost)
		}
	}
	if d := s.disk(0); d.UsedBytes > len(backup)*3/2 || d.Peers != branches {
		t.Errorf("for %d bytes: %+v", len(backup), d)
	}
	upload := noise(2, len(backup))
	s.transfer(2, 0, upload)
	s.stop(0)
	start(s.lab, 0)
	for site := 1; site <= branches; site++ {
		s.awaitPing(0, site)
		if cost := s.transfer(0, site, backup); cost > 0.25 {
			t.Errorf("after a restart, branch %d gets it for %.3f", site, cost)
		}
	}
	if cost := s.transfer(2, 0, upload); cost > 0.25 {
		t.Errorf("an upload comes again for %.3f", cost)
	}
	if cost := s.transfer(3, 0, upload[:8<<20]); cost < 1 {
		t.Errorf("another branch has sent it for %.3f", cost)
	}
}

func TestTheReleasesStoreFilesLoadBesideADisk(t *testing.T) {
	t.Parallel()
	k := keeping{lab: newLab(t, testbed.Options{})}
	k.Program = buildRelease(t, "1272ad3")
	k.resume(0, 1)
	data := noise(1, 8<<20)
	k.costs(data, 1, 2)
	k.stop(0)
	k.stop(1)
	k.Program, k.arguments = program, []string{"--set", "store-disk=256MiB"}
	k.resume(0, 1)
	k.awaitRestored(len(data) * 99 / 100)
	k.costs(data, 0, 0.1)
}
