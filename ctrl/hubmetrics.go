package ctrl

import "refrain/dataplane"

// labelledPeers bounds the values of the peer label. Further peers are added up under otherPeers.
const labelledPeers, otherPeers = 256, "[others]"

func writeHubMetrics(metric func(name, help string) family, s *dataplane.HubStats) {
	metric("peers", "Peers in the file.").set(float64(s.Peers))
	metric("peers_up", "Peers with which data crosses both ways.").set(float64(s.Up))
	metric("store_shared_bytes_total", "Bytes sent to one peer that the store had for another, and did not keep again.").count(s.SharedBytes)
	metric("store_refused_bytes_total", "Bytes from peers that the store had no room for.").count(s.RefusedBytes)
	metric("store_record_bytes", "Memory for each peer's record of what it has.").set(float64(s.Described))
	metric("table_bytes", "Memory for what the peers have under way, and for their zstd histories.").set(float64(s.Tables))
	metric("table_size_bytes", "The limit of refrain_table_bytes.").set(float64(s.TablesSize))
	metric("table_refusals_total", "Times that a peer could have no more of refrain_table_bytes.").count(s.TablesRefused)
}

var peerMetrics = []struct {
	name, help string
	addsUp     bool
	value      func(*dataplane.PeerStats) float64
}{
	{"peer_up", "1 while data crosses to this peer both ways.", true,
		func(p *dataplane.PeerStats) float64 { return oneIf(p.State == dataplane.Up) }},
	{"peer_encoded_bytes_total", "Bytes of the frames that entered the tunnel to this peer.", true,
		func(p *dataplane.PeerStats) float64 { return float64(p.Encoder.Total().Bytes) }},
	{"peer_wan_transmit_bytes_total", "Bytes sent to this peer on the WAN.", true,
		func(p *dataplane.PeerStats) float64 { return float64(p.WANOut.Bytes) }},
	{"peer_wan_receive_bytes_total", "Bytes received from this peer on the WAN.", true,
		func(p *dataplane.PeerStats) float64 { return float64(p.WANIn.Bytes) }},
	{"peer_lan_transmit_bytes_total", "Bytes of the frames that came from this peer.", true,
		func(p *dataplane.PeerStats) float64 { return float64(p.LANOut.Bytes) }},
	{"peer_acknowledged_datagrams_total", "Datagrams that this peer has received.", true,
		func(p *dataplane.PeerStats) float64 { return float64(p.Acked) }},
	{"peer_lost_datagrams_total", "Datagrams sent to this peer that the WAN has lost.", true,
		func(p *dataplane.PeerStats) float64 { return float64(p.Lost) }},
	{"peer_round_trip_seconds", "Smoothed round trip to this peer.", false,
		func(p *dataplane.PeerStats) float64 { return p.RoundTrip.Seconds() }},
	{"peer_wan_rate_bytes_per_second", "Rate that this peer is paced to; 0 is unlimited.", false,
		func(p *dataplane.PeerStats) float64 { return float64(p.Rate) / 8 }},
	{"peer_twins", "1 while two machines take turns with this peer's key.", true,
		func(p *dataplane.PeerStats) float64 { return oneIf(p.Keys.Twins[0].IsValid()) }},
}

func writePeerMetrics(metric func(name, help string) family, peers []dataplane.PeerStats) {
	labelled := min(len(peers), labelledPeers)
	for _, m := range peerMetrics {
		series := metric(m.name, m.help)
		for i := range labelled {
			series.with("peer", peers[i].Name).set(m.value(&peers[i]))
		}
		if !m.addsUp || labelled == len(peers) {
			continue
		}
		sum := 0.0
		for i := labelled; i < len(peers); i++ {
			sum += m.value(&peers[i])
		}
		series.with("peer", otherPeers).set(sum)
	}
}
