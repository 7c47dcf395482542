package ctrl

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"refrain/dataplane"
	"refrain/internal/build"
	"refrain/internal/human"
	"refrain/internal/settings"
	"refrain/internal/wgconf"
	"refrain/shim"
)

var bypassNames = map[shim.Treatment]string{shim.Small: "small", shim.Ruled: "rule", shim.Skipped: "opaque"}

const overloadName = "overload"

// bypasses returns the frames that were not searched, by reason.
func bypasses(c *shim.Counters) map[string]uint64 {
	counts := map[string]uint64{overloadName: c.Overloaded}
	for treatment, name := range bypassNames {
		counts[name] = c.ByTreatment[treatment].Frames
	}
	counts[bypassNames[shim.Skipped]] -= c.Overloaded
	return counts
}

// status is that of one peer, or of the node if that is nil. The caller holds the lock.
func (d *daemon) status(peer *wgconf.Peer) Status {
	now := d.sample()
	s := d.describe(&d.watch, &now, &d.operator)
	if peer != nil {
		return d.peerStatus(peer, &s)
	}
	s.Settings = slices.DeleteFunc(d.listSettings(nil), func(s Setting) bool { return !s.Live })
	if now.Hub != nil {
		s.Hub, s.Peers = hubStatus(now.Hub), d.listPeers()
	}
	base := d.baseline(&now)
	s.Warnings = d.warnings(&now, &base)
	if file := settings.FileOf(&d.operator); file != nil && now.Hub == nil {
		s.Peers = []Peer{d.peerLine(file.Peers[0].Name, &now, s.Warnings)}
	}
	return s
}

func bitsPerSecond(now, before dataplane.Traffic, span time.Duration) float64 {
	return 8 * float64(now.Bytes-min(before.Bytes, now.Bytes)) / max(span, time.Microsecond).Seconds()
}

func savings(frames, wire, framesBefore, wireBefore uint64) Savings {
	return Savings{frames, wire, human.Saved(frames, wire), human.Saved(frames-framesBefore, wire-wireBefore), frames - framesBefore}
}

func savingsOf(now, recent *sample) (sent, received Savings) {
	return savings(now.Encoder.Total().Bytes, now.WANOut.Bytes, recent.Encoder.Total().Bytes, recent.WANOut.Bytes),
		savings(now.LANOut.Bytes, now.WANIn.Bytes, recent.LANOut.Bytes, recent.WANIn.Bytes)
}

