package labels

import (
	"net/netip"
	"time"

	"refrain/internal/tcp"
)

// conns is a table of connections by client and server, whose values start with a conn.
type conns[V any, P interface {
	*V
	shared() *conn
}] struct {
	tcp.Table[tcp.Key, V]
	// canSpare reports whether a connection would go on unharmed without the node.
	canSpare func(*V) bool
}

// open returns a connection's entry, which is new if it had none, or nil if there is no room.
func (t *conns[V, P]) open(key tcp.Key, n *common) *V {
	if v := t.Find(key); v != nil {
		return v
	}
	if t.Full() {
		victim := t.Victim(n.now, t.canSpare)
		if victim == nil {
			return nil
		}
		if !P(victim).shared().closed() {
			n.counters.Evicted++
		}
		t.Remove(P(victim).shared().id)
	}
	id, v := t.Add(n.now, key)
	var fresh V
	*v = fresh
	P(v).shared().id = id
	t.WakeBy(id, n.now+handshakeTimeout)
	return v
}

// heard is for after each segment that is believed.
func (t *conns[V, P]) heard(now time.Duration, c *conn) {
	if c.closed() {
		t.Retire(now, c.id)
	} else {
		t.Use(now, c.id)
	}
}

// step serves those that are awake, and removes those that have been silent for too long.
func (t *conns[V, P]) step(now time.Duration, serve func(*V)) (due time.Duration) {
	for range t.Ready(now) {
		v := t.Next()
		c := P(v).shared()
		expiry := t.UsedAt(c.id) + c.timeout()
		if now >= expiry {
			t.Remove(c.id)
			continue
		}
		t.WakeBy(c.id, min(expiry, now+closedTimeout))
		if c.phase == established {
			serve(v)
		}
	}
	return t.Due()
}

// between finds a connection whatever its VLAN.
func (t *conns[V, P]) between(client, server netip.AddrPort) *V {
	client = netip.AddrPortFrom(client.Addr().Unmap().WithZone(""), client.Port())
	server = netip.AddrPortFrom(server.Addr().Unmap().WithZone(""), server.Port())
	if v := t.Find(tcp.KeyOf(client, server, 0)); v != nil {
		return v
	}
	for v := range t.All() {
		if first, second := t.KeyAt(P(v).shared().id).Ends(); first == client && second == server {
			return v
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
	for v := range t.All() {
		if c := P(v).shared(); c.labelled > 0 {
			client, server := t.KeyAt(c.id).Ends()
			flows = append(flows, Flow{client, server, c.labelled, c.spared})
		}
	}
	return flows
}
