package main

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"refrain/ctrl"
	"refrain/internal/human"
)

func statusCommand() *cobra.Command {
	var client ctrl.Client
	var asJSON bool
	return withJSON(withPeer(&cobra.Command{
		Use:   "status",
		Short: "Show whether the link is up, what it saves and what it drops",
		Long:  "Show whether the tunnel or bridge is up, what it saves and what it drops. The exit status is 0\nonly while it is up. A hub has a line for each peer, and is up while any of them is.",
		Args:  cobra.NoArgs,
		RunE: func(c *cobra.Command, _ []string) error {
			status, err := client.Status(c.Context())
			switch {
			case err != nil:
			case asJSON:
				err = printJSON(c, status)
			default:
				printStatus(c.OutOrStdout(), &status)
			}
			if err == nil && !status.Up {
				return errReported
			}
			return err
		},
	}, &client), &asJSON)
}

func isBridge(s *ctrl.Status) bool { return s.Link == "bridge" }

// linkLine says whether the link is up.
func linkLine(s *ctrl.Status) (label, text string) {
	down := "down: " + strings.ReplaceAll(s.State, "-", " ")
	switch {
	case isBridge(s) && s.Up:
		return "bridge", "up " + human.Seconds(s.UpSeconds)
	case isBridge(s):
		return "bridge", down
	case s.Hub != nil:
		return "peers", fmt.Sprintf("%d of %d up", s.Hub.PeersUp, s.Hub.Peers)
	case !s.Up:
		return "peer", nameWords(s) + cmp.Or(s.Peer, "none yet") + ", " + down
	}
	return "peer", nameWords(s) + fmt.Sprintf("%s, up %s, round trip %s, loss %.1f%%", s.Peer, human.Seconds(s.UpSeconds), human.Seconds(s.RoundTripSeconds), s.LossPercent)
}

// nameWords is empty unless the file gives the peer a name.
func nameWords(s *ctrl.Status) string {
	if len(s.Peers) != 1 || s.Peers[0].Name == s.Peers[0].PublicKey {
		return ""
	}
	return s.Peers[0].Name + ", "
}

// headline is empty for a bridge that has nothing to save with, and for an older end, which does not tell.
func headline(s *ctrl.Status) string {
	if s.Speedup == 0 || isBridge(s) && s.Cache == nil && s.Labels == nil {
		return ""
	}
	return gainWords(s.SavedBytes, s.Speedup, s.Sent.FrameBytes+s.Received.FrameBytes)
}

func gainWords(saved int64, speedup float64, frameBytes uint64) string {
	switch {
	case saved > 0:
		return fmt.Sprintf("%s, which makes the link %s times as fast in effect", human.Bytes(saved), human.Figure(speedup))
	case frameBytes < enoughToJudge:
		return "nothing yet: too little traffic to judge"
	}
	return fmt.Sprintf("nothing yet: the WAN has carried %s more than the LAN", human.Bytes(-saved))
}

func listenLine(s *ctrl.Status) string {
	address := "UDP " + s.Listen
	if port, everywhere := strings.CutPrefix(s.Listen, ":"); everywhere {
		address = "UDP port " + port
	}
	if s.Hub != nil {
		return address
	}
	if s.LastHandshakeSeconds == nil {
		return address + ", no handshake yet"
	}
	return fmt.Sprintf("%s, last handshake %v ago", address, time.Duration(*s.LastHandshakeSeconds)*time.Second) + cipherWords(s.Keys)
}

// cipherWords is silent about the usual one.
func cipherWords(k *ctrl.Keys) string {
	if k != nil && k.Cipher == "chacha20-poly1305" {
		return "; ChaCha20-Poly1305, since an end has no AES instructions"
	}
	return ""
}

func allowedLine(networks []string) string {
	const shown = 6
	if len(networks) > shown+1 {
		return fmt.Sprintf("%s, and %d more", strings.Join(networks[:shown], ", "), len(networks)-shown)
	}
	return cmp.Or(strings.Join(networks, ", "), "nothing")
}

