package live

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"refrain/ctrl"
	"refrain/perf/internal/testbed"
)

// A web is a lab with a cache at site 0 and an origin at site 1. The origin has /SIZE/ANYTHING,
// which is noise and fresh for an hour, unless the query says otherwise.
type web struct {
	lab
	dir    string
	mutex  sync.Mutex
	asked  map[string]int
	bodies sync.Map
	// special, if it has the path, answers in place of all that.
	special sync.Map
}

func cacheAt(dir string) []string { return []string{"--set", "cache-dir=" + dir} }

// newWeb has a lone bridge, and a kernel bridge in place of the other.
func newWeb(t testing.TB, options testbed.Options, arguments ...string) *web {
	options.Bridges = true
	l := newLab(t, options)
	l.must(l.Ends[1].Bridge("lan", "wan"))
	w := serveWeb(l)
	w.startBridge(arguments...)
	return w
}

func serveWeb(l lab) *web {
	w := &web{lab: l, dir: filepath.Join(l.Directory, "cache"), asked: map[string]int{}}
	w.alsoServe(":80")
	return w
}

func (w *web) alsoServe(address string) {
	var listener net.Listener
	w.must(w.Sites[1].Do(func() (err error) {
		config := net.ListenConfig{}
		config.SetMultipathTCP(false)
		listener, err = config.Listen(w.Context(), "tcp", address)
		return err
	}))
	server := &http.Server{Handler: w}
	go func() { _ = server.Serve(listener) }()
	w.Cleanup(func() { _ = server.Close() })
}

func (w *web) startBridge(arguments ...string) {
	w.Helper()
	w.must(w.Start(0, w.Command(0, append(cacheAt(w.dir), arguments...)...)))
	w.await("the cache has read its folder", func() bool {
		_, err := w.Daemons[0].Objects(w.Context(), "none")
		return err == nil || strings.Contains(err.Error(), "no cache")
	})
	w.awaitPath()
}

func (w *web) content(path string) []byte {
	size, _ := strconv.Atoi(filepath.Base(filepath.Dir(path)))
	body, ok := w.bodies.Load(size)
	if !ok {
		body = noise(uint64(size), size)
		w.bodies.Store(size, body)
	}
	return body.([]byte)
}

func (w *web) ServeHTTP(out http.ResponseWriter, r *http.Request) {
	w.mutex.Lock()
	w.asked[r.URL.RequestURI()]++
	w.mutex.Unlock()
	if handler, ok := w.special.Load(r.URL.Path); ok {
		handler.(http.HandlerFunc)(out, r)
		return
	}
	_, _ = io.Copy(io.Discard, r.Body)
	out.Header().Set("Cache-Control", "max-age=3600")
	out.Header().Set("Etag", `"v1"`)
	for name, values := range r.URL.Query() {
		out.Header().Set(name, values[0])
	}
	if r.URL.Query().Has("Chunked") {
		_ = http.NewResponseController(out).Flush()
		_, _ = out.Write(w.content(r.URL.Path))
		return
	}
	http.ServeContent(out, r, "", time.Time{}, bytes.NewReader(w.content(r.URL.Path)))
}

func (w *web) handle(path string, handler http.HandlerFunc) { w.special.Store(path, handler) }

func (w *web) timesAsked(target string) int {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	return w.asked[target]
}

func (w *web) dial(address string) (conn net.Conn, err error) {
	err = w.Sites[0].Do(func() (err error) {
		conn, err = net.DialTimeout("tcp", address, 10*time.Second)
		return err
	})
	return conn, err
}

// client keeps its connections open, unless they are to be fresh.
func (w *web) client(fresh bool) *http.Client {
	transport := &http.Transport{
		DisableKeepAlives: fresh,
		DialContext:       func(_ context.Context, _, address string) (net.Conn, error) { return w.dial(address) },
	}
	w.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport, Timeout: 30 * time.Second}
}

func urlOf(target string) string { return "http://" + testbed.SiteAddress[1] + target }

// try returns as much of the body as arrives.
func (w *web) try(client *http.Client, url string) (body []byte, hit bool, err error) {
	response, err := client.Get(url)
	if err != nil {
		return nil, false, err
	}
	defer response.Body.Close()
	buffer := bytes.NewBuffer(make([]byte, 0, max(response.ContentLength, 0)+bytes.MinRead))
	_, err = buffer.ReadFrom(response.Body)
	return buffer.Bytes(), response.Header.Get("Cache-Status") != "", err
}

// get checks the body, and reports whether it came from the cache.
func (w *web) get(client *http.Client, target string) (hit bool) {
	w.Helper()
	body, hit, err := w.try(client, urlOf(target))
	if err != nil || !bytes.Equal(body, w.content(target)) {
		w.Fatalf("%s: %d bytes came, and not all the right ones: %v", target, len(body), err)
	}
	return hit
}

// hit asks until the cache answers: on a busy machine it may leave a request to the origin.
func (w *web) hit(client *http.Client, target string) {
	w.Helper()
	w.await(fmt.Sprint(target, " is a hit"), func() bool { return w.get(client, target) })
}

func (w *web) cache() *ctrl.Cache { return w.status(0).Cache }
