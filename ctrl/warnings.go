package ctrl

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"refrain/dataplane"
)

var stateWarnings = map[dataplane.State]string{
	dataplane.Waiting:        "No peer has called yet: start the other end with --peer naming this one, and let UDP to this port through any firewall.",
	dataplane.NoAnswer:       "No answer from the peer: check that it runs, that UDP reaches its port, and that its status does not say that keys differ.",
	dataplane.KeysDiffer:     "Handshakes arrive but the keys differ: copy one key file to both ends.",
	dataplane.VersionsDiffer: "The protocol versions differ: upgrade the older end.",
	dataplane.OwnPeer:        "The peer's address leads back to this end: give --peer the other end's address.",
	dataplane.NoData:         "The handshake works but data does not arrive: look for a firewall or an MTU under 1280 on the path.",
}

var dropWarnings = []struct {
	reason dataplane.Drop
	text   string
}{
	{dataplane.LANOverflow, "Frames arrive from the LAN faster than they can be sent: add workers, or set wan-rate if the WAN is the limit."},
	{dataplane.Loop, "The tunnel's own datagrams arrive on the LAN port and are dropped: put the LAN and WAN ports on different switches or VLANs, and see that the route to the peer does not lead through the tunnel."},
	{dataplane.TooLong, "Frames from the LAN are longer than its port's MTU allows, or that of a bridge's WAN port: raise the MTU and restart."},
	{dataplane.TooLongForLAN, "Frames from the other side are longer than this LAN port's MTU allows: give the ports at both sides the same MTU."},
	{dataplane.LANFull, "The LAN port does not take all frames: check its link and speed."},
	{dataplane.BadChecksum, "Rebuilt frames have failed their checksum and were dropped: test the memory of both machines."},
}

func routeWarnings(now *sample) []string {
	switch {
	case now.RouteError == nil:
		return nil
	case now.State == dataplane.Up:
		return []string{fmt.Sprintf("The tunnel keeps to its last path, because %v.", now.RouteError)}
	}
	return []string{fmt.Sprintf("The peer cannot be reached: %v.", now.RouteError)}
}

// linkWarnings says what has been wrong with the link to one peer, which has these settings.
func (w *watch) linkWarnings(now, before *sample, s *dataplane.Settings) []string {
	state := stateWarnings[now.State]
	if now.State == dataplane.NoData && !w.lacksData(now) {
		state = ""
	}
	if now.Keys.PublicKey != "" {
		state = cmp.Or(pairWarnings[now.State], state)
	}
	list := slices.Concat([]string{state}, keyWarnings(now, before), routeWarnings(now), []string{lossWarning(now, before, s.WANRate)})
	return slices.DeleteFunc(list, func(text string) bool { return text == "" })
}

// warnings says in plain words what has been wrong between two samples.
func (d *daemon) warnings(now, before *sample) []string {
	warnings := []string{}
	warn := func(applies bool, text string) {
		if applies {
			warnings = append(warnings, text)
		}
	}
	rejected := func(reason dataplane.Reject) bool { return now.Rejects[reason] > before.Rejects[reason] }
	if now.Hub != nil {
		warnings = append(warnings, d.hubWarnings(now, before)...)
	} else {
		warnings = append(warnings, d.linkWarnings(now, before, &d.operator)...)
	}
	warn(d.lacksData(now) && d.operator.WANMode == "xdp", "With --wan-mode auto, a UDP socket would be tried too.")
	warn(d.lacksData(now) && rejected(dataplane.Misdirected),
		"The peer's data reaches this host but not the WAN port's XDP program: it may come tagged, in fragments, or through another interface.")
	for _, w := range dropWarnings {
		warn(now.Drops[w.reason] > before.Drops[w.reason], w.text)
	}
	warn(d.bridge && rejected(dataplane.WANOverflow), "Frames arrive from the WAN faster than they can be sent: add workers, or check the LAN port's speed.")
	warn(now.PicturesDropped > before.PicturesDropped, "Video needs more than its share of wan-rate, so pictures are dropped: lower its bit rate.")
	warn(!d.bridge && rejected(dataplane.WANOverflow), "Datagrams arrive faster than the workers can decode them: add workers, or set wan-rate at the peer.")
	if text := accelerationWarning(now.Acceleration, before.Acceleration); text != "" {
		warnings = append(warnings, text)
	}
	warn(!d.operator.Accelerate && d.waitsForRoundTrips(), roundTripHint)
	warn(d.operator.Autotune && d.tuner.Shedding(), "The workers are overloaded, so they search less for now.")
	warn(d.reloadFailed, "The last reload has failed, and changed nothing: the log or 'refrain check' says why.")
	warn(len(d.awaitRestart) > 0, "The configuration file changes "+strings.Join(d.awaitRestart, ", ")+", which needs a restart.")
	warn(now.Stores.Warning != "", now.Stores.Warning)
	warn(d.file.warning() != "" && now.Stores.Warning+now.Disk.Warning == "", d.file.warning())
	warn(now.Disk.Warning != "", now.Disk.Warning)
	if now.Labels != nil && now.Labels.Conflicts > 0 {
		warnings = append(warnings, conflictWarning)
	}
	if now.Cache != nil {
		warnings = append(warnings, now.Cache.Warnings...)
	}
	return append(warnings, d.end.Warnings()...)
}
