package ctrl

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"refrain/dataplane"
	"refrain/internal/human"
	"refrain/internal/settings"
	"refrain/internal/wgconf"
)

const (
	// watchEvery is how often a hub's peers are sampled.
	watchEvery = time.Second
	// peerNames is keptNames for one peer's record.
	peerNames = 8
)

// A peerWatch is what a hub's daemon remembers of one peer.
type peerWatch struct {
	watch
	name, key string
	record    record
	settings  *dataplane.Settings // or nil, until they are needed
	warned    []string
	seen      uint64 // at which look
}

// peerWatches has those by public key.
type peerWatches struct {
	byKey  map[string]*peerWatch
	byName map[string]*peerWatch
	stats  []dataplane.PeerStats // as last asked for
	looks  uint64
	lookAt time.Duration
}

func (p *peerWatches) lists(key string) bool {
	return slices.ContainsFunc(p.stats, func(s dataplane.PeerStats) bool { return s.Keys.PeerKey == key })
}

// samplePeers calls visit for each of a hub's. The caller holds d.mutex, as for all in this file.
func (d *daemon) samplePeers(visit func(w *peerWatch, now *sample, more []string)) {
	p := &d.peers
	if p.byKey == nil {
		p.byKey, p.byName = map[string]*peerWatch{}, map[string]*peerWatch{}
	}
	p.stats = d.end.AppendPeerStats(p.stats[:0])
	p.looks++
	now := sample{at: time.Since(d.origin)}
	for i := range p.stats {
		stats := &p.stats[i]
		now.Stats = stats.Stats
		w := p.byKey[stats.Keys.PeerKey]
		if w == nil {
			w = &peerWatch{key: stats.Keys.PeerKey, record: record{began: time.Now(), names: peerNames}}
			if saved, ok := d.file.waiting[stats.Keys.PeerKey]; ok {
				w.record = saved
				delete(d.file.waiting, stats.Keys.PeerKey)
			} else if former := p.byName[stats.Name]; former != nil && !p.lists(former.key) {
				w.record = former.record
				w.record.total = usage{}
				delete(p.byKey, former.key)
				d.log.Info("peer has a new key", "name", stats.Name, "key", w.key)
			}
			w.history = append(make([]sample, 0, 5), sample{at: now.at - watchEvery})
			p.byKey[stats.Keys.PeerKey] = w
		}
		w.name, w.seen = stats.Name, p.looks
		p.byName[w.name] = w
		visit(w, &now, stats.Warnings)
	}
	for key, w := range p.byKey {
		if w.seen != p.looks {
			d.log.Info("peer removed", "name", w.name, "key", key)
			delete(p.byKey, key)
		}
	}
	for name, w := range p.byName {
		if w.seen != p.looks || w.name != name {
			delete(p.byName, name)
		}
	}
}

// watchPeers is a hub's part of a tick.
func (d *daemon) watchPeers(at time.Duration) {
	if at-d.peers.lookAt < watchEvery*9/10 {
		return
	}
	d.peers.lookAt = at
	clock := time.Now()
	d.samplePeers(func(w *peerWatch, now *sample, more []string) {
		was := &w.history[len(w.history)-1]
		switch {
		case now.State == dataplane.Up && (was.State != now.State || was.Epochs != now.Epochs):
			d.log.Info("peer up", "name", w.name, "address", now.Peer)
		case was.State == dataplane.Up && now.State != was.State:
			d.log.Warn("peer down", "name", w.name, "state", now.State)
		}
		w.note(now)
		w.thin()
		d.accountPeer(w, clock, now)
		w.warned = d.peerWarnings(w, now, more)
	})
}

func (d *daemon) accountPeer(w *peerWatch, clock time.Time, now *sample) {
	before := w.record.total
	w.record.noteTotal(clock, totalOf(&now.Stats))
	if grown := w.record.total.since(before); grown != (usage{}) {
		d.record.today(clock).peers.add(w.name, grown, keptNames)
	}
}

// thin keeps four samples: one from five to ten seconds ago, one from since then, and the latest two.
func (w *watch) thin() {
	switch h := w.history; {
	case len(h) <= 4:
	case h[4].at-h[1].at >= recentSpan/2:
		w.history = slices.Delete(h, 0, 1)
	default:
		w.history = slices.Delete(h, 2, 3)
	}
}

// findPeer takes a name, a public key or the start of one, or an address in a peer's AllowedIPs.
func (d *daemon) findPeer(typed string) (*wgconf.Peer, error) {
	file := settings.FileOf(&d.operator)
	if file == nil {
		return nil, errors.New("only the peers of a WireGuard file have names: leave --peer out")
	}
	const leastOfKey = 4
	typed = strings.TrimSpace(typed)
	key, isKey := wgconf.ParseKey(typed)
	address, _ := netip.ParseAddr(typed)
	var names []string
	var byStart []*wgconf.Peer
	var byAddress *wgconf.Peer
	longest := -1
	for i := range file.Peers {
		p := &file.Peers[i]
		if isKey && p.PublicKey == key || strings.EqualFold(p.Name, typed) {
			return p, nil
		}
		if isKey {
			continue
		}
		names = append(names, p.Name)
		if len(typed) >= leastOfKey && strings.HasPrefix(wgconf.FormatKey(p.PublicKey), strings.TrimSuffix(typed, "…")) {
			byStart = append(byStart, p)
		}
		for _, network := range p.AllowedIPs {
			if network.Contains(address) && network.Bits() > longest {
				byAddress, longest = p, network.Bits()
			}
		}
	}
	switch nearest, near := human.Nearest(typed, names); {
	case byAddress != nil:
		return byAddress, nil
	case len(byStart) == 1:
		return byStart[0], nil
	case len(byStart) > 1:
		return nil, fmt.Errorf("%d peers' keys start with %q: give more of it", len(byStart), typed)
	case near:
		return nil, fmt.Errorf("there is no peer %.64q; did you mean %q?", typed, nearest)
	}
	return nil, fmt.Errorf("there is no peer %.64q: 'refrain status' lists them", typed)
}

