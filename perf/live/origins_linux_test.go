package live

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"refrain/internal/tcp"
	"refrain/perf/internal/testbed"
)

// These tests have the cache meet origins that do less usual things.

// proxied returns a connection that has had a hit.
func (w *web) proxied() (*net.TCPConn, *bufio.Reader) {
	w.hit(w.client(true), "/100/hit")
	for {
		conn, err := w.dial(testbed.SiteAddress[1] + ":80")
		w.must(err)
		w.Cleanup(func() { _ = conn.Close() })
		w.must(conn.SetDeadline(time.Now().Add(20 * time.Second)))
		fmt.Fprintf(conn, "GET /100/hit HTTP/1.1\r\nHost: %s\r\n\r\n", testbed.SiteAddress[1])
		responses := bufio.NewReader(conn)
		response, err := http.ReadResponse(responses, nil)
		w.must(err)
		_, err = io.ReadAll(response.Body)
		w.must(err)
		if response.Header.Get("Cache-Status") != "" {
			return conn.(*net.TCPConn), responses
		}
	}
}

func TestAnUploadOutlastsAnEarlyAnswer(t *testing.T) {
	t.Parallel()
	w := newFarWeb(t, testbed.Line{Delay: 20 * time.Millisecond, Rate: 100e6})
	const size = 600_000
	post := fmt.Sprintf("POST /up HTTP/1.1\r\nHost: h\r\nContent-Length: %d\r\n\r\n", size)
	for name, c := range map[string]struct {
		request, answer string
		resets          bool
	}{
		"with a close":    {post, "HTTP/1.1 202 Accepted\r\nConnection: close\r\nContent-Length: 0\r\n\r\n", false},
		"without a word":  {post, "HTTP/1.1 202 Accepted\r\nContent-Length: 0\r\n\r\n", false},
		"after a switch":  {"GET /up HTTP/1.1\r\nHost: h\r\nUpgrade: x\r\nConnection: upgrade\r\n\r\n", "HTTP/1.1 101 Switching Protocols\r\n\r\n", false},
		"and then resets": {post, "HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n", true},
	} {
		uploaded := make(chan []byte, 1)
		w.handle("/up", func(out http.ResponseWriter, _ *http.Request) {
			conn, buffered, _ := http.NewResponseController(out).Hijack()
			defer conn.Close()
			_, _ = io.WriteString(conn, c.answer)
			if c.resets {
				_ = conn.(*net.TCPConn).SetLinger(0)
				return
			}
			_ = conn.(*net.TCPConn).CloseWrite()
			time.Sleep(200 * time.Millisecond)
			body, _ := io.ReadAll(buffered) // a failure shows as missing bytes
			uploaded <- body
		})
		conn, responses := w.proxied()
		body := noise(1, size)
		_, _ = conn.Write(append([]byte(c.request), body[:size/2]...))
		answer, err := io.ReadAll(responses)
		if string(answer) != c.answer || c.resets != errors.Is(err, syscall.ECONNRESET) {
			t.Errorf("%s: the client has %q: %v", name, answer, err)
		}
		if c.resets {
			continue
		}
		_, err = conn.Write(body[size/2:])
		err = errors.Join(err, conn.CloseWrite())
		if got := <-uploaded; err != nil || !bytes.Equal(got, body) {
			t.Errorf("%s: the origin has %d of %d bytes: %v", name, len(got), size, err)
		}
	}
}

func TestAStraySYNLeavesAHitAlone(t *testing.T) {
	t.Parallel()
	w := newWeb(t, testbed.Options{})
	tap := w.tap(0)
	conn, responses := w.proxied()
	last := tap.last()
	tap.answer(last, tcp.Header{Seq: last.Ack - 1<<30, Flags: tcp.SYN, Window: 500}, nil)
	tap.segments()
	fmt.Fprintf(conn, "GET /100/hit HTTP/1.1\r\nHost: %s\r\n\r\n", testbed.SiteAddress[1])
	if _, err := http.ReadResponse(responses, nil); err != nil {
		t.Error(err)
	}
}

