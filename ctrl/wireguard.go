package ctrl

import (
	"fmt"
	"strings"

	"refrain/dataplane"
	"refrain/internal/settings"
	"refrain/internal/wgconf"
)

func parseWireGuard(s *dataplane.Settings, path, text string) error {
	file, err := wgconf.Parse(path, text)
	if err != nil {
		return err
	}
	return settings.UseFile(s, file)
}

// formatWireGuard is formatConfig for such a file. It has the private key, as what 'wg showconf' prints has.
func formatWireGuard(s *dataplane.Settings, file *wgconf.File) string {
	const line = "# refrain: %s = %s\n"
	var out, lonePeers strings.Builder
	inFile := map[string]bool{"peer": file.Line("Endpoint") != 0, "listen": file.ListenPort != 0}
	for i := range settings.Table {
		if setting := &settings.Table[i]; s.Chosen(setting.Name) && !inFile[setting.Name] {
			into := &out
			if settings.IsLonePeers(s, setting) { // or it would be for all, once there is a second
				into = &lonePeers
			}
			fmt.Fprintf(into, line, setting.Name, s.Get(setting))
		}
	}
	text, done := strings.TrimRight(file.Text, "\n")+"\n", 0
	for i := range file.Peers {
		end := min(file.Peers[i].TextEnd, len(text))
		end += strings.IndexByte(text[end-1:], '\n')
		out.WriteString(text[done:end] + lonePeers.String())
		for name, value := range settings.PeerChoices(s, file.Peers[i].PublicKey) {
			fmt.Fprintf(&out, line, name, value)
		}
		done = end
	}
	return out.String() + text[done:]
}

// The reasons of a routed tunnel and of key pairs, which dataplane counts apart from the others.

func moreDrops(s *dataplane.Stats) map[string]uint64 {
	if s.Routed == nil {
		return nil
	}
	return map[string]uint64{"source-not-allowed": s.Routed.SourceNotAllowed, "destination-not-allowed": s.Routed.DestinationNotAllowed}
}

func moreRejects(s *dataplane.Stats) map[string]uint64 {
	if s.Keys.PublicKey == "" {
		return nil
	}
	return map[string]uint64{"stale-handshake": s.Keys.Stale, "throttled-handshake": s.Keys.Throttled}
}

func addReasons(totals, recent, now, before map[string]uint64) {
	for reason, n := range now {
		totals[reason], recent[reason] = n, n-min(n, before[reason])
	}
}

func routedStatus(s *dataplane.RoutedStats) *Routed {
	if s == nil {
		return nil
	}
	r := &Routed{AllowedIPs: []string{}, CutSegments: s.Cut, JoinedSegments: s.Joined}
	for _, network := range s.AllowedIPs {
		r.AllowedIPs = append(r.AllowedIPs, network.String())
	}
	return r
}

// pairWarnings stand in for stateWarnings where the ends have key pairs.
var pairWarnings = map[dataplane.State]string{
	dataplane.Waiting: "No peer has called yet: give the other end an Endpoint that names this one, and let UDP to this port through any firewall.",
	dataplane.NoAnswer: "No answer from the peer: check that it runs Refrain and not WireGuard, that UDP reaches its port, " +
		"and that its file has this end's public key. Its status says if keys differ.",
	dataplane.KeysDiffer: "Handshakes arrive but the keys differ: each end's PublicKey must be what 'refrain pubkey' makes of the other's PrivateKey, " +
		"PresharedKey must be the same, and both must run Refrain, not WireGuard.",
	dataplane.VersionsDiffer: "The ends cannot talk: upgrade the older one, and see that both are routed or both have lan set.",
}

const staleWarning = "The peer's handshakes are older than its earlier ones: set its clock, or restart this end."

const oldKeysWarning = "The keys have changed here and not yet at the peer. The old ones keep the tunnel up until they do, for ten minutes at most. " +
	"To lock them out before that, restart refrain."

func twinWarnings(now *sample) (list []string) {
	if twins := now.Keys.Twins; twins[0].IsValid() {
		list = append(list, fmt.Sprintf("Two machines have the peer's key, at %v and %v, and take the tunnel from each other: give each a key of its own.", twins[0], twins[1]))
	}
	if now.Keys.IsTwin {
		list = append(list, "Another machine has this end's key, and the two take the tunnel from each other: give each a key of its own. The peer's status has both addresses.")
	}
	return list
}

func keyWarnings(now, before *sample) []string {
	list := twinWarnings(now)
	if now.Keys.OldKeysLeft > 0 {
		list = append(list, oldKeysWarning)
	}
	if now.State != dataplane.Up && now.Keys.Stale > before.Keys.Stale {
		list = append(list, staleWarning)
	}
	if now.Routed != nil && before.Routed != nil && now.Routed.SourceNotAllowed > before.Routed.SourceNotAllowed {
		list = append(list, "Packets from the peer are dropped, because their source is not in AllowedIPs: add its networks there, if they should pass.")
	}
	return list
}

func writeRoutedMetrics(metric func(name, help string) family, s *dataplane.RoutedStats) {
	metric("tun_cut_segments_total", "TCP segments that the kernel has given in longer packets.").count(s.Cut)
	metric("tun_joined_segments_total", "TCP segments that the kernel has taken in longer packets.").count(s.Joined)
}
