package ctrl

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"refrain/dataplane"
	"refrain/internal/human"
	"refrain/internal/settings"
	"refrain/internal/wgconf"
	"refrain/shim"
)

// recentSpan is what "recently" means in a status.
const recentSpan = 10 * time.Second

// end is what the daemon needs of a dataplane.Host.
type end interface {
	Apply(dataplane.Settings)
	Reload(s dataplane.Settings, key [32]byte) (taken []string, err error)
	Flush()
	Stats() dataplane.Stats
	AppendPeerStats([]dataplane.PeerStats) []dataplane.PeerStats
	PeerOf(netip.Addr) string
	AppendFlows(flows []shim.Flow, received bool) []shim.Flow
	Videos() []dataplane.Video
	ListCache(ctx context.Context, prefix string, limit int) ([]dataplane.CachedObject, error)
	PurgeCache(ctx context.Context, prefix string) (int, error)
	LabelledFlows() []dataplane.LabelledFlow
	Accelerated(from, to netip.AddrPort) string
	Mark(dataplane.Mark) (labelled bool, err error)
	Modes() (lan, wan string)
	Warnings() []string
}

type sample struct {
	dataplane.Stats
	at time.Duration
}

// A daemon keeps an end's settings and the recent history of its counters.
type daemon struct {
	end    end
	log    *slog.Logger
	origin time.Time
	bridge bool

	mutex        sync.Mutex
	operator     dataplane.Settings
	awaitRestart []string
	reloadFailed bool
	tuner        Tuner
	watch
	hub     bool
	peers   peerWatches
	warned  []string
	tracker tracker
	record  record
	file    historyFile
}

func newDaemon(e end, s dataplane.Settings, log *slog.Logger) *daemon {
	d := &daemon{end: e, log: log, origin: time.Now(), operator: s}
	d.record = record{began: d.origin, names: keptNames}
	d.history = []sample{d.sample()}
	d.bridge = d.history[0].Bridge
	return d
}

func (d *daemon) sample() sample { return sample{d.end.Stats(), time.Since(d.origin)} }

// tick feeds the tuner and logs what has changed.
func (d *daemon) tick() {
	now := d.sample()
	d.mutex.Lock()
	defer d.mutex.Unlock()
	was := d.history[len(d.history)-1]
	d.hub = now.Hub != nil
	if d.hub {
		d.watchPeers(now.at)
	} else {
		d.logChanges(&was, &now)
	}
	d.account(&now.Stats, lookEvery)
	d.note(&now)
	if now.at-d.history[0].at > recentSpan {
		d.history = slices.Delete(d.history, 0, 1)
	}
	if !d.operator.Autotune || d.bridge {
		d.tuner = Tuner{at: now.at, last: now.Stats}
	} else if d.tuner.Observe(now.at, &now.Stats) {
		d.log.Debug("tuned", "reasons", d.apply())
	}
	d.saveHistory(now.LANIn.Frames + now.LANOut.Frames)
	if isUp := now.State == dataplane.Up; now.at < 2*time.Second || !isUp && now.at < 5*time.Second {
		return // no end is up at once, and over a satellite it takes a few seconds
	}
	base := d.baseline(&now)
	warnings := d.warnings(&now, &base)
	for _, warning := range warnings {
		if !slices.Contains(d.warned, warning) {
			d.log.Warn(warning)
		}
	}
	d.warned = warnings
}

func (d *daemon) logChanges(was, now *sample) {
	if now.PathChanges != was.PathChanges {
		_, mode := d.end.Modes()
		d.log.Info("path changed", "from", now.Local, "wan-mode", mode)
	}
	if was.Stores.Restoring && !now.Stores.Restoring && now.Stores.RestoredBytes > 0 && now.Stores.Warning == "" {
		d.log.Info("stores restored", "sent", human.Bytes(now.Stores.Used[0]), "received", human.Bytes(now.Stores.Used[1]))
	}
	switch {
	case d.bridge && now.State != was.State:
		d.log.Info("bridge changed", "state", now.State)
	case now.State == dataplane.Up && (was.State != now.State || was.Epochs != now.Epochs):
		d.log.Info("tunnel up", "peer", now.Peer, "lanes", now.Lanes, "store-size", settings.FormatSize(now.StoreSize))
	case was.State == dataplane.Up && now.State != was.State:
		d.log.Warn("tunnel down", "state", now.State)
	}
}

