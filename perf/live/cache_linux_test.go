package live

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"refrain/perf/internal/testbed"
)

func tunnelledWeb(t *testing.T, options testbed.Options) *web {
	w := serveWeb(newLab(t, options))
	w.start(0, append(cacheAt(w.dir), "--workers", "2")...)
	w.start(1, "--workers", "2")
	w.must(w.WaitUp(t.Context()))
	return w
}

func TestARepeatIsAnsweredAtTheEdge(t *testing.T) {
	t.Parallel()
	webs := map[string]func(*testing.T) *web{
		"bridge":             func(t *testing.T) *web { return newWeb(t, testbed.Options{}) },
		"jumbo frames":       func(t *testing.T) *web { return newWeb(t, testbed.Options{LANMTU: 9000}) },
		"queues and workers": func(t *testing.T) *web { return newWeb(t, testbed.Options{Queues: 2}, "--workers", "3") },
		"tunnel":             func(t *testing.T) *web { return tunnelledWeb(t, testbed.Options{}) },
		"routed tunnel":      func(t *testing.T) *web { return tunnelledWeb(t, testbed.Options{Routed: true}) },
	}
	for name, open := range webs {
		t.Run(name, func(t *testing.T) {
			w := open(t)
			for _, fresh := range []bool{true, false} {
				client := w.client(fresh)
				for _, form := range []string{"/0/%v", "/100/%v", "/70000/%v?Chunked=1", "/3000000/%v"} {
					target := fmt.Sprintf(form, fresh)
					if w.get(client, target) {
						t.Errorf("%s is a hit at once", target)
					}
					w.hit(client, target)
					w.get(client, "/200000/own?Cache-Control=private")
				}
			}
			if c := w.cache(); c.Hits != 8 || c.ServedBytes != 2*3_070_100 || c.Objects != 8 || w.timesAsked("/200000/own?Cache-Control=private") != 8 {
				t.Errorf("%+v", c)
			}
		})
	}
}

func TestCurlAndWgetOnEveryKindOfConnection(t *testing.T) {
	t.Parallel()
	w := newWeb(t, testbed.Options{})
	const target = "/2000000/file"
	out := filepath.Join(w.Directory, "out")
	fetch := func(how, command string) {
		t.Helper()
		for _, host := range []string{testbed.SiteAddress[1], "[" + testbed.SiteAddress6[1] + "]"} {
			w.await(how+" has a hit", func() bool {
				before := w.timesAsked(target)
				w.in(w.Sites[0], command+" "+out+" http://"+host+target)
				if got, _ := os.ReadFile(out); !bytes.Equal(got, w.content(target)) {
					t.Fatalf("%s: %d bytes came, and not the right ones", how, len(got))
				}
				return w.timesAsked(target) == before
			})
		}
	}
	const curl, wget = "curl -sS --noproxy * -m 20 -o", "wget -q --no-proxy -T 20 -O"
	fetch("curl", curl)
	fetch("wget", wget)
	w.must(w.Sites[0].Sysctl("ipv4/tcp_rmem", "4096 8192 16384"))
	fetch("a slow reader", "curl --limit-rate 2M -sS --noproxy * -m 20 -o")
	w.must(w.Sites[0].Sysctl("ipv4/tcp_rmem", "4096 131072 6291456"))
	w.all(w.Sites[0], "nft add table inet lossy", "nft add chain inet lossy in { type filter hook input priority 0 ; }",
		"nft add chain inet lossy out { type filter hook postrouting priority 0 ; }")
	w.all(w.Sites[0], "nft add rule inet lossy in tcp sport 80 numgen random mod 100 < 2 drop", "nft add rule inet lossy out tcp dport 80 tcp flags != syn numgen random mod 100 < 2 drop")
	for _, option := range []string{"none", "tcp_timestamps", "tcp_sack", "tcp_window_scaling"} {
		_ = w.Sites[0].Sysctl("ipv4/"+option, "0") // the first is no option
		fetch("curl with loss, and without "+option, curl)
		fetch("wget with loss, and without "+option, wget)
	}
}

func TestOneConnectionMixesHitsAndMisses(t *testing.T) {
	t.Parallel()
	w := newWeb(t, testbed.Options{})
	client, random := w.client(true), rand.New(rand.NewPCG(1, 1))
	known := []string{"/10/a", "/30000/b", "/900000/c"}
	for _, target := range known {
		w.hit(client, target)
	}
	for round := 0; round < 12 || round < 100 && w.cache().Hits < 80; round++ { // a slow disk gives fewer
		conn, err := w.dial(testbed.SiteAddress[1] + ":80")
		w.must(err)
		_ = conn.SetDeadline(time.Now().Add(30 * time.Second))
		var targets []string
		for i := range 40 {
			targets = append(targets, known[random.IntN(len(known))])
			if random.IntN(2) == 0 {
				targets[i] = fmt.Sprintf("/%d/%d-%d", 100_000*random.IntN(4), round, i)
			}
		}
		go func() {
			for _, target := range targets {
				if strings.HasSuffix(target, "7") {
					fmt.Fprintf(conn, "PUT %s HTTP/1.1\r\nHost: %s\r\nContent-Length: 300000\r\n\r\n%s", target, testbed.SiteAddress[1], make([]byte, 300000))
				} else {
					fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: %s\r\n\r\n", target, testbed.SiteAddress[1])
				}
				time.Sleep(time.Duration(round%3) * time.Millisecond)
			}
		}()
		responses := bufio.NewReader(conn)
		for _, target := range targets {
			response, err := http.ReadResponse(responses, nil)
			w.must(err)
			if body, err := io.ReadAll(response.Body); err != nil || !bytes.Equal(body, w.content(target)) {
				t.Fatalf("%s: %d bytes came: %v", target, len(body), err)
			}
		}
		w.must(conn.Close())
	}
	if c := w.cache(); c.Hits < 80 {
		t.Errorf("%+v", c)
	}
	w.eventually("all connections are gone", func() bool { return w.cache().Connections == 0 })
}

