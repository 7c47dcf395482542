package dataplane

import (
	"encoding/binary"
	"net/netip"

	"github.com/gaissmai/bart"

	"refrain/internal/packet"
)

// RoutedStats describe a routed tunnel. Its two reasons for a drop are here since Counters cannot grow.
type RoutedStats struct {
	Interface  string
	AllowedIPs []netip.Prefix // of one peer

	SourceNotAllowed      uint64 // packets from a peer
	DestinationNotAllowed uint64 // packets for none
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

// allowedIPs gives the slot of the peer that has an address. It is replaced and never changed, so the workers share it.
type allowedIPs = bart.Table[int]

// noSlot is that of an address which no peer has.
const noSlot = -1

// A finder tells whose a packet is: by its source, or by its destination.
type finder struct {
	table  *allowedIPs // nil in an Ethernet tunnel, whose one peer has all frames
	v4, v6 int         // where the address lies in each header

	last     netip.Addr
	lastSlot int
}

func newSourceFinder() finder      { return finder{v4: 12, v6: 8} }
func newDestinationFinder() finder { return finder{v4: 16, v6: 24} }

func (f *finder) follow(table *allowedIPs) {
	f.table = table
	f.last, f.lastSlot = netip.Addr{}, noSlot
}

// slotOf reads a frame as the TUN device will, by its first nibble, and so do the services if its type agrees.
func (f *finder) slotOf(frame []byte) int {
	if f.table == nil {
		return 0
	}
	return f.lookUp(frame)
}

func (f *finder) lookUp(frame []byte) int {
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
	if address != f.last {
		f.last, f.lastSlot = address, noSlot
		if slot, ok := f.table.Lookup(address); ok {
			f.lastSlot = slot
		}
	}
	return f.lastSlot
}
