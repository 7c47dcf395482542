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
	return current(&r.days, startOfDay(now), keptDays)
}

func (r *record) noteTotal(now time.Time, total usage) {
	// The kernel's drops can be counted late, so a total may fall a little.
	total = usage{max(total.frameBytes, r.total.frameBytes), max(total.linkBytes, r.total.linkBytes)}
	grown := total.since(r.total)
	r.total = total
	current(&r.hours, startOfHour(now), keptHours).add(grown)
	r.today(now).add(grown)
}

func (r *record) noteFlow(now time.Time, names *flowNames, grown usage) {
	day := r.today(now)
	day.services.add(names.service, grown, r.names)
	day.hosts.add(names.host, grown, r.names)
	day.remoteHosts.add(names.remoteHost, grown, r.names)
}

// expire drops what has become too old while the end was stopped.
func (r *record) expire(now time.Time) {
	r.hours = from(r.hours, now.Add(-keptHours*time.Hour))
	r.days = from(r.days, now.AddDate(0, 0, -keptDays))
}

func from(periods []period, start time.Time) []period {
	for len(periods) > 0 && periods[0].start.Before(start) {
		periods = periods[1:]
	}
	return periods
}

func startOfDay(t time.Time) time.Time {
	return time.Date(t.Year(), t.Month(), t.Day(), 0, 0, 0, 0, t.Location())
}

// startOfHour does not use Truncate, since some zones are half an hour off; nor Date, since an hour comes twice each autumn.
func startOfHour(t time.Time) time.Time {
	return t.Truncate(time.Minute).Add(-time.Duration(t.Minute()) * time.Minute)
}

// A span is the part of a record that a report is of.
type span struct {
	start, end time.Time // which is zero for now
	byHours    bool
}

// spanOf widens to whole hours while those are kept, and else to whole days.
func spanOf(since, until, now time.Time) span {
	since = since.In(now.Location())
	hours, days := span{start: startOfHour(since), byHours: true}, span{start: startOfDay(since)}
	if !until.IsZero() {
		last := until.Add(-time.Nanosecond).In(now.Location())
		hours.end, days.end = startOfHour(last).Add(time.Hour), startOfDay(last).AddDate(0, 0, 1)
	}
	wholeDays := hours.start.Equal(days.start) && hours.end.Equal(days.end)
	if !wholeDays && now.Sub(hours.start) < (keptHours-1)*time.Hour {
		return hours
	}
	return days
}

// of returns the periods that begin in it.
func (s span) of(periods []period) []period {
	periods = from(periods, s.start)
	if s.end.IsZero() {
		return periods
	}
	return periods[:len(periods)-len(from(periods, s.end))]
}

func (r *record) totalIn(s span) (total usage) {
	periods := r.days
	if s.byHours {
		periods = r.hours
	}
	for _, p := range s.of(periods) {
		total.add(p.usage)
	}
	return total
}

func (r *record) report(s span) Report {
	days := span{start: startOfDay(s.start), end: s.end}.of(r.days)
	periods := func(all []period) []Period {
		list := []Period{}
		for _, p := range all {
			list = append(list, Period{p.start, p.frameBytes, p.linkBytes, human.Saved(p.frameBytes, p.linkBytes)})
		}
		return list
	}
	shares := func(of func(*period) tally) []Share {
		all := tally{}
		for i := range days {
			for name, u := range of(&days[i]) {
				all.put(name, u)
			}
		}
		all.keepBusiest(keptNames)
		return all.shares()
	}
	total, since := r.totalIn(s), r.began.Truncate(time.Second)
	if len(r.days) > 0 && r.days[0].start.After(since) {
		since = r.days[0].start
	}
	if s.start.After(since) {
		since = s.start
	}
	return Report{
		Since: since, Until: s.end, FrameBytes: total.frameBytes, WireBytes: total.linkBytes, SavedBytes: int64(total.frameBytes - total.linkBytes),
		SavedPercent: human.Saved(total.frameBytes, total.linkBytes), Speedup: human.Speedup(total.frameBytes, total.linkBytes),
		ByHour: periods(s.of(r.hours)), ByDay: periods(days),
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

// accountAll brings every record up to date. The caller holds the lock, as for the next.
func (d *daemon) accountAll() {
	stats := d.end.Stats()
	if stats.Hub != nil {
		d.samplePeers(func(w *peerWatch, now *sample, _ []string) { d.accountPeer(w, time.Now(), now) })
	}
	d.account(&stats, 0)
}

// report is that of one peer, or of the node if that is nil.
func (d *daemon) report(peer *wgconf.Peer, since, until time.Time) Report {
	d.accountAll()
	now := time.Now()
	s := spanOf(since, until, now)
	if peer != nil {
		r := &cmp.Or(d.peers.byName[peer.Name], new(peerWatch)).record
		r.expire(now)
		report := r.report(s)
		report.Peer = peer.Name
		return report
	}
	d.record.expire(now)
	report := d.record.report(s)
	if s.byHours && len(report.ByPeer) > 0 {
		peers := tally{}
		for name, w := range d.peers.byName {
			if total := w.record.totalIn(s); total != (usage{}) {
				peers[name] = total
			}
		}
		peers.keepBusiest(keptNames)
		report.ByPeer = peers.shares()
	}
	return report
}