func (w *web) files() (paths []string) {
	w.must(filepath.WalkDir(w.dir, func(path string, d fs.DirEntry, err error) error {
		if info, _ := os.Stat(path); info != nil && info.Mode().Perm()&0o077 != 0 {
			w.Errorf("%s has the mode %v", path, info.Mode())
		}
		if err == nil && !d.IsDir() && d.Name() != "lock" {
			paths = append(paths, path)
		}
		return err
	}))
	return paths
}

func TestObjectsOutliveARestartUnlessDamaged(t *testing.T) {
	t.Parallel()
	w := newWeb(t, testbed.Options{})
	client := w.client(true)
	targets := []string{"/100/small", "/1000000/checked-first", "/20000000/checked-on-the-way"}
	harms := map[string]func([]byte) []byte{
		"nothing": func(b []byte) []byte { return b },
		"a flip":  func(b []byte) []byte { b[len(b)/2] ^= 1; return b },
		"a tear":  func(b []byte) []byte { return b[:len(b)*2/3] },
	}
	for name, harm := range harms {
		for _, target := range targets {
			w.hit(client, target)
		}
		w.stop(0)
		for _, path := range w.files() {
			content, _ := os.ReadFile(path)
			w.must(os.WriteFile(path, harm(content), 0o600))
		}
		w.startBridge()
		objects := w.cache().Objects
		for _, target := range targets {
			w.get(client, target)
		}
		if c := w.cache(); name == "nothing" && objects != len(targets) || name == "a tear" && c.Hits > 0 {
			t.Errorf("after %s: %d objects, and then %+v", name, objects, c)
		}
	}

	if list, _, _ := w.cli(0, "cache", "list"); !strings.Contains(list, urlOf("/100/small")) {
		t.Error(list)
	}
	if said, _, _ := w.cli(0, "cache", "purge", testbed.SiteAddress[1]+"/100/"); said != "Objects removed: 1\n" || w.get(client, "/100/small") {
		t.Error(said)
	}
	w.cli(0, "cache", "purge")
	w.eventually("the files are gone", func() bool { return len(w.files()) == 0 })
}

func TestAClientNeverGetsAWrongByteWhenTheNodeGoes(t *testing.T) {
	t.Parallel()
	for round := range 4 {
		w := newWeb(t, testbed.Options{})
		client := w.client(false)
		w.hit(client, "/4000/hit")
		w.hit(client, "/9000000/hit")
		client.Timeout = 2 * time.Second // from here on, a request may hang
		time.AfterFunc(time.Duration(5+17*round)*time.Millisecond, func() {
			_ = w.Daemons[0].Stop(syscall.SIGKILL)
			for i := 0; i < 100 && w.Ends[0].Bridge("lan", "wan") != nil; i++ {
				time.Sleep(time.Millisecond)
			}
		})
		for i, end := 0, time.Now().Add(300*time.Millisecond); time.Now().Before(end); i++ {
			target := []string{"/4000/hit", "/9000000/miss?Cache-Control=no-store", "/9000000/hit"}[i%(2+round%2)]
			body, _, err := w.try(client, urlOf(target))
			if want := w.content(target); !bytes.HasPrefix(want, body) || err == nil && len(body) != len(want) {
				t.Fatalf("%s: %d bytes came, and not the right ones: %v", target, len(body), err)
			}
		}
		w.Daemons[0] = nil
	}
}

func TestEveryRequestIsAnsweredWhenTheDiskIsFullOrStalled(t *testing.T) {
	t.Parallel()
	w := newCrampedWeb(t)
	client := w.client(true)
	w.hit(client, "/1000/first")
	for range 3 {
		w.get(client, "/5000000/too-much")
	}
	w.eventually("status tells of it", func() bool { return strings.Contains(fmt.Sprint(w.status(0).Warnings), "no space left") })
	w.hit(client, "/1000/first")

	w.stop(0)
	w.startBridge()
	w.stallDisk()
	w.get(client, "/1000/first")
	w.get(client, "/3000000/new")
	w.stop(0)
}

// stallDisk puts pipes in place of the files. Opening one that nobody writes to never ends.
func (w *web) stallDisk() {
	client := w.client(true)
	w.hit(client, "/1000/stalls")
	for _, path := range w.files() {
		w.must(os.Remove(path))
		w.must(syscall.Mkfifo(path, 0o600))
	}
	for range 3 {
		if w.get(client, "/1000/stalls") {
			w.Error("a hit from nowhere")
		}
	}
	w.await("status tells of it", func() bool { return strings.Contains(fmt.Sprint(w.status(0).Warnings), "does not answer") })
}

func TestRealAptInstallsFromTheCache(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{Bridges: true})
	l.must(l.Ends[1].Bridge("lan", "wan"))
	w := &web{lab: l, dir: filepath.Join(l.Directory, "cache")}
	w.startBridge()
	l.need("nginx")
	run := w.publishPackages()
	sent := func(step string) int {
		before, _ := os.ReadFile(filepath.Join(l.Directory, "access.log"))
		run(0, step)
		after, _ := os.ReadFile(filepath.Join(l.Directory, "access.log"))
		return bytes.Count(after[len(before):], []byte(`.deb HTTP/1.1" 200`))
	}
	if n := sent("install-some"); n != 10 {
		t.Errorf("the origin has sent %d packages of 10", n)
	}
	t.Log("with half of them known, the origin sends ", sent("install-all"), " of 20")
	l.eventually("the origin sends no package", func() bool { return sent("install-all") == 0 })
}
