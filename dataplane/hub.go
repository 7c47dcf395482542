package dataplane

import (
	"refrain/internal/peer"
	"refrain/internal/settings"
)

// HubStats describe a node whose file has, or has had, more or fewer peers than one.
type HubStats struct {
	Peers, Up int
	// SharedBytes were sent to one peer when the store had them for another, and so were not kept again.
	SharedBytes uint64
	// RefusedBytes came from peers when there was no room to keep them.
	RefusedBytes uint64
	// Described is the memory for each peer's record of what it has.
	Described int
	// Tables is the memory for what is under way, and for zstd's histories.
	Tables, TablesSize int
	TablesRefused      uint64 // times
	// Problem is why the last change of the peers was left unfinished, if it was.
	Problem error
}

// PeerStats describe one peer of a hub, as Stats do the only one of another node. They leave out what the peers share.
type PeerStats struct {
	Name string
	Stats
	Warnings []string // about the way to it
}

// AppendPeerStats appends those of a hub's peers, or of a tunnel's only one.
func (e *End) AppendPeerStats(list []PeerStats) []PeerStats {
	e.control.Lock()
	defer e.control.Unlock()
	places := make([]int, 0, len(e.members.list)+1)
	for _, m := range e.members.list {
		places = append(places, make([]int, max(m.slot+1-len(places), 0))...)
		places[m.slot] = len(list)
		list = append(list, PeerStats{Name: m.name(), Warnings: m.network.Warnings()})
		s, status := &list[len(list)-1].Stats, m.Status()
		s.addPeer(status)
		e.describePeer(s, m, &status)
		if e.tier != nil {
			s.Disk.Size = e.config.Settings.StoreDisk
			s.Disk.addPeer(&status)
		}
	}
	e.each(func(w *worker) {
		for x := range w.roster.all {
			s := &list[places[x.slot]].Stats
			s.LANIn.merge(x.lanIn)
			s.LANOut.merge(x.lanOut)
			s.WANIn.merge(x.wanIn)
			s.addRemote(x)
			s.describeRemote(x)
		}
	})
	return list
}

// describeHub follows the peers' totals. The node is up while any peer is.
func (e *End) describeHub(s *Stats) {
	status := e.hub.Status()
	s.Hub.SharedBytes, s.Hub.RefusedBytes = status.Shared, status.Refused
	s.Hub.Described, s.Hub.TablesRefused = status.Described, status.TablesRefused
	s.Hub.Tables, s.Hub.TablesSize = status.Tables, status.TablesSize
	s.Hub.Problem = e.peersError
	s.addMessages(&e.hub.Messages)

	s.State = Waiting
	if s.Hub.Up > 0 {
		s.State = Up
	}
	s.Keys.PublicKey, s.Port = e.publicKey, e.config.Settings.ListenAddress().Port()
	s.Rate, s.Path.Queue = status.Rate, status.Queue
	s.Stores.Used = [2]int{s.Stores.Used[0] + min(status.Sent, e.config.Settings.StoreSize), s.Stores.Used[1] + status.Received}
	s.StoreUsed, s.StoreSize = s.Stores.Used[0], e.config.Settings.StoreSize
	s.Routed = &RoutedStats{Interface: settings.FileOf(&e.config.Settings).Name(), SourceNotAllowed: s.refused}
}

// addToHub counts one of its peers.
func (s *Stats) addToHub(m *member, status *peer.Status) {
	s.Hub.Peers++
	if status.State == peer.Up {
		s.Hub.Up++
		s.UpFor = max(s.UpFor, status.UpFor)
		s.Protocol, s.Flushing = status.Terms.Version, s.Flushing || status.Flushing
	}
	s.Keys.OldKeysLeft = max(s.Keys.OldKeysLeft, status.OldKeysLeft)
	if m.slot == 0 {
		s.Stores.Used = status.Used
	}
}

// serveTurns lets the remotes that wait for the uplink send, each in its turn.
func (w *worker) serveTurns() {
	const mostTurns = 64
	s, uplink := &w.step, w.roster.uplink
	defer uplink.Pause()
	for range mostTurns {
		shaper := uplink.Next(s.now)
		if shaper == nil {
			return
		}
		x := shaper.Link().(*peer.Link).LAN().(*remote)
		w.ready(x)
		mended := x.link.Mend()
		sent := w.serveShaper(shaper)
		x.worked, s.busy = x.worked || sent, s.busy || mended
		if (sent || mended) && shaper.Len() > 0 {
			shaper.AwaitTurn(s.now)
		}
		s.throttled = true
	}
}