func pathWords(s *ctrl.Status) string {
	words := fmt.Sprint(", path MTU ", s.PathMTU)
	if s.LocalAddress != "" {
		words += ", from " + s.LocalAddress
	}
	if s.PathChanges > 0 {
		words += fmt.Sprint(", path changes ", s.PathChanges)
	}
	return words
}

func storeWords(s ctrl.Store, saved bool) string {
	words := fmt.Sprintf("%s of %s", human.Bytes(s.UsedBytes), human.Bytes(s.SizeBytes))
	if saved {
		words += fmt.Sprintf(", %s safe on disk", human.Bytes(s.OnDiskBytes))
	}
	if s.WaitingBytes > 0 {
		words += fmt.Sprintf(", %s being compared with the peer", human.Bytes(s.WaitingBytes))
	}
	return words
}

func diskWords(d *ctrl.Disk) string {
	words := fmt.Sprintf("%s of %s", human.Bytes(d.UsedBytes), human.Bytes(d.SizeBytes))
	switch {
	case d.Loading:
		words += ", being loaded"
	case d.ReachSeconds >= 1:
		words += ", reaching back " + human.Age(time.Duration(d.ReachSeconds)*time.Second)
	}
	words += "; has saved " + human.Bytes(d.SavedBytes) + " of what this end has sent"
	if d.EncryptedBytes > 0 {
		words += fmt.Sprintf("; %s of TLS, SSH and QUIC left out", human.Bytes(d.EncryptedBytes))
	}
	return words
}

func loadLine(s *ctrl.Status) string {
	var loads []string
	for _, load := range s.WorkerLoadPercent {
		loads = append(loads, fmt.Sprintf("%.0f%%", load))
	}
	return strings.Join(loads, " ")
}

// countsLine lists the reasons that have occurred.
func countsLine(counts map[string]uint64) string {
	var parts []string
	for _, reason := range slices.Sorted(maps.Keys(counts)) {
		if counts[reason] > 0 {
			parts = append(parts, fmt.Sprint(reason, " ", counts[reason]))
		}
	}
	return cmp.Or(strings.Join(parts, ", "), "none")
}

// harmless are the reasons that need no remedy. If one goes with a fault, a warning says so.
var harmless = []string{"local-station", "foreign", "unknown-session", "misdirected", "replayed", "stale-handshake", "throttled-handshake"}

// faults are the drops and rejects, sorted by how much they matter now.
type faults struct{ dropped, rejected, earlier, harmless map[string]uint64 }

func sortFaults(s *ctrl.Status) faults {
	f := faults{earlier: map[string]uint64{}, harmless: map[string]uint64{}}
	sort := func(totals, recent map[string]uint64) map[string]uint64 {
		if recent == nil { // an older end does not tell
			recent = totals
		}
		now := map[string]uint64{}
		for reason, total := range totals {
			switch {
			case total == 0:
			case slices.Contains(harmless, reason):
				f.harmless[reason] = total
			case total > recent[reason]:
				f.earlier[reason] = total - recent[reason]
				fallthrough
			default:
				now[reason] = recent[reason]
			}
		}
		return now
	}
	f.dropped = sort(s.Drops, s.RecentDrops)
	f.rejected = sort(s.Rejects, s.RecentRejects)
	return f
}

// enoughToJudge is the traffic below which handshakes, probes and keepalives outweigh any saving.
const enoughToJudge = 64 << 10

// savedWords gives no percentage for a quiet direction, whose bytes are mostly the tunnel's own.
func savedWords(percent float64, frameBytes uint64) string {
	switch {
	case percent <= 0 && frameBytes < enoughToJudge:
		return "too little traffic to judge"
	case percent < -100:
		return "mostly overhead"
	case percent < 0:
		return fmt.Sprintf("%.1f%% overhead", -percent)
	}
	return fmt.Sprintf("saved %.1f%%", percent)
}

func savingsLine(v ctrl.Savings) string {
	total := savedWords(v.SavedPercent, v.FrameBytes)
	line := fmt.Sprintf("%s as %s on the WAN, %s", human.Bytes(v.FrameBytes), human.Bytes(v.WireBytes), total)
	if recent := savedWords(v.RecentSavedPercent, v.RecentFrameBytes); recent != total {
		line += " (last 10 s: " + recent + ")"
	}
	return line
}

