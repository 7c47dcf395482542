package dataplane

import (
	"net/netip"
	"slices"

	"refrain/internal/peer"
	"refrain/internal/settings"
	"refrain/internal/tunnel"
	"refrain/internal/wgconf"
)

// A member is a peer as its node knows it.
type member struct {
	*peer.Peer
	slot    int
	key     [32]byte // its public one, or zero
	network peer.Network
}

// name is empty without a WireGuard file.
func (m *member) name() string {
	if section := settings.SectionOf(m.Settings()); section != nil {
		return section.Name
	}
	return ""
}

// members are a node's peers. The one in slot zero has stores of its own and a link on every worker: see peer.Hub.
type members struct {
	list     []*member
	bySlot   map[int]*member
	byKey    map[[32]byte]*member
	lastSlot int
}

func (d *members) sole() *member { return d.bySlot[0] }

func (d *members) ByKey(key [32]byte) *peer.Peer { return peerOf(d.byKey[key]) }
func (d *members) BySlot(slot int) *peer.Peer    { return peerOf(d.bySlot[slot]) }

func peerOf(m *member) *peer.Peer {
	if m == nil {
		return nil
	}
	return m.Peer
}

// freeSlot goes round, so that what is under way for a peer that has gone meets no other.
func (d *members) freeSlot() int {
	for {
		d.lastSlot = d.lastSlot%(tunnel.Slots-1) + 1
		if d.bySlot[d.lastSlot] == nil {
			return d.lastSlot
		}
	}
}

// A placement says which worker has a hub's peer.
type placement struct {
	workers  int
	labelled bool // then one has all, as it has the labels
}

func (p placement) of(slot int) int {
	if p.labelled {
		return labelWorker
	}
	return slot % p.workers
}

func (e *End) placement() placement { return placement{e.config.workers(), e.labels != nil} }

func (e *End) peerConfig(s *Settings) peer.Config {
	c := &e.config
	return peer.Config{
		Settings: s, Workers: c.workers(), MaxFrame: c.LAN.MaxFrame, Port: c.Settings.ListenAddress().Port(),
		Stepped: c.Stepped, Origin: c.Origin, Random: c.Random, Probe: c.Probe, Tier: e.tier,
	}
}

// addSole is for a node that starts with one peer.
func (e *End) addSole() error {
	s, m := new(e.config.Settings), &member{network: e.networks()}
	if file := settings.FileOf(s); file != nil {
		s, m.key = settings.OfPeer(s, &file.Peers[0], false), file.Peers[0].PublicKey
	}
	config := e.peerConfig(s)
	config.Credentials, config.Network = credentialsOf(s, e.config.Key), m.network
	config.Address, config.HasStandby = e.config.Peer, len(e.config.Standby.Senders) > 0
	return e.add(m, config, e.workers)
}

func (e *End) addToHub(node *Settings, section *wgconf.Peer) error {
	s := settings.OfPeer(node, section, true)
	m := &member{slot: e.members.freeSlot(), key: section.PublicKey, network: e.networks()}
	config := e.peerConfig(s)
	config.Credentials, config.Network = credentialsOf(s, [32]byte{}), m.network
	config.Address, config.Hub = settings.LiteralPeer(s), e.hub
	config.Slot, config.Worker = m.slot, e.placement().of(m.slot)
	return e.add(m, config, e.workers[config.Worker:][:1])
}

func (e *End) add(m *member, config peer.Config, at []*worker) (err error) {
	if m.Peer, err = peer.New(config); err != nil {
		return err
	}
	d := &e.members
	d.list = append(d.list, m)
	d.bySlot[m.slot], d.byKey[m.key] = m, m
	m.Apply(config.Settings)
	for i, w := range at {
		x := &remote{slot: m.slot, first: i == 0, roster: &w.roster, egress: &w.egress, place: -1}
		w.loop.Do(func() {
			if x.link, err = m.Join(w.loop, x); err == nil {
				x.link.Connect(w.wan, w.standby)
				x.link.Configure(config.Settings)
				w.roster.add(x)
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// remove keeps the totals of the peers, so that none of the node's falls.
func (e *End) remove(gone func(*member) bool) {
	d := &e.members
	var leaving []*member
	for _, m := range d.list {
		if gone(m) {
			leaving = append(leaving, m)
		}
	}
	for _, m := range leaving {
		e.each(func(w *worker) { w.dismiss(m.slot, &e.retired) })
		e.retired.addPeer(m.Status())
		m.Close()
		delete(d.bySlot, m.slot)
		delete(d.byKey, m.key)
	}
	d.list = slices.DeleteFunc(d.list, func(m *member) bool { return d.bySlot[m.slot] == nil })
}

// becomeHub is for good.
func (e *End) becomeHub() (err error) {
	if e.hub, err = peer.NewHub(e.peerConfig(&e.config.Settings), e.loops()); err != nil {
		return err
	}
	whileParked(e.workers, func() {
		e.emptyRelays()
		for _, w := range e.workers {
			w.roster.uplink = e.hub.Uplink(w.id)
		}
		e.connect()
	})
	if sole := e.members.sole(); sole != nil {
		e.hub.Adopt(sole.Peer)
	}
	return nil
}

// followFile gives a hub the peers that its file has. Those that stay are left alone, unless their keys have changed.
func (e *End) followFile(s *Settings) error {
	file := settings.FileOf(s)
	if e.hub == nil {
		if err := e.becomeHub(); err != nil {
			return err
		}
	}
	e.hub.UseKey(file.PrivateKey)
	e.publicKey = wgconf.FormatKey(wgconf.PublicKey(file.PrivateKey))
	listed := map[[32]byte]bool{}
	for i := range file.Peers {
		listed[file.Peers[i].PublicKey] = true
	}
	e.remove(func(m *member) bool { return !listed[m.key] })
	for i := range file.Peers {
		section := &file.Peers[i]
		if m := e.members.byKey[section.PublicKey]; m != nil {
			m.Rekey(credentialsOf(settings.OfPeer(s, section, true), [32]byte{}))
			m.DropFormerPeer()
		} else if err := e.addToHub(s, section); err != nil {
			return err
		}
	}
	return nil
}

// applyToPeers gives each its settings, and returns the table of their addresses if the tunnel is routed.
func (e *End) applyToPeers(s *Settings) *allowedIPs {
	file, table := settings.FileOf(s), new(allowedIPs)
	if file == nil {
		for _, m := range e.members.list {
			m.Apply(s)
		}
		return e.allowed
	}
	for i := range file.Peers {
		section := &file.Peers[i]
		m := e.members.byKey[section.PublicKey]
		if e.hub == nil && !settings.IsHub(s) {
			m = e.members.sole()
		}
		if m == nil {
			continue
		}
		m.Apply(settings.OfPeer(s, section, e.hub != nil))
		for _, network := range section.AllowedIPs {
			table.Insert(network, m.slot)
		}
	}
	if !settings.Routed(s) {
		return e.allowed
	}
	return table
}

// PeerOf returns the name of the peer whose AllowedIPs have an address, or nothing.
func (e *End) PeerOf(address netip.Addr) string {
	e.control.Lock()
	defer e.control.Unlock()
	if e.allowed == nil {
		return ""
	}
	if slot, ok := e.allowed.Lookup(address); ok && e.members.bySlot[slot] != nil {
		return e.members.bySlot[slot].name()
	}
	return ""
}
