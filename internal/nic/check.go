//go:build linux

package nic

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/sys/unix"

	"refrain/internal/mem"
	"refrain/xsk"
)

// A Level says how much a finding matters.
type Level string

// The levels.
const (
	Good     Level = "ok"
	Doubtful Level = "warn" // it works, but deserves a look
	Fatal    Level = "fail" // run would refuse, or nothing would cross
)

// A Finding is one line of a check.
type Finding struct {
	Subject string `json:"subject"`
	Level   Level  `json:"level"`
	Text    string `json:"text"`
	Fix     string `json:"fix,omitempty"` // a command
}

// A Checklist looks the machine and its interfaces over. It changes nothing.
type Checklist struct {
	Findings []Finding `json:"findings"`

	locked         int // bytes
	lan, wan       *Interface
	wanSocket      bool
	bridge, routed bool
}

// note adds a finding that has the given level and fix if wrong is set, and is good otherwise.
func (c *Checklist) note(subject string, wrong bool, level Level, fix, format string, arguments ...any) {
	if !wrong {
		level, fix = Good, ""
	}
	c.Findings = append(c.Findings, Finding{subject, level, fmt.Sprintf(format, arguments...), fix})
}

// Refuse adds an error, which says what to do, as a fatal finding. It reports whether there was one.
func (c *Checklist) Refuse(subject string, err error) bool {
	if err != nil {
		c.note(subject, true, Fatal, "", "%v", err)
	}
	return err != nil
}

// Machine checks the kernel and its huge pages, for stores of the given size. A bridge has none.
func (c *Checklist) Machine(storeSize int) {
	release := readLine("/proc/sys/kernel/osrelease")
	var major, minor int
	_, _ = fmt.Sscanf(release, "%d.%d", &major, &minor) // what cannot be read counts as old
	if version := 100*major + minor; version < 509 {
		c.note("kernel", true, Fatal, "", "Linux %s cannot attach XDP programs by link: upgrade to 5.9 or later", release)
	} else {
		c.note("kernel", version < 608, Doubtful, "", "Linux %s; jumbo frames need 6.6, and VLAN tags on veth 6.8", release)
	}
	if !c.Refuse("privileges", Privileged()) {
		c.note("privileges", false, Good, "", "enough for AF_XDP")
	}
	if storeSize == 0 {
		return
	}
	_, mode, _ := strings.Cut(readLine("/sys/kernel/mm/transparent_hugepage/enabled"), "[")
	mode, _, _ = strings.Cut(mode, "]")
	c.note("huge pages", mode != "always" && mode != "madvise" && mem.ReservedHuge() < 2*storeSize, Doubtful,
		"echo madvise > /sys/kernel/mm/transparent_hugepage/enabled", "transparent ones are %q, and %d MiB are reserved and free", mode, mem.ReservedHuge()>>20)
}

// Memory checks these needs, with those of the interfaces checked so far.
func (c *Checklist) Memory(needs []mem.Need) {
	if c.locked > 0 {
		needs = append(needs, mem.Need{Setting: "the NICs' queues", Bytes: c.locked})
	}
	room := mem.FindRoom()
	if !c.Refuse("memory", room.Check(needs...)) {
		c.Pass("memory", "about %d MiB are needed when busy, and %d are available", mem.Sum(needs)>>20, room.Free>>20)
	}
}

// Pass adds a good finding.
func (c *Checklist) Pass(subject, format string, arguments ...any) {
	c.note(subject, false, Good, "", format, arguments...)
}

// Key reports on a key file, given the result of reading it.
func (c *Checklist) Key(path string, unread error, exposed bool) {
	switch {
	case c.Refuse("key", unread):
	case exposed:
		quoted := "'" + strings.ReplaceAll(path, "'", `'\''`) + "'"
		if !strings.ContainsFunc(path, needsQuotes) {
			quoted = path
		}
		c.note("key", true, Doubtful, "chmod 600 "+quoted, "every user of this machine can read %s", path)
	default:
		c.note("key", false, Good, "", "well formed, and kept from other users")
	}
}

func needsQuotes(r rune) bool {
	return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("/._-", r)
}

// LockedMemory checks the limit against the interfaces checked so far.
func (c *Checklist) LockedMemory() {
	var limit unix.Rlimit
	short := !capable(unix.CAP_IPC_LOCK) && unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit) == nil && limit.Cur < uint64(c.locked)
	c.note("locked memory", short, Fatal, "ulimit -l unlimited", "the queues take %d MiB", c.locked>>20)
}

// LAN checks the interface that faces the LAN.
func (c *Checklist) LAN(name string) { c.lan = c.wholePort("lan", name) }

