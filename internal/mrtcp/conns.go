package mrtcp

import (
	"net/netip"
	"time"
)

// conns is a table of connections, whose values start with a conn.
type conns[V any, P interface {
	*V
	shared() *conn
}] struct {
	table[connKey, V]
	hand int
}

// sweep looks at the next few entries. It removes those that have expired and, if room is short, those that have closed.
func (t *conns[V, P]) sweep(now time.Duration, few int) {
	for range min(few, len(t.entries)) {
		t.hand = (t.hand + 1) % len(t.entries)
		e := &t.entries[t.hand]
		if c := P(&e.value).shared(); e.inUse && (c.expired(now) || t.free == nil && c.closed()) {
			t.remove(e.key)
		}
	}
}

// open returns a connection's entry, which is new if it had none, or nil if there is no room.
func (t *conns[V, P]) open(key connKey, now time.Duration) *V {
	if v := t.find(key); v != nil {
		return v
	}
	if t.free == nil {
		t.sweep(now, 32)
	}
	v := t.add(key)
	if v != nil {
		*P(v).shared() = conn{heard: now}
	}
	return v
}

// between finds a connection whatever its VLAN.
func (t *conns[V, P]) between(client, server netip.AddrPort) *V {
	key := connKey{client: endpointOf(client), server: endpointOf(server)}
	if v := t.find(key); v != nil {
		return v
	}
	for i := range t.entries {
		if e := &t.entries[i]; e.inUse && e.key.client == key.client && e.key.server == key.server {
			return &e.value
		}
	}
	return nil
}

// A Flow is a connection with labelled bytes.
type Flow struct {
	Client, Server netip.AddrPort
	// Spared are those of the labelled bytes that have not crossed the link.
	Labelled, Spared uint64
}

func (t *conns[V, P]) appendFlows(flows []Flow) []Flow {
	for i := range t.entries {
		e := &t.entries[i]
		if c := P(&e.value).shared(); e.inUse && c.labelled > 0 {
			flows = append(flows, Flow{e.key.client.addrPort(), e.key.server.addrPort(), c.labelled, c.spared})
		}
	}
	return flows
}

// A worklist holds the connections that have something to do later.
type worklist[V any] struct {
	waiting []*V
	listed  func(*V) *bool
}

func (w *worklist[V]) add(v *V) {
	if listed := w.listed(v); !*listed {
		*listed = true
		w.waiting = append(w.waiting, v)
	}
}

// serve visits each, and keeps those that have more to do.
func (w *worklist[V]) serve(visit func(*V) (more bool)) {
	kept := w.waiting[:0]
	for _, v := range w.waiting {
		if visit(v) {
			kept = append(kept, v)
		} else {
			*w.listed(v) = false
		}
	}
	w.waiting = kept
}