func hitsLine(c *ctrl.Cache) string {
	requests := c.Hits
	for _, n := range c.Misses {
		requests += n
	}
	line := fmt.Sprintf("%d hits in %d requests, %s served", c.Hits, requests, human.Bytes(c.ServedBytes))
	if c.NeighbourHits > 0 {
		line += fmt.Sprintf("; %d hits were a neighbour's", c.NeighbourHits)
	}
	return line
}

func paceLine(s *ctrl.Status) string {
	line := human.Rate(float64(s.WANRateBitsPerSecond))
	if s.Pace != nil && s.Pace.QueueSeconds >= 0.001 {
		line += fmt.Sprintf(", with a queue of %.0f ms at the link", 1e3*s.Pace.QueueSeconds)
	}
	if s.Contested {
		line += "; other traffic shares the link"
	}
	return line
}

// repairLine is empty where there is nothing to tell.
func repairLine(s *ctrl.Status) string {
	switch r := s.Repair; {
	case r == nil || !s.Up:
	case r.State == "on":
		return fmt.Sprintf("loss %.1f%% before and %.2f%% after, for %.1f%% of the bytes sent", s.LossPercent, r.LossAfterPercent, r.CostPercent)
	case r.State == "old-peer":
		return "none: the peer is too old for it"
	}
	return ""
}

func accelerationLine(a *ctrl.Acceleration) string {
	line := fmt.Sprintf("%d accelerated now, %d in all", a.Connections, a.Accelerated)
	if a.HandedBack > 0 {
		line += fmt.Sprintf(", %d handed back", a.HandedBack)
	}
	line += fmt.Sprintf("; %s of %s held", human.Bytes(a.HeldBytes), human.Bytes(a.SizeBytes))
	if a.State != "on" {
		line += "; no new ones: " + a.State
	}
	return line
}

func picturesWords(sent, dropped uint64) string {
	return fmt.Sprintf("%d pictures sent, %d dropped", sent, dropped)
}

var modeWords = map[string]string{"socket": "UDP socket", "tun": "routed"}

