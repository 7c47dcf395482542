package ctrl

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/VictoriaMetrics/metrics"

	"refrain/dataplane"
	"refrain/internal/build"
	"refrain/internal/protocol"
)

//go:generate go test -run TestTheManualListsEachMetric -update

// metricsRoutes only reads, so it may face the network.
func (d *daemon) metricsRoutes() http.Handler {
	routes := http.NewServeMux()
	routes.HandleFunc("GET /metrics", func(w http.ResponseWriter, _ *http.Request) {
		stats := d.end.Stats()
		d.mutex.Lock()
		shedding := d.tuner.Shedding()
		d.mutex.Unlock()
		w.Header().Set("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
		var peers []dataplane.PeerStats
		if stats.Hub != nil {
			peers = d.end.AppendPeerStats(nil)
		}
		writeMetrics(w, &stats, peers, shedding)
	})
	routes.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		state := d.end.Stats().State
		if state != dataplane.Up {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		fmt.Fprintln(w, state)
	})
	return routes
}

// A family is a metric's name, once its help and type have been written.
type family struct {
	out  io.Writer
	name string
}

func (f family) with(label, value string) family {
	return family{f.out, fmt.Sprintf("%s{%s=%q}", f.name, label, value)}
}

func (f family) byReason(counts map[string]uint64) {
	for _, reason := range slices.Sorted(maps.Keys(counts)) {
		f.with("reason", reason).count(counts[reason])
	}
}

// The library would write empty help texts, so it is left only the samples, which are alike for both types.
func (f family) count(n uint64)    { metrics.WriteCounterUint64(f.out, f.name, n) }
func (f family) set(value float64) { metrics.WriteGaugeFloat64(f.out, f.name, value) }

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

func writeMetrics(out io.Writer, s *dataplane.Stats, peers []dataplane.PeerStats, shedding bool) {
	metric := func(name, help string) family {
		kind := "gauge"
		if strings.HasSuffix(name, "_total") {
			kind = "counter"
		}
		fmt.Fprintf(out, "# HELP refrain_%s %s\n# TYPE refrain_%[1]s %[3]s\n", name, help, kind)
		return family{out, "refrain_" + name}
	}
	writeNodeMetrics(metric, s)
	if s.Labels != nil {
		writeLabelMetrics(metric, s.Labels)
	}
	if s.Acceleration != nil {
		writeAccelerationMetrics(metric, s.Acceleration)
	}
	if s.Cache != nil {
		writeCacheMetrics(metric, s.Cache)
	}
	if s.Routed != nil {
		writeRoutedMetrics(metric, s.Routed)
	}
	if s.Hub != nil {
		writeHubMetrics(metric, s.Hub)
		writePeerMetrics(metric, peers)
	}
	if !s.Bridge {
		writeTunnelMetrics(metric, s, shedding)
	}
}

