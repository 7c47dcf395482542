package dataplane

import (
	"context"
	"slices"
	"sync"
	"time"
)

const (
	watchEvery       = 900 * time.Millisecond
	superviseWhileUp = 250 * time.Millisecond
)

// Serve runs handshakes and watches the interfaces until ctx ends. It returns an
// error if an interface changes so that the end cannot go on.
func (h *Host) Serve(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	var helpers sync.WaitGroup
	defer helpers.Wait()
	defer cancel()
	helpers.Go(func() { h.wan.serve(ctx) })
	for watched := time.Now(); ; {
		h.Supervise(time.Since(h.origin))
		if time.Since(watched) >= watchEvery {
			if err := h.watchInterfaces(); err != nil {
				return err
			}
			watched = time.Now()
		}
		every := SuperviseEvery
		if h.isCalm() {
			every = superviseWhileUp
		}
		// Waking is most of what an idle end costs, so it is done at round times, as ctrl's tuner does.
		if !pause(ctx, time.Until(time.Now().Truncate(every).Add(every))) {
			return nil
		}
	}
}

// isCalm reports whether all is up, and a hub's peers will not soon have to make room.
func (e *End) isCalm() bool {
	e.control.Lock()
	defer e.control.Unlock()
	if e.bridge != nil {
		return !e.bridge.down
	}
	return (e.hub == nil || e.hub.HasRoom()) && !slices.ContainsFunc(e.members.list, func(m *member) bool { return !m.Up() })
}

// pause reports false if ctx ends first.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
