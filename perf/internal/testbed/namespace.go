//go:build linux

package testbed

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"syscall"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"

	"refrain/internal/packet"
)

// A Namespace is a network namespace without a name, so it cannot outlive this process.
type Namespace struct {
	*netlink.Handle
	file netns.NsHandle
	// A child is killed when the thread that started it ends, so one thread stays for that.
	starts chan func()
}

func newNamespace() (*Namespace, error) {
	n, made := &Namespace{starts: make(chan func())}, make(chan error)
	go func() {
		runtime.LockOSThread() // for good: the thread must not serve other goroutines from in here
		var err error
		if n.file, err = netns.New(); err == nil {
			n.Handle, err = netlink.NewHandle(syscall.NETLINK_ROUTE)
		}
		made <- err
		if err == nil {
			for start := range n.starts {
				start()
			}
		}
	}()
	if err := <-made; err != nil {
		return nil, fmt.Errorf("make a network namespace: %w", err)
	}
	return n, n.Configure("lo")
}

// Do runs job inside the namespace. Sockets that it makes stay there.
func (n *Namespace) Do(job func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		err := netns.Set(n.file)
		if err == nil {
			err = job()
		}
		done <- err
	}()
	return <-done
}

// Start starts a program inside the namespace. It is killed when the namespace is closed.
func (n *Namespace) Start(command *exec.Cmd) error {
	if command.SysProcAttr == nil {
		command.SysProcAttr = &syscall.SysProcAttr{}
	}
	command.SysProcAttr.Pdeathsig, command.SysProcAttr.Setpgid = syscall.SIGKILL, true
	started := make(chan error)
	n.starts <- func() { started <- command.Start() }
	return <-started
}

// Run runs a program inside the namespace and returns all its output.
func (n *Namespace) Run(program string, arguments ...string) (output string, err error) {
	err = n.Do(func() error {
		raw, err := exec.Command(program, arguments...).CombinedOutput()
		output = string(raw)
		return err
	})
	return output, err
}

// Configure gives an interface addresses, written with their prefixes, and brings it up.
func (n *Namespace) Configure(name string, addresses ...string) error {
	link, err := n.LinkByName(name)
	if err != nil {
		return err
	}
	for _, text := range addresses {
		address, err := netlink.ParseAddr(text)
		if err != nil {
			return err
		}
		address.Flags = syscall.IFA_F_NODAD
		// A host without IPv6 can still run the rest.
		if err := n.AddrAdd(link, address); err != nil && address.IP.To4() != nil {
			return err
		}
	}
	return n.LinkSetUp(link)
}

// Sysctl sets a value under /proc/sys/net.
func (n *Namespace) Sysctl(name, value string) error {
	return n.Do(func() error { return os.WriteFile("/proc/sys/net/"+name, []byte(value), 0) })
}

// Counters returns the kernel's counters for an interface, or zeros if there is none.
func (n *Namespace) Counters(name string) netlink.LinkStatistics {
	link, err := n.LinkByName(name)
	if err != nil {
		return netlink.LinkStatistics{}
	}
	return *link.Attrs().Statistics
}

// SentToXDP returns the bytes that a veth has sent to a peer with an XDP program.
// There the kernel counts frames without their Ethernet headers.
func (n *Namespace) SentToXDP(name string) uint64 {
	c := n.Counters(name)
	return c.TxBytes + packet.EthernetSize*c.TxPackets
}

// Bridge joins interfaces with a kernel bridge called br0.
func (n *Namespace) Bridge(ports ...string) error {
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs()}
	bridge.Name = "br0"
	err := n.LinkAdd(bridge)
	for _, name := range ports {
		port, missing := n.LinkByName(name)
		if missing != nil {
			return missing
		}
		err = errors.Join(err, n.LinkSetMaster(port, bridge), n.LinkSetUp(port))
	}
	return errors.Join(err, n.LinkSetUp(bridge))
}

func (n *Namespace) defaultRoute(gateway string) error {
	return n.RouteAdd(&netlink.Route{Gw: net.ParseIP(gateway)})
}

// stopOffload makes the kernel finish the checksums of what it sends by a port, and so cut the segments too.
func (n *Namespace) stopOffload(port string) error {
	return n.Do(func() error {
		tool, err := ethtool.NewEthtool()
		if err != nil {
			return err
		}
		defer tool.Close()
		return tool.Change(port, map[string]bool{"tx-checksum-ip-generic": false, "tx-checksum-sctp": false})
	})
}

// useCubic is for a port's IPv4 network, whatever this machine's default is.
func (n *Namespace) useCubic(port string) error {
	link, err := n.LinkByName(port)
	if err != nil {
		return err
	}
	routes, err := n.RouteList(link, netlink.FAMILY_V4)
	for _, route := range routes {
		route.Congctl, route.Flags = "cubic", 0
		err = errors.Join(err, n.RouteReplace(&route))
	}
	return err
}

// Join makes a veth pair between two namespaces.
func Join(a *Namespace, nameA string, b *Namespace, nameB string, mtu, queues int) error {
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name = nameA
	veth.PeerName = nameB
	veth.PeerNamespace = netlink.NsFd(b.file)
	veth.MTU = mtu
	veth.NumRxQueues = queues
	veth.NumTxQueues = queues
	if err := a.LinkAdd(veth); err != nil {
		return fmt.Errorf("make a veth pair: %w", err)
	}
	return errors.Join(a.Configure(nameA), b.Configure(nameB))
}

func (n *Namespace) close() {
	close(n.starts)
	n.Close()
	_ = n.file.Close()
}
