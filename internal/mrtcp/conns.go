package mrtcp

import (
	"net/netip"
	"time"

	"refrain/internal/edge"
)

// conns is a table of connections, whose values start with a conn.
type conns[V any, P interface {
	*V
	shared() *conn
}] struct {
	edge.Table[connKey, V]
	hand int
}

// sweep looks at the next few entries. It removes those that have expired and, if room is short, those that have closed.
func (t *conns[V, P]) sweep(now time.Duration, few int) {
	for range min(few, len(t.Entries)) {
		t.hand = (t.hand + 1) % len(t.Entries)
		e := &t.Entries[t.hand]
		if c := P(&e.Value).shared(); e.InUse && (c.expired(now) || t.Full() && c.closed()) {
			t.Remove(e.Key)
		}
	}
}

// open returns a connection's entry, which is new if it had none, or nil if there is no room.
func (t *conns[V, P]) open(key connKey, now time.Duration) *V {
	if v := t.Find(key); v != nil {
		return v
	}
	if t.Full() {
		t.sweep(now, 32)
	}
	v := t.Add(key)
	if v != nil {
		*P(v).shared() = conn{heard: now}
	}
	return v
}

// between finds a connection whatever its VLAN.
func (t *conns[V, P]) between(client, server netip.AddrPort) *V {
	key := connKey{client: endpointOf(client), server: endpointOf(server)}
	if v := t.Find(key); v != nil {
		return v
	}
	for i := range t.Entries {
		if e := &t.Entries[i]; e.InUse && e.Key.client == key.client && e.Key.server == key.server {
			return &e.Value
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
	for i := range t.Entries {
		e := &t.Entries[i]
		if c := P(&e.Value).shared(); e.InUse && c.labelled > 0 {
			flows = append(flows, Flow{e.Key.client.addrPort(), e.Key.server.addrPort(), c.labelled, c.spared})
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
