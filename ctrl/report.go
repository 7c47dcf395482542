package ctrl

import (
	"cmp"
	"slices"
	"time"

	"refrain/dataplane"
	"refrain/internal/human"
	"refrain/internal/wgconf"
)

// These bound the history to about 3 MiB, and that of each of a hub's peers to 100 KiB.
const (
	keptHours, keptDays = 48, 31
	keptNames           = 256 // of each kind, for each day
	others              = "others"

	lookEvery = 2 * time.Second
)

// totalOf counts both directions. What a cache or a router has served has crossed only the LAN.
func totalOf(s *dataplane.Stats) usage {
	sent := s.Encoder.Total().Bytes
	if s.Bridge {
		sent = s.WANOut.Bytes
	}
	if s.Labels != nil {
		sent += s.Labels.WithheldBytes
	}
	if s.Acceleration != nil {
		sent -= min(s.Acceleration.Repeated, sent) // no host has sent those twice
	}
	return usage{sent + s.LANOut.Bytes, s.WANOut.Bytes + s.WANIn.Bytes}
}

// A record is what an end remembers of its savings.
type record struct {
	began       time.Time
	names       int // that it keeps
	total       usage
	hours, days []period // oldest first
}

type period struct {
	start time.Time
	usage
	services, hosts, remoteHosts, peers tally // of a day
}

// A tally is usage by name. When it is full, the lesser half goes to others.
type tally map[string]usage

func (t *tally) add(name string, more usage, most int) {
	if *t == nil {
		*t = tally{}
	}
	if _, known := (*t)[name]; !known && len(*t) >= most {
		t.keepBusiest(most / 2)
	}
	t.put(name, more)
}

func (t tally) put(name string, more usage) {
	u := t[name]
	u.add(more)
	t[name] = u
}

func (t tally) keepBusiest(n int) {
	shares := t.shares()
	for _, s := range shares[min(n, len(shares)):] {
		if s.Name != others {
			delete(t, s.Name)
			t.put(others, usage{s.FrameBytes, s.RecordBytes})
		}
	}
}

func (t tally) shares() []Share {
	shares := []Share{}
	for name, u := range t {
		shares = append(shares, Share{name, u.frameBytes, u.linkBytes, human.Saved(u.frameBytes, u.linkBytes)})
	}
	last := func(s Share) float64 { return oneIf(s.Name == others) }
	slices.SortFunc(shares, func(a, b Share) int {
		return cmp.Or(cmp.Compare(last(a), last(b)), cmp.Compare(b.FrameBytes, a.FrameBytes), cmp.Compare(a.Name, b.Name))
	})
	return shares
}

// current returns the newest period, which is also the one for a clock that has been set back.
func current(periods *[]period, start time.Time, most int) *period {
	if n := len(*periods); n == 0 || start.After((*periods)[n-1].start) {
		*periods = append(slices.Delete(*periods, 0, max(n+1-most, 0)), period{start: start})
	}
	return &(*periods)[len(*periods)-1]
}

func (r *record) today(now time.Time) *period {
	return current(&r.days, time.Date(now.Year(), now.Month(), now.Day(), 0, 0, 0, 0, now.Location()), keptDays)
}

func (r *record) noteTotal(now time.Time, total usage) {
	// The kernel's drops can be counted late, so a total may fall a little.
	total = usage{max(total.frameBytes, r.total.frameBytes), max(total.linkBytes, r.total.linkBytes)}
	grown := total.since(r.total)
	r.total = total
	// Not by Truncate, since some zones are half an hour off; nor by Date, since an hour comes twice each autumn.
	hour := now.Truncate(time.Minute).Add(-time.Duration(now.Minute()) * time.Minute)
	current(&r.hours, hour, keptHours).add(grown)
	r.today(now).add(grown)
}

func (r *record) noteFlow(now time.Time, names *flowNames, grown usage) {
	day := r.today(now)
	day.services.add(names.service, grown, r.names)
	day.hosts.add(names.host, grown, r.names)
	day.remoteHosts.add(names.remoteHost, grown, r.names)
}

func (r *record) report() Report {
	periods := func(all []period) []Period {
		list := []Period{}
		for _, p := range all {
			list = append(list, Period{p.start, p.frameBytes, p.linkBytes, human.Saved(p.frameBytes, p.linkBytes)})
		}
		return list
	}
	shares := func(of func(*period) tally) []Share {
		all := tally{}
		for i := range r.days {
			for name, u := range of(&r.days[i]) {
				all.put(name, u)
			}
		}
		all.keepBusiest(keptNames)
		return all.shares()
	}
	var total usage
	for _, day := range r.days {
		total.add(day.usage)
	}
	since := r.began.Truncate(time.Second)
	if len(r.days) > 0 && r.days[0].start.After(since) {
		since = r.days[0].start
	}
	return Report{
		Since: since, FrameBytes: total.frameBytes, WireBytes: total.linkBytes,
		SavedPercent: human.Saved(total.frameBytes, total.linkBytes), Speedup: human.Speedup(total.frameBytes, total.linkBytes),
		ByHour: periods(r.hours), ByDay: periods(r.days),
		ByService:    shares(func(p *period) tally { return p.services }),
		ByHost:       shares(func(p *period) tally { return p.hosts }),
		ByRemoteHost: shares(func(p *period) tally { return p.remoteHosts }),
		ByPeer:       shares(func(p *period) tally { return p.peers }),
	}
}

// account brings the record up to date. It looks at the flows if they have moved, and at most so often. The caller holds the lock.
func (d *daemon) account(s *dataplane.Stats, every time.Duration) {
	now := time.Now()
	d.record.noteTotal(now, totalOf(s))
	traffic := s.LANIn.Frames + s.LANOut.Frames + s.Encoder.Total().Frames
	if every == 0 || traffic != d.tracker.traffic && now.Sub(d.tracker.lookAt) >= every {
		d.tracker.traffic = traffic
		d.tracker.look(d.end, now, func(names *flowNames, grown usage) {
			d.record.noteFlow(now, names, grown)
			if w := d.peers.byName[names.peer]; w != nil {
				w.record.noteFlow(now, names, grown)
			}
		})
	}
}

// report is that of one peer, or of the node if that is nil. The caller holds the lock.
func (d *daemon) report(peer *wgconf.Peer) Report {
	stats := d.end.Stats()
	if stats.Hub != nil {
		d.samplePeers(func(w *peerWatch, now *sample, _ []string) { d.accountPeer(w, time.Now(), now) })
	}
	d.account(&stats, 0)
	if peer == nil {
		return d.record.report()
	}
	report := cmp.Or(d.peers.byName[peer.Name], new(peerWatch)).record.report()
	report.Peer = peer.Name
	return report
}