// Bridge checks both ports of a bridge.
func (c *Checklist) Bridge(lan, wan string) {
	c.bridge = true
	c.LAN(lan)
	c.wan = c.wholePort("wan", wan)
	if c.lan == nil || c.wan == nil {
		return
	}
	c.Refuse("wan", NotLooped(c.lan, c.wan))
	small, large := c.lan, c.wan
	if small.MTU > large.MTU {
		small, large = large, small
	}
	if small.MTU != large.MTU {
		c.note("MTUs", true, Doubtful, fmt.Sprintf("ip link set %s mtu %d", small.Name, large.MTU), "they differ, so the longest frames from %s will be dropped", large.Name)
	}
}

// wholePort checks an interface that will give up all its frames, and returns it if it can.
func (c *Checklist) wholePort(role, name string) *Interface {
	i, err := Find(role, name)
	if c.Refuse(role, err) {
		return nil
	}
	unfit := i.FitToTake(role)
	c.availability(role, i, unfit)
	c.port(role, i)
	subject := role + " VLAN stripping"
	switch on := i.enabled(tagFeatures); {
	case i.Driver == "veth":
		c.note(subject, false, Good, "", "tags that a sender leaves to offload are put back")
	case len(on) > 0:
		c.note(subject, true, Doubtful, switchOffCommand(i, on), "on; Refrain switches it off while it runs")
	default:
		c.note(subject, false, Good, "", "off")
	}
	if unfit != nil && !i.ownedByRefrain() {
		return nil
	}
	return i
}

// WAN checks the interface that leads to the peer.
func (c *Checklist) WAN(name, mode string) {
	i, err := Find("wan", name)
	if c.Refuse("wan", err) {
		return
	}
	reason := i.NeedsSocket()
	if reason == "" && mode == "auto" && !i.nativeXDP() {
		reason = "its driver has no XDP"
	} else if reason == "" && mode == "socket" {
		reason = "wan-mode says so"
	}
	c.wan, c.wanSocket = i, reason != ""
	if c.wanSocket {
		if mode == "xdp" {
			c.note("wan mode", true, Fatal, "refrain run --wan-mode socket", "AF_XDP cannot serve %s, because %s", i.Name, reason)
		} else {
			c.note("wan mode", true, Doubtful, "", "a UDP socket, which is slower than AF_XDP, will serve %s, because %s", i.Name, reason)
		}
		c.link("wan", i)
	} else {
		c.availability("wan", i, i.FreeOfXDP())
		c.port("wan", i)
	}
}

// Peer checks the route to the peer, which may be unknown, from the interfaces checked so far.
func (c *Checklist) Peer(peer, listen netip.AddrPort, mode string) {
	if !peer.Addr().IsValid() {
		c.note("peer", false, Good, "", "not tried: none is set, so this end will wait to be called")
		return
	}
	if c.wan != nil {
		c.route(peer, Router{LAN: c.lan, WAN: c.wan.Name, WANOnly: mode == "xdp", Listen: listen})
	} else if c.routed {
		c.route(peer, Router{Listen: listen})
	}
	c.note("peer", false, Good, "", "not tried: check sends nothing to %v, so only 'refrain status' can tell whether it answers", peer)
}

func (c *Checklist) route(peer netip.AddrPort, router Router) {
	strict := router
	router.WANOnly = false
	route, err := router.Find(peer)
	if c.Refuse("route", err) {
		return
	}
	name, wan := route.Name(), router.WAN
	onWAN, err := strict.Find(peer)
	switch {
	case name == "lo" && wan != "lo":
		c.note("route", true, Fatal, "", "%v is this host's own address: give --peer the other end's", peer.Addr())
	case err != nil:
		c.note("route", true, Fatal, "refrain run --wan "+name, "the route to %v leaves through %s, not %s, and wan-mode=xdp allows no other", peer.Addr(), name, wan)
	case onWAN.Avoided != "":
		fix := fmt.Sprintf("ip route add %v via %v dev %s", peer.Addr(), onWAN.Gateway, onWAN.Name())
		c.note("route", true, Doubtful, fix, "the route to %v by %s leads through the tunnel itself, so run will keep to %s", peer.Addr(), onWAN.Avoided, onWAN.Name())
	case onWAN.Name() != wan && !c.wanSocket:
		c.note("route", true, Doubtful, "refrain run --wan "+name, "the route to %v leaves through %s, not %s, so a UDP socket, which is slower, will carry the tunnel", peer.Addr(), name, wan)
	default:
		c.note("route", false, Good, "", "to %v through %s, from %v", peer.Addr(), onWAN.Name(), onWAN.Source)
	}
}

// availability notes why an interface cannot be taken, unless that is because an end is running on it.
func (c *Checklist) availability(role string, i *Interface, err error) {
	if i.ownedByRefrain() {
		c.note(role, true, Doubtful, "refrain status", "an end is running on %s already", i.Name)
	} else {
		c.Refuse(role, err)
	}
}

