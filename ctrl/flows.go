package ctrl

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"refrain/dataplane"
	"refrain/internal/human"
	"refrain/internal/packet"
	"refrain/internal/wgconf"
	"refrain/shim"
)

var protocolNames = map[uint8]string{packet.TCP: "tcp", packet.UDP: "udp", packet.ICMP: "icmp", packet.ICMPv6: "icmpv6"}

// flows returns those from this LAN, or those of both directions. The busiest comes first. The caller holds the lock.
func (d *daemon) flows(both bool, peer *wgconf.Peer) []Flow {
	stats := d.end.Stats()
	d.account(&stats, 0)
	videos := map[[2]netip.AddrPort]dataplane.Video{}
	for _, v := range d.end.Videos() {
		videos[[2]netip.AddrPort{v.From, v.To}] = v
	}
	labelled := map[[2]netip.AddrPort]dataplane.LabelledFlow{}
	for _, l := range d.end.LabelledFlows() {
		labelled[[2]netip.AddrPort{l.Client, l.Server}] = l
		labelled[[2]netip.AddrPort{l.Server, l.Client}] = l
	}
	flows := []Flow{}
	for key, f := range d.tracker.flows {
		if key.received && !both || peer != nil && f.names.peer != peer.Name {
			continue
		}
		flow := Flow{Peer: f.names.peer, Direction: "sent", Service: f.names.service, Protocol: protocolOf(&f.Flow), IdleSeconds: d.tracker.lookAt.Sub(f.changedAt).Seconds()}
		flow.Source, flow.Destination = endsOf(&f.Flow)
		here, there := f.From, f.To
		if key.received {
			flow.Direction = "received"
			here, there = there, here
		}
		flow.Frames = f.Frames
		flow.FrameBytes, flow.RecordBytes = f.FrameBytes, f.RecordBytes
		flow.SavedPercent = human.Saved(f.FrameBytes, f.RecordBytes)
		if f.Overloaded {
			flow.Bypass = overloadName
		} else if !d.bridge && !key.received {
			flow.Opaque = f.Treatment == shim.SearchedOpaque || f.Treatment == shim.Skipped
			flow.Bypass = bypassNames[f.Treatment]
		}
		if v, ok := videos[[2]netip.AddrPort{f.From, f.To}]; ok && f.Protocol == packet.UDP {
			flow.Video = v.Codec
			flow.PicturesSent, flow.PicturesDropped = v.PicturesSent, v.PicturesDropped
		}
		if l, ok := labelled[[2]netip.AddrPort{f.From, f.To}]; ok && f.Protocol == packet.TCP {
			flow.LabelledBytes, flow.SparedBytes = l.Labelled, l.Spared
		}
		if f.Protocol == packet.TCP {
			flow.NotAccelerated = d.end.Accelerated(here, there)
		}
		if flow.NotAccelerated == "yes" {
			flow.Accelerated, flow.NotAccelerated = true, ""
		}
		flows = append(flows, flow)
	}
	slices.SortFunc(flows, func(a, b Flow) int {
		return cmp.Or(cmp.Compare(b.FrameBytes, a.FrameBytes), cmp.Compare(a.Source, b.Source), cmp.Compare(a.Destination, b.Destination))
	})
	return flows
}

func protocolOf(f *shim.Flow) string {
	if !f.From.IsValid() {
		return "ether"
	}
	return cmp.Or(protocolNames[f.Protocol], fmt.Sprintf("ip-%d", f.Protocol))
}

func hasPorts(f *shim.Flow) bool { return f.From.Port() != 0 || f.To.Port() != 0 }

func hostsOf(f *shim.Flow) (source, destination string) {
	if !f.From.IsValid() {
		return net.HardwareAddr(f.FromMAC[:]).String(), net.HardwareAddr(f.ToMAC[:]).String()
	}
	return f.From.Addr().String(), f.To.Addr().String()
}

func endsOf(f *shim.Flow) (source, destination string) {
	if hasPorts(f) {
		return f.From.String(), f.To.String()
	}
	return hostsOf(f)
}

// flowNames are what a report files a flow under.
type flowNames struct{ service, host, remoteHost, peer string }

func namesOf(f *shim.Flow, received bool) flowNames {
	names := flowNames{service: protocolOf(f)}
	if hasPorts(f) {
		names.service, _ = human.Service(names.service, human.ServicePort(f.From.Port(), f.To.Port()))
	}
	names.host, names.remoteHost = hostsOf(f)
	if received {
		names.host, names.remoteHost = names.remoteHost, names.host
	}
	return names
}
