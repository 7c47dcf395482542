package ctrl

import (
	"cmp"
	"fmt"
	"strings"

	"refrain/dataplane"
	"refrain/internal/settings"
)

// warnedPeers bounds those whose warnings a hub's status repeats.
const warnedPeers = 10

const setRepair = "set repair=auto"

// hubWordings replace the advice to restart, which would cost every other peer its stores.
var hubWordings = map[string]string{
	oldKeysWarning: "Its keys have changed here and not yet there, so it keeps its session for ten minutes. To end that now, take it out of the file for one reload.",
	staleWarning:   "Its handshakes are older than its earlier ones: set its clock, or take it out of the file for one reload.",
}

func isAway(s *sample) bool { return s.State == dataplane.Waiting || s.State == dataplane.NoAnswer }

func (d *daemon) peerWarnings(w *peerWatch, now *sample, more []string) []string {
	list := append(d.peerLinkWarnings(w, now), more...)
	for i, text := range list {
		list[i] = cmp.Or(hubWordings[text], text)
		// The peer may have a value of its own, which the node's would not change.
		list[i] = strings.Replace(list[i], setRepair, setRepair+" for it, with 'refrain set --peer'", 1)
	}
	return list
}

// peerLinkWarnings is silent about a peer that is merely away, as those of a hub often are.
func (d *daemon) peerLinkWarnings(w *peerWatch, now *sample) []string {
	base := w.baseline(now)
	if isAway(now) {
		return append(routeWarnings(now), keyWarnings(now, &base)...)
	}
	if w.settings == nil {
		w.settings = &d.operator
		if section, err := d.findPeer(now.Keys.PeerKey); err == nil {
			w.settings = settings.OfPeer(&d.operator, section, true)
		}
	}
	return w.linkWarnings(now, &base, w.settings)
}

func (d *daemon) hubWarnings(now, before *sample) (list []string) {
	hub := now.Hub
	warn := func(applies bool, text string) {
		if applies {
			list = append(list, text)
		}
	}
	warn(hub.Peers == 0, "The file has no [Peer]: add one for each branch, and reload.")
	warn(hub.Peers > 0 && hub.Up == 0, "No peer is up: give each an Endpoint that names this hub, and let UDP to this port through any firewall.")
	warn(now.Rejects[dataplane.WrongKey] > before.Rejects[dataplane.WrongKey],
		"Handshakes arrive that no [Peer] accounts for: from a branch that was removed or never added, whose key has changed there and not here, that has a wrong key for this hub, or that runs WireGuard.")
	warn(before.Hub != nil && hub.TablesRefused > before.Hub.TablesRefused,
		"The peers have more under way than there is memory for, so some loss goes unrepaired: raise store-size, which that memory follows.")
	warn(d.operator.StoreDisk > 0 && hub.Up > 0 && now.Disk.Peers == 0, "No peer that is up has store-disk, so this hub's is not used: set it there too, with store-dir.")
	if hub.Problem != nil {
		list = append(list, fmt.Sprintf("Not all peers of the file could be added (%v): free some memory, and reload.", hub.Problem))
	}
	warned := 0
	for i := range d.peers.stats {
		w := d.peers.byKey[d.peers.stats[i].Keys.PeerKey]
		warned += min(len(w.warned), 1)
		for _, text := range w.warned {
			warn(warned <= warnedPeers, "Peer "+w.name+": "+text)
		}
	}
	warn(warned > warnedPeers, "Other peers have warnings too: 'refrain status --json' has them all.")
	return list
}