// ask returns the body of the response to a request with the given fields, each a name and then a value.
func (w *web) ask(method, url string, fields ...string) string {
	w.Helper()
	request, err := http.NewRequest(method, url, nil)
	w.must(err)
	for ; len(fields) > 0; fields = fields[2:] {
		request.Header.Set(fields[0], fields[1])
	}
	request.Host = request.Header.Get("Host")
	response, err := w.client(true).Do(request)
	w.must(err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	w.must(err)
	return string(body)
}

func TestNobodyGetsWhatAnotherHasFetchedWithACredential(t *testing.T) {
	t.Parallel()
	w := newWeb(t, testbed.Options{})
	monthAgo := time.Now().AddDate(0, -1, 0)
	for _, field := range []string{"Cookie", "X-Auth-Token", "Authorization"} {
		w.handle("/"+field, func(out http.ResponseWriter, r *http.Request) {
			http.ServeContent(out, r, "", monthAgo, strings.NewReader("for "+r.Header.Get(field)))
		})
		for _, user := range []string{"alice", "alice", "bob", "", "", "alice"} {
			var fields []string
			if user != "" {
				fields = []string{field, user}
			}
			if got := w.ask(http.MethodGet, urlOf("/"+field), fields...); got != "for "+user {
				t.Errorf("with %s, %q has got the page %q", field, user, got)
			}
		}
	}
	w.await("the page for strangers is a hit, once the origin has agreed", func() bool {
		w.ask(http.MethodGet, urlOf("/Cookie"))
		return w.cache().Revalidated > 0
	})
}

// versioned has the origin serve /v as its present version, which is fresh for an hour and which a DELETE moves on.
func (w *web) versioned() *atomic.Int64 {
	version := new(atomic.Int64)
	w.handle("/v", func(out http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodDelete {
			version.Add(1)
			return
		}
		out.Header().Set("Cache-Control", "max-age=3600")
		out.Header().Set("Etag", fmt.Sprintf(`"%d"`, version.Load()))
		http.ServeContent(out, r, "", time.Time{}, strings.NewReader(strings.Repeat(fmt.Sprint(version.Load()), 9)))
	})
	return version
}

func TestAChangeThatPassesRemovesTheObject(t *testing.T) {
	t.Parallel()
	w := newWeb(t, testbed.Options{})
	version := w.versioned()
	for name, change := range map[string]func(){
		"a range of a new version": func() {
			version.Add(1)
			w.ask(http.MethodGet, urlOf("/v"), "Host", "h", "Range", "bytes=0-1", "Cache-Control", "no-cache")
		},
		"the head of one": func() {
			version.Add(1)
			w.ask(http.MethodHead, urlOf("/v"), "Host", "h", "Cache-Control", "no-cache")
		},
		"a DELETE at another address": func() { w.ask(http.MethodDelete, urlOf6("/v"), "Host", "h") },
		"a DELETE with the port":      func() { w.ask(http.MethodDelete, urlOf("/v"), "Host", "H:80") },
	} {
		w.await("there is a hit", func() bool {
			before := w.cache().Hits
			w.ask(http.MethodGet, urlOf("/v"), "Host", "h")
			return w.cache().Hits > before
		})
		change()
		if got := w.ask(http.MethodGet, urlOf("/v"), "Host", "h", "Range", "bytes=4-4"); got != fmt.Sprint(version.Load()) {
			t.Errorf("after %s, version %d has the byte %s", name, version.Load(), got)
		}
	}
}

func TestNeighboursHearOfAChange(t *testing.T) {
	t.Parallel()
	c := newChain(t)
	version, key := c.versioned(), "key-file="+c.KeyFile()
	// Only node 1 calls, and it watches other ports. What is asked from a router passes only the nodes beyond it.
	c.run(2, key, "cache-listen=127.0.0.1:7002")
	c.run(0, key, "cache-listen=127.0.0.1:7000")
	c.run(1, key, "cache-ports=81", "cache-neighbours=127.0.0.1:7000,127.0.0.1:7002")
	c.await("node 0 serves the object", func() bool {
		c.ask(http.MethodGet, urlOf("/v"))
		return c.state(0).Cache.Hits > 0
	})
	c.in(c.routers[1], "curl -sS --noproxy * -X DELETE "+urlOf("/v"))
	c.eventually("its client has the new version", func() bool { return c.ask(http.MethodGet, urlOf("/v"))[:1] == fmt.Sprint(version.Load()) })
}

func TestAptUpdatesWhenAMirrorHas(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{Bridges: true})
	l.need("gpg")
	l.need("nginx")
	l.must(l.Ends[1].Bridge("lan", "wan"))
	w := &web{lab: l, dir: filepath.Join(l.Directory, "cache")}
	w.startBridge()
	run := w.publishPackages()
	run(1, "sign")
	run(0, "update")
	run(1, "sign-again")
	run(0, "update")
	if c := w.cache(); c.Stored < 3 {
		t.Errorf("%+v", c)
	}
}

// publishPackages starts a mirror at site 1, and returns what runs the further steps of apt.sh.
func (w *web) publishPackages() (run func(site int, step string)) {
	w.need("dpkg-scanpackages")
	script, err := filepath.Abs("testdata/apt.sh")
	w.must(err)
	run = func(site int, step string) { w.in(w.Sites[site], "bash "+script+" "+w.Directory+" "+step) }
	run(1, "publish")
	w.spawn(w.Sites[1], exec.Command("nginx", "-e", "stderr", "-c", filepath.Join(w.Directory, "nginx.conf")))
	w.await("nginx listens", func() bool { return w.in(w.Sites[1], "ss -Hltn sport 80") != "" })
	return run
}
