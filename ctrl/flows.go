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
	"refrain/shim"
)

var protocolNames = map[uint8]string{packet.TCP: "tcp", packet.UDP: "udp", packet.ICMP: "icmp", packet.ICMPv6: "icmpv6"}

// flows returns the flows, the busiest first.
func (d *daemon) flows() []Flow {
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
	for _, f := range d.end.Flows() {
		flow := nameFlow(&f)
		flow.Frames = f.Frames
		flow.FrameBytes, flow.RecordBytes = f.FrameBytes, f.RecordBytes
		flow.SavedPercent = human.Saved(f.FrameBytes, f.RecordBytes)
		if f.Overloaded {
			flow.Bypass = overloadName
		} else if !d.bridge {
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
			flow.NotAccelerated = d.end.Accelerated(f.From, f.To)
		}
		if flow.NotAccelerated == "yes" {
			flow.Accelerated, flow.NotAccelerated = true, ""
		}
		flows = append(flows, flow)
	}
	slices.SortStableFunc(flows, func(a, b Flow) int { return cmp.Compare(b.FrameBytes, a.FrameBytes) })
	return flows
}

func nameFlow(f *shim.Flow) Flow {
	protocol := cmp.Or(protocolNames[f.Protocol], fmt.Sprintf("ip-%d", f.Protocol))
	switch {
	case !f.From.IsValid():
		return Flow{Protocol: "ether", Source: net.HardwareAddr(f.FromMAC[:]).String(), Destination: net.HardwareAddr(f.ToMAC[:]).String()}
	case f.From.Port() == 0 && f.To.Port() == 0:
		return Flow{Protocol: protocol, Source: f.From.Addr().String(), Destination: f.To.Addr().String()}
	}
	return Flow{Protocol: protocol, Source: f.From.String(), Destination: f.To.String()}
}
