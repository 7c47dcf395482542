package ctrl

import (
	"encoding/json"
	"errors"
	"net/http"
	"time"
)

const serveTimeout = 15 * time.Second

func (d *daemon) controlRoutes() http.Handler {
	routes := http.NewServeMux()
	handle := func(pattern string, refusal int, answer func(*http.Request) (any, error)) {
		routes.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			r.Body = http.MaxBytesReader(w, r.Body, maxFileSize)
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
	get := func(path string, answer func() any) {
		handle("GET "+path, 0, func(*http.Request) (any, error) { return answer(), nil })
	}
	locked := func(answer func() any) func() any {
		return func() any {
			d.mutex.Lock()
			defer d.mutex.Unlock()
			return answer()
		}
	}
	get("/v1/status", func() any { return d.status() })
	handle("GET /v1/flows", http.StatusBadRequest, func(r *http.Request) (any, error) {
		direction := r.URL.Query().Get("direction")
		if direction != "" && direction != "both" {
			return nil, errors.New("direction can only be both: leave it out for the flows from this LAN")
		}
		return d.flows(direction == "both"), nil
	})
	get("/v1/report", func() any { return d.report() })
	get("/v1/settings", locked(func() any { return d.listSettings() }))
	get("/v1/config", locked(func() any { return formatConfig(&d.operator, d.table()) }))
	handle("POST /v1/settings", http.StatusBadRequest, func(r *http.Request) (any, error) {
		var c change
		if err := json.NewDecoder(r.Body).Decode(&c); err != nil || len(c.Set) == 0 {
			return nil, errors.New(`the body must be {"set": ["NAME=VALUE", ...]}`)
		}
		return struct{}{}, d.set(c.Set)
	})
	handle("GET /v1/cache", http.StatusServiceUnavailable, d.listCache)
	handle("POST /v1/cache/purge", http.StatusServiceUnavailable, d.purgeCache)
	handle("POST /v1/label", http.StatusBadRequest, d.mark)
	handle("POST /v1/flush", http.StatusServiceUnavailable, func(r *http.Request) (any, error) {
		return struct{}{}, d.flush(r.Context())
	})
	return routes
}