func writeNodeMetrics(metric func(name, help string) family, s *dataplane.Stats) {
	info := metric("build_info", "Always 1; the labels name the build, the protocol and the fingerprint code.")
	info.name += fmt.Sprintf(`{version=%q,protocol="%d",cpu_kernel=%q}`, build.Version(), protocol.Version, s.Kernel)
	info.set(1)
	metric("up", "1 while data crosses the tunnel both ways, with any peer, or both ports of a bridge have a link.").set(oneIf(s.State == dataplane.Up))

	for _, t := range []struct {
		name, what string
		dataplane.Traffic
	}{
		{"lan_receive", "received on the LAN port", s.LANIn}, {"lan_transmit", "sent on the LAN port", s.LANOut},
		{"wan_receive", "of the link received on the WAN port", s.WANIn}, {"wan_transmit", "of the link sent on the WAN port", s.WANOut},
	} {
		metric(t.name+"_frames_total", "Frames "+t.what+".").count(t.Frames)
		metric(t.name+"_bytes_total", "Bytes "+t.what+", with Ethernet headers.").count(t.Bytes)
	}
	drops := metric("dropped_frames_total", "Frames that did not reach the other LAN, by reason.")
	for reason, n := range s.Drops {
		drops.with("reason", dataplane.Drop(reason).String()).count(n)
	}
	drops.byReason(moreDrops(s))
	rejects := metric("rejected_datagrams_total", "Datagrams that had no effect, by reason.")
	for reason, n := range s.Rejects {
		rejects.with("reason", dataplane.Reject(reason).String()).count(n)
	}
	rejects.byReason(moreRejects(s))
	metric("wan_rate_bytes_per_second", "Rate that the WAN is paced to, as set or found; 0 is unlimited.").set(float64(s.Rate) / 8)
	metric("queued_frames", "Frames that wait for wan-rate, or for the tunnel to come up.").set(float64(s.Queued))
	metric("video_sent_pictures_total", "Pictures of video that the paced queue has let through.").count(s.PicturesSent)
	metric("video_dropped_pictures_total", "Pictures of video that the paced queue has dropped. One that is cut short also counts as sent.").count(s.PicturesDropped)
	metric("video_cut_bytes_total", "Bytes cut from MPEG-TS datagrams that were sent without them.").count(s.CutBytes)
	busy := metric("worker_busy_seconds_total", "Time that each worker has spent on traffic.")
	for id, d := range s.Busy {
		busy.with("worker", strconv.Itoa(id)).set(d.Seconds())
	}
}

func writeTunnelMetrics(metric func(name, help string) family, s *dataplane.Stats, shedding bool) {
	metric("bypassed_frames_total", "Frames sent without being searched, by reason.").byReason(bypasses(&s.Encoder))

	total := s.Encoder.Total()
	metric("encoded_frames_total", "Frames from the LAN that entered the tunnel.").count(total.Frames)
	metric("encoded_bytes_total", "Bytes of the frames that entered the tunnel.").count(total.Bytes)
	metric("record_bytes_total", "Bytes that the tunnel's frames became, before the tunnel's overhead.").count(s.Encoder.RecordBytes)
	metric("matched_bytes_total", "Bytes that crossed as references.").count(total.Matched)
	metric("references_total", "References sent.").count(s.Encoder.References)
	metric("compression_saved_bytes_total", "Bytes that compression removed.").count(s.Encoder.CompressionSaved)
	metric("shed_bytes_total", "Bytes of the frames that got less effort, so that the workers kept up.").count(s.Encoder.ShedBytes)
	metric("unstored_frames_total", "Frames sent without being stored, because no page was free.").count(s.Encoder.Unstored)
	writeEncodingMetrics(metric, s)
	writeStoreMetrics(metric, s)
	writeLimitMetrics(metric, s)
	writeDiskMetrics(metric, &s.Disk)

	metric("acknowledged_datagrams_total", "Datagrams sent that the peer has received.").count(s.Acked)
	metric("lost_datagrams_total", "Datagrams sent that the WAN has lost or made late, whether or not they were repaired.").count(s.Lost)
	writeRepairMetrics(metric, &s.Repair)
	writePaceMetrics(metric, &s.Path)
	metric("round_trip_seconds", "Smoothed round trip to the peer.").set(s.RoundTrip.Seconds())
	metric("path_mtu_bytes", "Longest IP packet known to reach the peer.").set(float64(s.PathMTU))
	metric("path_changes_total", "Times that the source address, next hop, MTU or WAN mode has changed.").count(s.PathChanges)
	metric("wan_standby", "1 while a UDP socket stands in for AF_XDP on the WAN.").set(oneIf(s.OnStandby))
	metric("handshakes_total", "Handshakes completed, key rotations included.").count(s.Handshakes)
	metric("old_keys_seconds", "After a change of keys here, how long the peer has left to follow; otherwise 0.").set(s.Keys.OldKeysLeft.Seconds())
	metric("epochs_total", "Times that the ends have started afresh, after a restart of either.").count(s.Epochs)
	metric("shedding", "1 while work is shed under overload.").set(oneIf(shedding))
}