// suits refuses, for a bridge, the settings of a tunnel.
func (d *daemon) suits(s *dataplane.Settings) error {
	if d.bridge {
		return s.SuitBridge()
	}
	return nil
}

// table returns the settings that apply to the node.
func (d *daemon) table() []settings.Setting {
	return slices.DeleteFunc(slices.Clone(settings.Table), func(s settings.Setting) bool { return d.bridge && !s.Bridge })
}

func (d *daemon) apply() (reasons map[string]string) {
	inForce, reasons := d.tuner.Settings(d.operator)
	d.end.Apply(inForce)
	for _, w := range d.peers.byKey {
		w.settings = nil
	}
	return reasons
}

// set applies all of the NAME=VALUE pairs, or none: to one peer, or to the node if that is nil. The caller holds the lock.
func (d *daemon) set(pairs []string, peer *wgconf.Peer) error {
	next, facts := d.operator, []any{"set", strings.Join(pairs, " ")}
	assign := next.Assign
	if peer != nil {
		assign = func(pairs ...string) error { return settings.SetForPeer(&next, peer.PublicKey, pairs...) }
		facts = append(facts, "peer", peer.Name)
	}
	if err := assign(pairs...); err != nil {
		return err
	}
	if err := d.suits(&next); err != nil {
		return err
	}
	if fixed := d.operator.NeedsRestart(&next); len(fixed) > 0 {
		return fmt.Errorf("%s cannot change while refrain runs: restart refrain with the new value", strings.Join(fixed, " and "))
	}
	d.operator = next
	d.apply()
	d.log.Info("settings changed", facts...)
	return nil
}

// reload takes all that it can from a configuration that has been read again, or else nothing.
func (d *daemon) reload(next dataplane.Settings, err error) {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	var taken []string
	if err == nil {
		taken, err = d.reloadEnd(&next)
	}
	d.reloadFailed = err != nil
	if err != nil {
		d.log.Error("configuration not reloaded, and nothing changed", "error", err)
		return
	}
	d.awaitRestart = slices.DeleteFunc(d.operator.NeedsRestart(&next), func(name string) bool { return slices.Contains(taken, name) })
	for _, name := range d.awaitRestart {
		s, _ := settings.Find(name)
		_ = next.Set(name, d.operator.Get(s)) // a value in use is valid
	}
	if settings.FileOf(&next) != nil && !next.Chosen("listen") {
		next.Listen = d.operator.Listen // a file that leaves the port open keeps it
	}
	d.hub, d.tracker.renamed = d.isHub(), true
	d.operator = next
	d.apply()
	d.log.Info("configuration reloaded")
}

func (d *daemon) reloadEnd(next *dataplane.Settings) (taken []string, err error) {
	if d.bridge {
		return nil, next.SuitBridge()
	}
	key, err := sharedKey(next)
	if err != nil {
		return nil, err
	}
	return d.end.Reload(*next, key)
}

// flush returns once both ends have emptied their stores.
func (d *daemon) flush(ctx context.Context) error {
	if d.bridge {
		return errors.New("a bridge has no stores, so there is nothing to flush")
	}
	d.end.Flush()
	ctx, cancel := context.WithTimeout(ctx, 8*time.Second)
	defer cancel()
	for stats := d.end.Stats(); stats.Flushing; stats = d.end.Stats() {
		if ctx.Err() != nil && (stats.Stores.Warning != "" || stats.Disk.Removing) {
			return errors.New("the files in store-dir could not be removed: 'refrain status' says why")
		}
		if ctx.Err() != nil && stats.Hub != nil {
			return fmt.Errorf("no answer from %s: those stores will be emptied when there is one", strings.Join(d.unflushed(), ", "))
		}
		if stats.State != dataplane.Up || ctx.Err() != nil {
			return errors.New("the peer does not answer, so its stores will be emptied when it does, unless this end restarts first")
		}
		time.Sleep(10 * time.Millisecond)
	}
	return nil
}
