//go:build linux

package nic

import (
	"encoding/binary"
	"unsafe"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// From the kernel's netdev.h.
const (
	netdevGet, netdevIndex, netdevXDPFeatures = 1, 1, 3

	xdpBasic, xdpZeroCopy, xdpMultiBuffer = 1 << 0, 1 << 3, 1 << 5
)

// xdpFeatures returns what the driver says it can do, which kernels before 6.3 do not tell.
func (i *Interface) xdpFeatures() (features uint64, known bool) {
	family, err := netlink.GenlFamilyGet("netdev")
	if err != nil {
		return 0, false
	}
	request := nl.NewNetlinkRequest(int(family.ID), 0)
	request.AddRawData(append([]byte{netdevGet, 1, 0, 0}, nl.NewRtAttr(netdevIndex, nl.Uint32Attr(uint32(i.Index))).Serialize()...))
	replies, err := request.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil || len(replies) == 0 || len(replies[0]) < nl.SizeofGenlmsg {
		return 0, false
	}
	attributes, err := nl.ParseRouteAttr(replies[0][nl.SizeofGenlmsg:])
	for _, a := range attributes {
		if a.Attr.Type == netdevXDPFeatures && len(a.Value) == 8 {
			features = binary.NativeEndian.Uint64(a.Value)
		}
	}
	return features, err == nil
}

func (i *Interface) nativeXDP() bool {
	features, known := i.xdpFeatures()
	return !known || features&xdpBasic != 0
}

// hashesUDPPorts reports whether RSS spreads UDP over IPv4 by its ports.
func (i *Interface) hashesUDPPorts() (does, known bool) {
	const ports = 1<<6 | 1<<7 // RXH_L4_B_0_1 and RXH_L4_B_2_3
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return false, false
	}
	defer unix.Close(fd)
	query := struct {
		command, flowType uint32
		fields            uint64
		_                 [176]byte
	}{command: unix.ETHTOOL_GRXFH, flowType: unix.UDP_V4_FLOW}
	request := struct {
		name  [unix.IFNAMSIZ]byte
		query unsafe.Pointer
		_     [16]byte
	}{query: unsafe.Pointer(&query)}
	copy(request.name[:], i.Name)
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request)))
	return query.fields&ports == ports, errno == 0
}