func switchOffCommand(i *Interface, features []string) string {
	return fmt.Sprintf("ethtool -K %s %s off", i.Name, strings.Join(features, " off "))
}

func (c *Checklist) link(role string, i *Interface) {
	c.note(role+" link", !i.Running(), Doubtful, "ip link set "+i.Name+" up", "%s is %s", i.Name, map[bool]string{true: "up", false: "down or has no carrier; Refrain brings it up"}[i.Running()])
	features, known := i.xdpFeatures()
	switch {
	case role == "wan" && !c.bridge && i.MTU < 1280:
		c.note("wan MTU", true, Fatal, "ip link set "+i.Name+" mtu 1280", "%d, and the tunnel needs 1280", i.MTU)
	case i.MaxFrame() > xsk.MaxSingle && known && features&xdpBasic != 0 && features&xdpMultiBuffer == 0:
		c.note(role+" MTU", true, Fatal, "ip link set "+i.Name+" mtu 3000", "%d, which needs multi-buffer XDP, and %s has none", i.MTU, i.Driver)
	default:
		c.note(role+" MTU", false, Good, "", "%d", i.MTU)
	}
}

func (c *Checklist) port(role string, i *Interface) {
	switch features, known := i.xdpFeatures(); {
	case !known:
		c.note(role+" driver", false, Good, "", "%s; this kernel does not say if it has zero-copy, but status will", i.Driver)
	case features&xdpBasic == 0:
		c.note(role+" driver", true, Doubtful, "", "%s has no XDP and no zero-copy, so the slow generic mode is used", i.Driver)
	case features&xdpZeroCopy == 0:
		c.note(role+" driver", !i.Virtual(), Doubtful, "", "%s has XDP but no zero-copy, so frames are copied", i.Driver)
	default:
		c.note(role+" driver", false, Good, "", "%s has XDP with zero-copy", i.Driver)
	}
	c.link(role, i)
	c.locked += i.QueueMemory()
	cores := len(AllowedCPUs())
	c.note(role+" queues", i.RxQueues > max(cores/2, 1) && !i.Virtual(), Doubtful, fmt.Sprintf("ethtool -L %s combined %d", i.Name, max(cores/2-1, 1)),
		"%d receive and %d transmit, for %d cores", i.RxQueues, i.TxQueues, cores)
	if hashes, known := i.hashesUDPPorts(); known && i.RxQueues > 1 {
		c.note(role+" RSS", !hashes, Doubtful, "ethtool -N "+i.Name+" rx-flow-hash udp4 sdfn", "UDP ports %s", map[bool]string{true: "are hashed", false: "are not hashed, so all lanes share a queue"}[hashes])
	} else {
		c.note(role+" RSS", false, Good, "", "one queue, or a driver that does not say how it hashes UDP ports")
	}
	on := i.enabled(joinFeatures)
	c.note(role+" LRO", len(on) > 0, Doubtful, switchOffCommand(i, on), "%s", map[bool]string{true: "on; Refrain switches it off while it runs", false: "off"}[len(on) > 0])
	c.placement(role, i)
}

// placement checks that the NIC's interrupts are served on its own NUMA node.
func (c *Checklist) placement(role string, i *Interface) {
	device := "/sys/class/net/" + i.Name + "/device/"
	node, local := readLine(device+"numa_node"), readLine(device+"local_cpulist")
	interrupts, _ := os.ReadDir(device + "msi_irqs")
	if node == "" || node == "-1" || len(interrupts) == 0 {
		c.note(role+" NUMA, IRQs", false, Good, "", "%s is tied to no node, and has %d interrupts", i.Name, len(interrupts))
		return
	}
	c.note(role+" NUMA", readLine("/sys/devices/system/node/online") != "0", Doubtful, "refrain run --cpus "+local, "%s is on node %s, with cores %s", i.Name, node, local)
	var strays []string
	for _, irq := range interrupts {
		cores := strings.FieldsFunc(readLine("/proc/irq/"+irq.Name()+"/effective_affinity_list"), func(r rune) bool { return r == ',' || r == '-' })
		if slices.ContainsFunc(cores, func(core string) bool {
			_, err := os.Stat("/sys/devices/system/node/node" + node + "/cpu" + core)
			return err != nil
		}) {
			strays = append(strays, irq.Name())
		}
	}
	c.note(role+" IRQs", len(strays) > 0, Doubtful, fmt.Sprintf("for i in %s; do echo %s > /proc/irq/$i/smp_affinity_list; done", strings.Join(strays, " "), local),
		"%d of %d are served on another node", len(strays), len(interrupts))
}
