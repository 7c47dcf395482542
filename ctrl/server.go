package ctrl

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"time"

	"refrain/internal/wgconf"
)

const (
	serveTimeout = 15 * time.Second
	maxRequest   = 1 << 20
)

func (d *daemon) controlRoutes() http.Handler {
	routes := http.NewServeMux()
	handle := func(pattern string, refusal int, answer func(*http.Request) (any, error)) {
		routes.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			r.Body = http.MaxBytesReader(w, r.Body, maxRequest)
			w.Header().Set("Content-Type", "application/json")
			// An answer may take long to find, but not to send.
			control := http.NewResponseController(w)
			_ = control.SetWriteDeadline(time.Time{}) // every connection has deadlines
			body, err := answer(r)
			_ = control.SetWriteDeadline(time.Now().Add(serveTimeout))
			if err != nil {
				w.WriteHeader(refusal)
				body = failure{err.Error()}
			}
			_ = json.NewEncoder(w).Encode(body) // the client has gone
		})
	}
	// narrowed passes on the peer that the request names, or nil for the whole node.
	narrowed := func(pattern string, answer func(*http.Request, *wgconf.Peer) (any, error)) {
		handle(pattern, http.StatusBadRequest, func(r *http.Request) (any, error) {
			body, err := io.ReadAll(r.Body) // before the lock, for which a slow client must not make others wait
			if err != nil {
				return nil, err
			}
			r.Body = io.NopCloser(bytes.NewReader(body))
			d.mutex.Lock()
			defer d.mutex.Unlock()
			peer, err := d.narrow(r.URL.Query().Get("peer"))
			if err != nil {
				return nil, err
			}
			return answer(r, peer)
		})
	}
	narrowed("GET /v1/status", func(_ *http.Request, peer *wgconf.Peer) (any, error) { return d.status(peer), nil })
	narrowed("GET /v1/flows", func(r *http.Request, peer *wgconf.Peer) (any, error) {
		direction := r.URL.Query().Get("direction")
		if direction != "" && direction != "both" {
			return nil, errors.New("direction can only be both: leave it out for the flows from this LAN")
		}
		return d.flows(direction == "both", peer), nil
	})
	narrowed("GET /v1/report", func(r *http.Request, peer *wgconf.Peer) (any, error) {
		since, err := time.Parse(time.RFC3339, cmp.Or(r.URL.Query().Get("since"), "1970-01-02T00:00:00Z"))
		var until time.Time
		if text := r.URL.Query().Get("until"); text != "" && err == nil {
			until, err = time.Parse(time.RFC3339, text)
		}
		if err != nil || !until.IsZero() && !until.After(since) {
			return nil, errors.New("since and until must be times such as 2026-01-31T08:00:00Z, in that order")
		}
		return d.report(peer, since, until), nil
	})
	narrowed("GET /v1/settings", func(_ *http.Request, peer *wgconf.Peer) (any, error) { return d.listSettings(peer), nil })
	narrowed("GET /v1/config", func(*http.Request, *wgconf.Peer) (any, error) { return formatConfig(&d.operator, d.table()), nil })
	narrowed("POST /v1/settings", func(r *http.Request, peer *wgconf.Peer) (any, error) {
		var c change
		if err := json.NewDecoder(r.Body).Decode(&c); err != nil || len(c.Set) == 0 {
			return nil, errors.New(`the body must be {"set": ["NAME=VALUE", ...]}`)
		}
		return struct{}{}, d.set(c.Set, peer)
	})
	handle("GET /v1/cache", http.StatusServiceUnavailable, d.listCache)
	handle("POST /v1/cache/purge", http.StatusServiceUnavailable, d.purgeCache)
	handle("POST /v1/label", http.StatusBadRequest, d.mark)
	handle("POST /v1/flush", http.StatusServiceUnavailable, func(r *http.Request) (any, error) {
		return struct{}{}, d.flush(r.Context())
	})
	return routes
}
