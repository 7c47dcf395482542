//go:build linux

// Package nic takes network interfaces into service and gives them back: their
// settings, XDP programs, sockets and routes. Its errors say what to do about them.
//
// A Port belongs to the goroutine that opened it, and each of its sockets to a worker.
//
// # The standby socket
//
// It takes over from AF_XDP in four cases:
//
//   - The route to the peer leaves the WAN port, until it is back and a probe has crossed.
//   - What AF_XDP sends goes unanswered for a second although handshakes work, until a probe has crossed. One is sent each second.
//   - The host gets IPsec policies, until they are gone.
//   - The driver loses the frames that XDP takes, until a restart.
package nic

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"refrain/bpf"
	"refrain/internal/packet"
)

// An Interface is what was found out about a network interface.
type Interface struct {
	netlink.LinkAttrs
	Driver             string
	RxQueues, TxQueues int

	kind    string // as 'ip link' names it; "device" for hardware
	guessed bool   // there may be fewer queues
	ring    int    // the length of each receive ring
}

// Find looks an interface up, changing nothing. Role is the flag that named it.
func Find(role, name string) (*Interface, error) {
	link, err := netlink.LinkByName(name)
	if err != nil {
		all, _ := net.Interfaces()
		var names []string
		for _, i := range all[:min(len(all), 12)] {
			if i.Flags&net.FlagLoopback == 0 {
				names = append(names, i.Name)
			}
		}
		return nil, fmt.Errorf("there is no interface %.40q: give --%s one of %s", name, role, strings.Join(names, ", "))
	}
	i := &Interface{LinkAttrs: *link.Attrs(), Driver: link.Type(), kind: link.Type()}
	if macvlan, ok := link.(*netlink.Macvlan); ok && macvlan.Mode == netlink.MACVLAN_MODE_PASSTHRU {
		i.kind = "macvlan passthru"
	}
	var channels ethtool.Channels
	if tool, err := ethtool.NewEthtool(); err == nil {
		defer tool.Close()
		if driver, err := tool.DriverName(name); err == nil {
			i.Driver = driver
		}
		if ring, err := tool.GetRing(name); err == nil {
			i.ring = min(int(ring.RxPending), maxRing)
		}
		channels, _ = tool.GetChannels(name) // not every driver has them
	}
	i.countQueues(channels, "/sys/class/net/"+i.Name)
	return i, nil
}

// Distinct refuses one interface in both roles.
func Distinct(lan, wan string) error {
	if lan == wan {
		return fmt.Errorf("--lan and --wan are both %.40q: with one NIC, make a veth pair and give --lan one side of it", lan)
	}
	return nil
}

// NotLooped refuses, as a bridge's ports, the two sides of one veth pair.
func NotLooped(lan, wan *Interface) error {
	if peer := lan.vethPeer(); peer != nil && peer.Attrs().Index == wan.Index {
		return fmt.Errorf("%s and %s are one veth pair, so frames would circle for ever: give each flag one side of a pair of its own", lan.Name, wan.Name)
	}
	return nil
}

// MaxFrame returns the longest frame that the interface carries, with two VLAN tags.
func (i *Interface) MaxFrame() int { return min(i.MTU+packet.EthernetSize+8, packet.MaxFrame) }

// Virtual reports whether frames can come from a sender that left its checksums to offload.
func (i *Interface) Virtual() bool {
	switch i.Driver {
	case "virtio_net", "vif", "hv_netvsc":
		return true
	}
	return i.kind != "device"
}

func (i *Interface) link() netlink.Link { return &netlink.Device{LinkAttrs: i.LinkAttrs} }

func (i *Interface) master() string {
	if master, err := net.InterfaceByIndex(i.MasterIndex); err == nil {
		return master.Name
	}
	return "another interface"
}

