package dataplane

import (
	"encoding/binary"
	"net/netip"

	"github.com/gaissmai/bart"

	"refrain/internal/packet"
	"refrain/internal/settings"
	"refrain/internal/wgconf"
)

// RoutedStats describe a routed tunnel. Its two reasons for a drop are here since Counters cannot grow.
type RoutedStats struct {
	Interface  string
	AllowedIPs []netip.Prefix

	SourceNotAllowed      uint64 // packets from the peer
	DestinationNotAllowed uint64 // packets for it
	Cut, Joined           uint64 // segments that the kernel has given or taken in longer packets
}

func (s *RoutedStats) addOffloads(lan Port) {
	for _, receiver := range lan.Receivers {
		if queue, ok := receiver.(interface{ Offloaded() (cut, joined uint64) }); ok {
			cut, joined := queue.Offloaded()
			s.Cut += cut
			s.Joined += joined
		}
	}
}

// allowedIPs are the peer's networks. The table does not change, so the workers share it.
type allowedIPs struct {
	file  *wgconf.File
	table *bart.Lite // nil in an Ethernet tunnel
}

func (a *allowedIPs) follow(s *Settings) {
	if !settings.Routed(s) || a.file == settings.FileOf(s) {
		return
	}
	a.file, a.table = settings.FileOf(s), new(bart.Lite)
	for _, network := range a.file.Peer.AllowedIPs {
		a.table.Insert(network)
	}
}

// An addressFilter lets pass only the packets that are from the peer, or only those that are for it.
type addressFilter struct {
	table    *bart.Lite
	v4, v6   int // where the address lies in each header
	refusals uint64
}

func newSourceFilter() addressFilter      { return addressFilter{v4: 12, v6: 8} }
func newDestinationFilter() addressFilter { return addressFilter{v4: 16, v6: 24} }

// refuses also counts. It reads a frame as the TUN device will, by its first nibble, and so do the services if its type agrees.
func (f *addressFilter) refuses(frame []byte) bool {
	if f.table == nil {
		return false
	}
	var address netip.Addr
	ip := frame[min(packet.EthernetSize, len(frame)):]
	if len(ip) >= packet.IPv4Size {
		switch kind := binary.BigEndian.Uint16(frame[packet.EthernetSize-2:]); {
		case kind != packet.FromVersion(ip[0]):
		case kind == packet.TypeIPv4:
			address = netip.AddrFrom4([4]byte(ip[f.v4:]))
		case kind == packet.TypeIPv6 && len(ip) >= packet.IPv6Size:
			address = netip.AddrFrom16([16]byte(ip[f.v6:]))
		}
	}
	if address.IsValid() && f.table.Contains(address) {
		return false
	}
	f.refusals++
	return true
}