func printStatus(out io.Writer, s *ctrl.Status) {
	line := func(label, format string, values ...any) {
		fmt.Fprintf(out, "%-9s %s\n", label, human.Printable(fmt.Sprintf(format, values...)))
	}
	side := func(label string, side ctrl.Side, more string) {
		mode := cmp.Or(modeWords[side.Mode], "AF_XDP "+side.Mode)
		line(label, "%s (%s%s), in %s, out %s", cmp.Or(side.Interface, "any"), mode, more, human.Rate(side.RxBitsPerSecond), human.Rate(side.TxBitsPerSecond))
	}
	if text := headline(s); text != "" {
		line("saved", "%s", text)
	}
	label, text := linkLine(s)
	line(label, "%s", text)
	if s.Listen != "" {
		line("listen", "%s", listenLine(s))
	}
	if s.Hub != nil && s.Keys != nil {
		line("key", "%s", s.Keys.PublicKey)
	} else if k := s.Keys; k != nil && k.PublicKey != "" {
		line("keys", "%s here, %s there", k.PublicKey, k.PeerPublicKey)
	}
	if s.Routed != nil && s.Hub == nil {
		line("allowed", "%s", allowedLine(s.Routed.AllowedIPs))
	}
	side("lan", s.LAN, "")
	if s.Up && !isBridge(s) && s.Hub == nil {
		side("wan", s.WAN, pathWords(s))
	} else {
		side("wan", s.WAN, "")
	}
	for i, text := range limitLines(s.Limits) {
		line([...]string{"limit", ""}[i], "%s", text)
	}
	if s.WANRateBitsPerSecond > 0 {
		line("pace", "%s", paceLine(s))
	}
	if text := repairLine(s); text != "" {
		line("repair", "%s", text)
	}
	if a := s.Acceleration; a != nil {
		line("tcp", "%s", accelerationLine(a))
	}
	if isBridge(s) {
		line("sent", "%s", human.Bytes(s.Sent.FrameBytes))
		line("received", "%s", human.Bytes(s.Received.FrameBytes))
		line("workers", "load %s", loadLine(s))
	} else {
		line("sent", "%s", savingsLine(s.Sent))
		if s.RecentOpaquePercent > 90 && s.Sent.RecentFrameBytes > 1<<20 {
			line("", "nearly all of it looks encrypted or compressed, and no repeat was found")
		}
		line("received", "%s", savingsLine(s.Received))
		if e := s.Encoding; e != nil && e.Protocol > 0 {
			line("coding", "%s", codingWords(e))
		}
		if s.Stores == nil { // an older end does not tell
			line("store", "%s", storeWords(ctrl.Store{UsedBytes: s.StoreUsedBytes, SizeBytes: s.StoreSizeBytes}, false))
		} else {
			saves := s.Stores.Saved && (s.Stores.Disk == nil || s.Stores.Disk.Peers == 0)
			line("store", "sent: %s", storeWords(s.Stores.Sent, saves))
			line("", "received: %s", storeWords(s.Stores.Received, saves))
		}
		if s.Hub != nil && s.Hub.SharedBytes > 0 {
			line("", "%s that was sent again, to any peer, was kept once", human.Bytes(s.Hub.SharedBytes))
		}
		if s.Stores != nil && s.Stores.Disk != nil {
			line("disk", "%s", diskWords(s.Stores.Disk))
		}
		line("workers", "load %s, %s fingerprints", loadLine(s), s.CPUKernel)
	}
	if s.ShedPercent > 0 {
		line("", "%.1f%% of the bytes got less effort (last 10 s: %.1f%%)", s.ShedPercent, s.RecentShedPercent)
	}
	if v := s.Video; v.PicturesSent+v.PicturesDropped > 0 {
		line("video", "%s", picturesWords(v.PicturesSent, v.PicturesDropped))
	}
	if c := s.Cache; c != nil {
		line("cache", "%s", hitsLine(c))
		line("", "misses: %s", countsLine(c.Misses))
		line("", "objects: %d, in %s of %s", c.Objects, human.Bytes(uint64(c.UsedBytes)), human.Bytes(uint64(c.SizeBytes)))
	}
	if l := s.Labels; l != nil && l.Sender {
		line("labels", "%d given; of %s labelled, %s left to routers", l.Labels, human.Bytes(l.LabelledBytes), human.Bytes(l.WithheldBytes))
	}
	if l := s.Labels; l != nil && l.Router != "off" {
		used, size := human.Bytes(uint64(l.UsedBytes)), human.Bytes(uint64(l.SizeBytes))
		line("labels", "%s router: %s served, %s of %s in use", l.Router, human.Bytes(l.ServedBytes), used, size)
	}
	faults := sortFaults(s)
	line("dropped", "%s in the last 10 s", countsLine(faults.dropped))
	line("rejected", "%s in the last 10 s", countsLine(faults.rejected))
	if len(faults.earlier) > 0 {
		line("earlier", "%s", countsLine(faults.earlier))
	}
	if len(faults.harmless) > 0 {
		line("harmless", "%s", countsLine(faults.harmless))
	}
	if !isBridge(s) {
		line("bypassed", "%s (frames that were not searched for repeats)", countsLine(s.Bypasses))
	}
	label = "in force"
	for _, setting := range s.Settings {
		if setting.Reason != "default" {
			line(label, "%s=%s (%s)", setting.Name, setting.InForce, setting.Reason)
			label = ""
		}
	}
	for _, warning := range s.Warnings {
		line("warning", "%s", warning)
	}
	if s.Hub != nil && len(s.Peers) > 0 {
		printPeers(out, s.Peers)
	}
}

var coderWords = map[string]string{
	"none": "nothing compressed lately", "fast": "fast compression", "zstd": "zstd", "stream": "zstd with a history",
}

func codingWords(e *ctrl.Encoding) string {
	if e.Protocol == 1 {
		return coderWords[e.Coder] + "; each frame alone, until the peer is upgraded"
	}
	return fmt.Sprintf("%s; %d frames in %d trains, %d blocks", coderWords[e.Coder], e.TrainFrames, e.Trains, e.Blocks)
}
