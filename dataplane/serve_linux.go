package dataplane

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"refrain/internal/nic"
)

const (
	watchEvery       = 900 * time.Millisecond
	superviseWhileUp = 250 * time.Millisecond
	resolveEvery     = 2 * time.Second
)

// Serve runs handshakes and watches the interfaces until ctx ends. It returns an
// error if an interface changes so that the end cannot go on.
func (h *Host) Serve(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	var helpers sync.WaitGroup
	defer helpers.Wait()
	defer cancel()
	helpers.Go(func() { h.receiveHandshakes(ctx) })
	helpers.Go(func() { h.resolvePeer(ctx) })
	for watched := time.Now(); ; {
		h.Supervise(time.Since(h.origin))
		if time.Since(watched) >= watchEvery {
			if err := h.watchInterfaces(); err != nil {
				return err
			}
			watched = time.Now()
		}
		every := SuperviseEvery
		if h.isUp() {
			every = superviseWhileUp
		}
		// Waking is most of what an idle end costs, so it is done at round times, as ctrl's tuner does.
		if !pause(ctx, time.Until(time.Now().Truncate(every).Add(every))) {
			return nil
		}
	}
}

func (e *End) isUp() bool {
	e.control.Lock()
	defer e.control.Unlock()
	return e.state == Up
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

func (h *Host) receiveHandshakes(ctx context.Context) {
	defer context.AfterFunc(ctx, func() { _ = h.handshakes.SetReadDeadline(time.Now()) })()
	for buffer := make([]byte, 2048); ctx.Err() == nil; {
		n, from, err := h.handshakes.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil {
			h.Handshake(time.Since(h.origin), netip.AddrPortFrom(from.Addr().Unmap(), from.Port()), buffer[:n])
		}
	}
}

// resolvePeer looks the peer's name up for as long as the tunnel is down, and tries its addresses in turn.
func (h *Host) resolvePeer(ctx context.Context) {
	host, port := h.settings.PeerAddress()
	if host == "" || h.config.Peer.IsValid() {
		return
	}
	for turn := 0; ; turn++ {
		if !h.isUp() {
			addresses, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
			if h.warn("name", err != nil, "The peer's name does not resolve: %v.", err); err == nil {
				h.SetPeer(netip.AddrPortFrom(addresses[turn%len(addresses)].Unmap(), port))
			}
		}
		if !pause(ctx, resolveEvery) {
			return
		}
	}
}

func (h *Host) watchInterfaces() error {
	for _, port := range []*nic.Port{h.lan, h.wan} {
		if port != nil {
			now, err := port.Refresh()
			if err != nil {
				return err
			}
			h.warn(port.Name, !now.Running(), "%s has no link.", port.Name)
			h.warn(port.Name+" MTU", port == h.lan && now.MTU > port.MTU, "The MTU of %s has grown to %d: restart refrain to carry such frames.", port.Name, now.MTU)
		}
	}
	return nil
}

func (h *Host) warn(subject string, applies bool, format string, arguments ...any) {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	if delete(h.warnings, subject); applies {
		h.warnings[subject] = fmt.Sprintf(format, arguments...)
	}
}

// Warnings says, in sentences, what is amiss with the interfaces or the peer's name.
func (h *Host) Warnings() []string {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	warnings := append(slices.Sorted(maps.Values(h.warnings)), h.lan.Warnings...)
	if h.wan != nil {
		warnings = append(warnings, h.wan.Warnings...)
	}
	return warnings
}