// narrow returns nil for the whole node: if no peer is named, or it is the only one that the node has had.
func (d *daemon) narrow(typed string) (*wgconf.Peer, error) {
	if typed == "" {
		return nil, nil
	}
	section, err := d.findPeer(typed)
	if err != nil || !d.isHub() {
		return nil, err
	}
	return section, nil
}

func (d *daemon) isHub() bool { return d.hub || settings.IsHub(&d.operator) }

// listPeers returns those of a hub, by name.
func (d *daemon) listPeers() []Peer {
	list := []Peer{}
	d.samplePeers(func(w *peerWatch, now *sample, more []string) {
		list = append(list, w.peerLine(w.name, now, d.peerWarnings(w, now, more)))
	})
	slices.SortFunc(list, func(a, b Peer) int { return compareNames(a.Name, b.Name) })
	return list
}

// compareNames puts shop9 before shop10.
func compareNames(a, b string) int {
	const digits = "0123456789"
	return cmp.Or(cmp.Compare(strings.TrimRight(a, digits), strings.TrimRight(b, digits)), cmp.Compare(len(a), len(b)), cmp.Compare(a, b))
}

func (w *watch) peerLine(name string, now *sample, warnings []string) Peer {
	second, recent := w.secondBefore(now), &w.history[0]
	p := Peer{
		Name: name, PublicKey: now.Keys.PeerKey, Up: now.State == dataplane.Up, State: string(now.State),
		AllowedIPs: []string{}, Warnings: append([]string{}, warnings...),
		UpSeconds: now.UpFor.Seconds(), RoundTripSeconds: now.RoundTrip.Seconds(), LossPercent: lossPercent(now, recent),
		WANRateBitsPerSecond: now.Rate, Limits: limitsOf(&now.Stats),
		RxBitsPerSecond: bitsPerSecond(now.WANIn, second.WANIn, now.at-second.at),
		TxBitsPerSecond: bitsPerSecond(now.WANOut, second.WANOut, now.at-second.at),
	}
	p.Sent, p.Received = savingsOf(now, recent)
	if now.Routed != nil {
		p.AllowedIPs = routedStatus(now.Routed).AllowedIPs
	}
	if now.Peer.IsValid() {
		p.Endpoint = now.Peer.String()
	}
	if now.Handshakes > 0 {
		p.LastHandshakeSeconds = new(now.SinceHandshake.Seconds())
	}
	return p
}

// peerStatus is the status as far as it concerns one of a hub's peers.
func (d *daemon) peerStatus(section *wgconf.Peer, node *Status) (s Status) {
	key := wgconf.FormatKey(section.PublicKey)
	d.samplePeers(func(w *peerWatch, now *sample, more []string) {
		if now.Keys.PeerKey != key {
			return
		}
		own := settings.OfPeer(&d.operator, section, true)
		s = d.describe(&w.watch, now, own)
		s.Settings = slices.DeleteFunc(d.listSettings(section), func(s Setting) bool { return !s.Live })
		s.Warnings = append([]string{}, d.peerWarnings(w, now, more)...)
		if isAway(now) {
			s.Warnings = append(s.Warnings, pairWarnings[now.State])
		}
		s.Peers = []Peer{w.peerLine(w.name, now, s.Warnings)}
		s.CPUKernel, s.WorkerLoadPercent = node.CPUKernel, node.WorkerLoadPercent
		s.StoreUsedBytes, s.StoreSizeBytes = node.StoreUsedBytes, node.StoreSizeBytes
		s.Stores.Sent, s.Stores.Received = node.Stores.Sent, node.Stores.Received
	})
	return s
}

// unflushed names the first of a hub's peers that have been met and have yet to flush.
func (d *daemon) unflushed() (names []string) {
	for _, p := range d.end.AppendPeerStats(nil) {
		if p.Flushing && p.State != dataplane.Waiting && len(names) < warnedPeers {
			names = append(names, p.Name)
		}
	}
	return names
}

func hubStatus(s *dataplane.HubStats) *Hub {
	return &Hub{
		Peers: s.Peers, PeersUp: s.Up, SharedBytes: s.SharedBytes, RefusedBytes: s.RefusedBytes, RecordBytes: s.Described,
		TableBytes: s.Tables, TableSizeBytes: s.TablesSize, TablesRefused: s.TablesRefused,
	}
}