// describe leaves out the settings, the warnings and the peers.
func (d *daemon) describe(w *watch, latest *sample, operator *dataplane.Settings) Status {
	now := *latest
	second, recent := w.secondBefore(latest), w.history[0]
	span := now.at - second.at
	side := func(name, mode string, in, out, inBefore, outBefore dataplane.Traffic) Side {
		return Side{name, mode, in.Frames, in.Bytes, out.Frames, out.Bytes, bitsPerSecond(in, inBefore, span), bitsPerSecond(out, outBefore, span)}
	}
	base := w.baseline(&now)
	lanMode, wanMode := d.end.Modes()
	s := Status{
		Version: build.Version(), Up: now.State == dataplane.Up, State: string(now.State), Peer: operator.Peer,
		UpSeconds: now.UpFor.Seconds(), RoundTripSeconds: now.RoundTrip.Seconds(), LossPercent: lossPercent(&now, &recent),
		PathMTU: now.PathMTU, Lanes: now.Lanes, CPUKernel: string(now.Kernel),
		LAN:            side(d.operator.LAN, lanMode, now.LANIn, now.LANOut, second.LANIn, second.LANOut),
		WAN:            side(d.operator.WAN, wanMode, now.WANIn, now.WANOut, second.WANIn, second.WANOut),
		StoreUsedBytes: now.StoreUsed, StoreSizeBytes: now.StoreSize,
		Drops: map[string]uint64{}, Rejects: map[string]uint64{}, Bypasses: bypasses(&now.Encoder),
		RecentDrops: map[string]uint64{}, RecentRejects: map[string]uint64{}, PathChanges: now.PathChanges,
	}
	s.Sent, s.Received = savingsOf(&now, &recent)
	s.Video = Video{now.PicturesSent, now.PicturesDropped, now.CutBytes}
	s.Cache = cacheStatus(now.Cache)
	s.WANRateBitsPerSecond, s.Contested = now.Rate, now.Contested
	s.Labels = labelStatus(now.Labels)
	s.Acceleration = accelerationStatus(now.Acceleration)
	s.Link = "tunnel"
	if d.bridge {
		s.Link = "bridge"
		s.Sent = savings(now.WANOut.Bytes, now.WANOut.Bytes, recent.WANOut.Bytes, recent.WANOut.Bytes)
		s.Received = savings(now.LANOut.Bytes, now.LANOut.Bytes, recent.LANOut.Bytes, recent.LANOut.Bytes)
	} else {
		s.Pace = &Pace{now.Path.Queue.Seconds(), now.Path.Drains, now.Path.LossCuts, now.Path.Contests}
		s.Repair = repairStatus(&now, &recent, &base)
		s.Encoding = encodingStatus(&now.Stats, &recent.Stats)
		s.Limits = limitsOf(&now.Stats)
		s.Stores = storeStatus(&now.Stats)
		s.Listen = d.operator.Listen
		s.Keys = &Keys{now.Keys.Cipher, now.Keys.PublicKey, now.Keys.PeerKey, now.Keys.OldKeysLeft.Seconds()}
	}
	if now.Keys.PublicKey != "" && !d.operator.Chosen("listen") {
		s.Listen = fmt.Sprint(":", now.Port)
	}
	s.Routed = routedStatus(now.Routed)
	if now.Routed != nil {
		s.LAN.Interface, s.WAN.Interface = now.Routed.Interface, cmp.Or(now.Egress, s.WAN.Interface)
	}
	if now.Handshakes > 0 {
		s.LastHandshakeSeconds = new(now.SinceHandshake.Seconds())
	}
	total := totalOf(&now.Stats)
	s.SavedBytes, s.Speedup = int64(total.frameBytes-total.linkBytes), human.Speedup(total.frameBytes, total.linkBytes)
	if now.Peer.IsValid() {
		s.Peer = now.Peer.String()
	}
	encoded := now.Encoder.Total().Bytes
	s.ShedPercent = human.Percent(now.Encoder.ShedBytes, encoded)
	s.RecentShedPercent = human.Percent(now.Encoder.ShedBytes-recent.Encoder.ShedBytes, encoded-recent.Encoder.Total().Bytes)
	opaque, earlier := now.Encoder.ByTreatment[shim.SearchedOpaque], recent.Encoder.ByTreatment[shim.SearchedOpaque]
	s.RecentOpaquePercent = human.Percent(opaque.Bytes-opaque.Matched-(earlier.Bytes-earlier.Matched), encoded-recent.Encoder.Total().Bytes)
	if now.Local.IsValid() {
		s.LocalAddress = now.Local.String()
	}
	for i, busy := range now.Busy {
		s.WorkerLoadPercent = append(s.WorkerLoadPercent, min(100, 100*(busy-second.Busy[i]).Seconds()/span.Seconds()))
	}
	for reason, n := range now.Drops {
		s.Drops[dataplane.Drop(reason).String()] = n
		s.RecentDrops[dataplane.Drop(reason).String()] = n - min(n, base.Drops[reason])
	}
	for reason, n := range now.Rejects {
		s.Rejects[dataplane.Reject(reason).String()] = n
		s.RecentRejects[dataplane.Reject(reason).String()] = n - min(n, base.Rejects[reason])
	}
	addReasons(s.Drops, s.RecentDrops, moreDrops(&now.Stats), moreDrops(&base.Stats))
	addReasons(s.Rejects, s.RecentRejects, moreRejects(&now.Stats), moreRejects(&base.Stats))
	return s
}

func lossPercent(now, before *sample) float64 {
	return human.Percent(now.Lost-before.Lost, now.Lost+now.Acked-before.Lost-before.Acked)
}

// listSettings returns those of one peer, or of the node if that is nil.
func (d *daemon) listSettings(peer *wgconf.Peer) (list []Setting) {
	operator := &d.operator
	if peer != nil {
		operator = settings.OfPeer(operator, peer, true)
	}
	inForce, reasons := d.tuner.Settings(*operator)
	for _, s := range d.table() {
		reason := "default"
		if d.operator.Chosen(s.Name) {
			reason = "set"
		}
		if peer != nil && settings.IsChosenForPeer(operator, peer.PublicKey, s.Name) {
			reason = "set for this peer"
		} else if peer != nil && operator.Get(&s) != d.operator.Get(&s) {
			reason = "default"
		}
		list = append(list, Setting{s.Name, operator.Get(&s), inForce.Get(&s), cmp.Or(reasons[s.Name], reason), s.Live})
	}
	return list
}
