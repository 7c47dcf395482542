package live

import (
	"bytes"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"time"

	"testing"

	"refrain/ctrl"
	"refrain/perf/internal/testbed"
)

// A row is clients at site 0 and nginx at site 1, with a line between their two bridges.
type row struct {
	*web
	middle   *testbed.Namespace // room for a third bridge, on the clients' side of the line
	wanBytes atomic.Int64
}

var (
	asSender = []string{"--set", "label-ports=80,9000"}
	asRouter = []string{"--set", "label-cache-size=64MiB"}
)

const nginxConfig = `daemon off; master_process off; pid nginx.pid;
events {}
http {
  log_format sizes '<$uri $status $body_bytes_sent>';
  access_log access.log sizes;
  sendfile on;
  server {
    listen 80; listen [::]:80;
    root .;
    add_header Cache-Control no-cache;
    location /slow/ { alias ./; limit_rate 500k; sendfile off; }
    location /private/ { alias ./; add_header Cache-Control private; }
  }
}`

// newRow starts no bridge.
func newRow(t testing.TB, line testbed.Line, queues int, hasMiddle bool) *row {
	return layRow(newLab(t, testbed.Options{Bridges: true, Queues: queues}), line, hasMiddle)
}

func layRow(l lab, line testbed.Line, hasMiddle bool) *row {
	r, queues := &row{web: &web{lab: l}}, l.Queues
	l.in(l.Ends[0], "ip link del wan")
	near := l.Ends[0]
	if hasMiddle {
		middle, err := l.NewNamespace()
		l.must(err)
		l.must(testbed.Join(near, "wan", middle, "lan", 1500, 1))
		r.middle, near = middle, middle
	}
	l.must(testbed.Join(near, "wan", l.Router, "near", 1500, queues))
	l.must(testbed.Join(l.Ends[1], "wan", l.Router, "far", 1500, queues))
	tap := line.Tap
	line.Tap = func(port int, frame []byte) {
		r.wanBytes.Add(int64(len(frame)))
		if tap != nil {
			tap(port, frame)
		}
	}
	l.must(l.Lay(line, "near", "far"))
	r.startNginx()
	return r
}

func (l lab) spawn(n *testbed.Namespace, command *exec.Cmd) {
	l.must(n.Start(command))
	l.Cleanup(func() {
		_ = command.Process.Kill()
		_ = command.Wait()
	})
}

func (r *row) startNginx() {
	r.need("nginx")
	r.must(os.WriteFile(filepath.Join(r.Directory, "nginx.conf"), []byte(nginxConfig), 0o600))
	r.spawn(r.Sites[1], exec.Command("nginx", "-e", "stderr", "-p", r.Directory, "-c", "nginx.conf"))
	r.await("nginx listens", func() bool { return r.in(r.Sites[1], "ss -Hltn sport 80") != "" })
}

// bridge starts a site's bridge, in place of any that runs there.
func (r *row) bridge(end int, arguments ...string) {
	if r.Daemons[end] != nil {
		r.stop(end)
	}
	r.must(r.Start(end, r.Command(end, arguments...)))
	r.awaitState(end, "up")
}

func (r *row) bridgeMiddle(arguments ...string) ctrl.Client {
	control := ctrl.Client{Socket: filepath.Join(r.Directory, "middle.sock")}
	usual := []string{"bridge", "--lan", "lan", "--wan", "wan", "--control", control.Socket}
	r.spawn(r.middle, exec.Command(program, append(usual, arguments...)...))
	return control
}

func (r *row) bridges(near, far []string) {
	r.bridge(0, near...)
	r.bridge(1, far...)
	r.awaitPath()
}

// publish gives each version its own time, of which nginx makes the ETag.
func (r *row) publish(name string, version uint64, size int) []byte {
	content, path := noise(version, size), filepath.Join(r.Directory, name)
	r.must(os.WriteFile(path, content, 0o600))
	r.must(os.Chtimes(path, time.Time{}, time.Unix(1e9+int64(version), 0)))
	return content
}

// fetch checks a range of a file, or all of it if that is what is wanted. It returns the WAN bytes for each of its bytes.
func (r *row) fetch(client *http.Client, url string, content []byte, from, to int) (cost float64, took time.Duration) {
	r.Helper()
	request, err := http.NewRequestWithContext(r.Context(), http.MethodGet, url, nil)
	r.must(err)
	if to-from < len(content) {
		request.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", from, to-1))
	}
	before, start := r.wanBytes.Load(), time.Now()
	response, err := client.Do(request)
	r.must(err)
	defer response.Body.Close()
	body := bytes.NewBuffer(make([]byte, 0, to-from+bytes.MinRead))
	if _, err = body.ReadFrom(response.Body); err != nil || !bytes.Equal(body.Bytes(), content[from:to]) {
		r.Fatalf("%s: %d bytes came, and not all the right ones: %v", url, body.Len(), err)
	}
	took = time.Since(start)
	r.settle()
	return float64(r.wanBytes.Load()-before) / float64(to-from), took
}

// settle waits until the line is quiet.
func (r *row) settle() {
	for before := int64(-1); before != r.wanBytes.Load(); time.Sleep(100 * time.Millisecond) {
		before = r.wanBytes.Load()
	}
}

// download fetches all of /file, on a new connection.
func (r *row) download(content []byte) (cost float64, took time.Duration) {
	r.Helper()
	return r.fetch(r.client(true), urlOf("/file"), content, 0, len(content))
}

// logged returns how often nginx says that it has sent the whole file.
func (r *row) logged(name string, content []byte) int {
	log, err := os.ReadFile(filepath.Join(r.Directory, "access.log"))
	r.must(err)
	return bytes.Count(log, fmt.Appendf(nil, "</%s 200 %d>", name, len(content)))
}

func urlOf6(target string) string {
	return "http://" + net.JoinHostPort(testbed.SiteAddress6[1], "80") + target
}