// FitToTake says why the interface cannot give up all its frames, if it cannot. Role is the flag that named it.
func (i *Interface) FitToTake(role string) error {
	if i.EncapType != "ether" {
		return fmt.Errorf("%s is not an Ethernet interface: give --%s a NIC, or one side of a veth pair", i.Name, role)
	}
	if i.MasterIndex != 0 {
		return fmt.Errorf("%s is part of %s, which would lose all its frames: add one side of a veth pair to %[2]s and give --%s the other", i.Name, i.master(), role)
	}
	if err := i.refuseStacked(role); err != nil {
		return err
	}
	addresses, err := netlink.AddrList(i.link(), netlink.FAMILY_ALL)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return fmt.Errorf("list the addresses of %s: %w", i.Name, err)
	}
	hint := ""
	if role == "lan" {
		hint = " (are --lan and --wan swapped?)"
	}
	for _, a := range addresses {
		if !a.IP.IsLinkLocalUnicast() {
			return fmt.Errorf("%s carries this host's address %v, which would be cut off: give --%s a port without one%s, or remove it with 'ip addr del %[2]v dev %[1]s'", i.Name, a.IPNet, role, hint)
		}
	}
	return i.FreeOfXDP()
}

// FreeOfXDP says so if the interface has an XDP program already.
func (i *Interface) FreeOfXDP() error {
	if i.ownedByRefrain() {
		return fmt.Errorf("%s already has an XDP program, of another refrain: stop that one first", i.Name)
	}
	if i.Xdp != nil && i.Xdp.Attached {
		return fmt.Errorf("%s already has an XDP program (id %d): stop what owns it, or remove it with 'ip link set dev %[1]s xdp off'", i.Name, i.Xdp.ProgId)
	}
	return nil
}

func (i *Interface) ownedByRefrain() bool {
	if i.Xdp == nil || !i.Xdp.Attached {
		return false
	}
	program, err := ebpf.NewProgramFromID(ebpf.ProgramID(i.Xdp.ProgId))
	if err != nil {
		return false
	}
	defer program.Close()
	info, err := program.Info()
	return err == nil && slices.Contains([]bpf.Take{bpf.All, bpf.AllTagged, bpf.Claimed}, bpf.Take(info.Name))
}

// NeedsSocket gives the reason why AF_XDP cannot reach the peer through the interface, if there is one.
func (i *Interface) NeedsSocket() string {
	switch {
	case i.EncapType != "ether":
		return "it is not an Ethernet interface"
	case i.MasterIndex != 0:
		return "it is part of " + i.master()
	case i.kind == "bond" || i.kind != "bridge" && i.hasMembers():
		return "its frames arrive on its members"
	case HasIPsec():
		return "the host has IPsec policies, which AF_XDP would bypass"
	}
	return ""
}

// HasIPsec reports whether the host has policies that encrypt what it sends.
func HasIPsec() bool {
	policies, _ := netlink.XfrmPolicyList(netlink.FAMILY_ALL)
	return slices.ContainsFunc(policies, func(p netlink.XfrmPolicy) bool { return p.Dir == netlink.XFRM_DIR_OUT && len(p.Tmpls) > 0 })
}

// Running reports whether the interface is up and has a link.
func (i *Interface) Running() bool { return i.RawFlags&unix.IFF_LOWER_UP != 0 }

// Refresh returns the interface as it is now, or says that it is gone.
func (i *Interface) Refresh() (*Interface, error) {
	now, err := Find("", i.Name)
	if err != nil || now.Index != i.Index {
		return nil, fmt.Errorf("%s has been removed or renamed: start refrain again when it is back", i.Name)
	}
	return now, nil
}

// Privileged says which capabilities are missing, if any.
func Privileged() error {
	var missing []string
	if !capable(unix.CAP_NET_ADMIN) {
		missing = append(missing, "CAP_NET_ADMIN")
	}
	if !capable(unix.CAP_NET_RAW) {
		missing = append(missing, "CAP_NET_RAW")
	}
	if !capable(unix.CAP_BPF) && !capable(unix.CAP_SYS_ADMIN) {
		missing = append(missing, "CAP_BPF")
	}
	if missing != nil {
		return fmt.Errorf("AF_XDP needs privileges that this process lacks (%s): run it as root, with sudo, or grant those capabilities", strings.Join(missing, ", "))
	}
	return nil
}

func capable(capability int) bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err == nil && sets[capability/32].Effective>>(capability%32)&1 != 0
}
