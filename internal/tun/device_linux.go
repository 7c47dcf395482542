package tun

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"regexp"
	"strings"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"refrain/internal/packet"
	"refrain/internal/wgconf"
)

var errUnprivileged = errors.New("making an interface needs CAP_NET_ADMIN: run refrain as root, with sudo, or grant that capability")

func errExists(name string) error {
	return fmt.Errorf("the interface %s exists already: if it is WireGuard's, run 'wg-quick down %[1]s'; otherwise stop what has made it, or rename the file", name)
}

var interfaceName = regexp.MustCompile(`^[\w=+.-]{1,15}$`)

// Usable says why Open or Up would refuse a file, if that can be told without changing anything.
func Usable(f *wgconf.File) error {
	name := f.Name()
	if !interfaceName.MatchString(name) || name == "." || name == ".." {
		return fmt.Errorf("the interface is named after the file, and cannot be %.40q: rename the file to up to 15 letters and digits, as in wg0.conf", name)
	}
	return checkResolver(f)
}

// Exists says so if the file's interface does.
func Exists(f *wgconf.File) error {
	if _, err := net.InterfaceByName(f.Name()); err == nil {
		return errExists(f.Name())
	}
	return nil
}

// A Device is a TUN device, and what has been set up around it.
type Device struct {
	Queues   []*Queue
	Name     string
	MaxFrame int
	// Mark is what the tunnel's own datagrams must carry, or zero. Change may alter it.
	Mark uint32

	link     netlink.Link
	mtu      atomic.Int32
	file     *wgconf.File // that is in force; nil until Up
	state    state
	commands commands
	wentDown atomic.Bool
	unwatch  context.CancelFunc

	hooks      string // of the start
	otherHooks bool   // are in the file now
}

// mtuOf defaults to that of the LANs. The tunnel splits what its path cannot take whole, so it need not be lower.
func mtuOf(f *wgconf.File) int { return cmp.Or(f.MTU, usualMTU) }

// Open makes the device, which is down and has no queue but the first. It undoes what a crash has left.
func Open(f *wgconf.File) (*Device, error) {
	if err := Usable(f); err != nil {
		return nil, err
	}
	d := &Device{Name: f.Name(), MaxFrame: packet.EthernetSize + max(mtuOf(f), usualMTU), unwatch: func() {}}
	d.commands = newCommands(d.Name)
	// The hooks of a run that has crashed expect no interface, and must not run while another still has it.
	if err := Exists(f); err != nil {
		return nil, err
	}
	d.commands.undoCrash()
	removeStaleRules()
	removeFirewall(d.Name)
	d.Mark = markOf(f, 0)
	if err := d.AddQueue(); err != nil {
		return nil, err
	}
	var err error
	if d.link, err = netlink.LinkByName(d.Name); err != nil {
		d.Close()
		return nil, fmt.Errorf("find the new interface %s: %w", d.Name, err)
	}
	// As on WireGuard's device, there is no link-local address.
	const noLinkLocalAddress = 1
	_ = netlink.LinkSetIP6AddrGenMode(d.link, noLinkLocalAddress) // a host without IPv6 refuses
	// Otherwise an address that a reload removes takes its successor along, and so every route. In a container this may be read-only.
	_ = os.WriteFile("/proc/sys/net/ipv4/conf/"+d.Name+"/promote_secondaries", []byte("1"), 0)
	return d, nil
}

// AddQueue is for one more worker.
func (d *Device) AddQueue() error {
	descriptor, err := openDescriptor(d.Name, len(d.Queues) == 0)
	if err == nil {
		d.Queues = append(d.Queues, newQueue(descriptor, d.MaxFrame, &d.mtu))
	}
	return err
}

// Up sets the device up as the file says, between its hooks.
func (d *Device) Up(f *wgconf.File) error {
	if err := d.commands.run(f, "PreUp", f.PreUp, d.Mark); err != nil {
		return err
	}
	if err := d.apply(f); err != nil {
		return err
	}
	d.watchForDown()
	d.commands.leaveUndo(f, d.Mark)
	d.file, d.hooks = f, hooksOf(f) // from here on the down hooks are due, even if PostUp fails
	return d.commands.run(f, "PostUp", f.PostUp, d.Mark)
}

// hooksOf returns a text that changes when they do.
func hooksOf(f *wgconf.File) string {
	var text strings.Builder
	for kind, hooks := range [...][]wgconf.Hook{f.PreUp, f.PostUp, f.PreDown, f.PostDown} {
		for _, hook := range hooks {
			fmt.Fprintln(&text, kind, hook.Command)
		}
	}
	return text.String()
}

// Change follows a file that has changed, or else leaves all as it was. The hooks stay those of the start, since each undoes another.
func (d *Device) Change(f *wgconf.File) error {
	if err := cmp.Or(checkResolver(f), Clash(f)); err != nil {
		return err
	}
	if mtu := mtuOf(f); packet.EthernetSize+mtu > d.MaxFrame {
		return f.Fault(f.Line("MTU"), "MTU cannot grow to %d while refrain runs: restart it", mtu)
	}
	mark := d.Mark
	d.Mark = markOf(f, d.state.defaultTable)
	if err := d.apply(f); err != nil {
		d.Mark = mark
		return errors.Join(err, d.apply(d.file))
	}
	kept := *f
	kept.PreDown, kept.PostDown = d.file.PreDown, d.file.PostDown
	d.file = &kept
	d.otherHooks = hooksOf(f) != d.hooks
	return nil
}

// apply makes the kernel's state what the file says, from whatever an earlier call has made it.
func (d *Device) apply(f *wgconf.File) error {
	if err := netlink.LinkSetMTU(d.link, mtuOf(f)); err != nil {
		return f.Fault(f.Line("MTU"), "the kernel refuses this MTU: %w", err)
	}
	d.mtu.Store(int32(mtuOf(f)))
	if err := netlink.LinkSetUp(d.link); err != nil {
		return fmt.Errorf("bring %s up: %w", d.Name, err)
	}
	if err := d.setAddresses(f); err != nil {
		return err
	}
	if err := d.setRoutes(f); err != nil {
		return err
	}
	if err := d.setRules(f); err != nil {
		return err
	}
	return d.commands.setResolver(f)
}

// Refresh says so if the device is gone, and otherwise whether it is up. It puts back what the kernel has removed while it was down.
func (d *Device) Refresh() (up bool, err error) {
	link, err := netlink.LinkByIndex(d.link.Attrs().Index)
	if err != nil {
		return false, fmt.Errorf("%s has been removed: start refrain again to have it back", d.Name)
	}
	up = link.Attrs().Flags&net.FlagUp != 0
	if up && d.wentDown.Swap(false) {
		d.restore()
	}
	return up, nil
}

// watchForDown is told by the kernel, since Refresh may miss a short while. It ends with the device.
func (d *Device) watchForDown() {
	updates, index := make(chan netlink.LinkUpdate), d.link.Attrs().Index
	ctx, cancel := context.WithCancel(context.Background())
	d.unwatch = cancel
	if netlink.LinkSubscribe(updates, ctx.Done()) != nil {
		return
	}
	go func() {
		for update := range updates {
			if update.Attrs().Index == index && update.Flags&unix.IFF_UP == 0 {
				d.wentDown.Store(true)
			}
		}
	}()
}

// Missed returns how many packets the kernel has dropped because a queue was full.
func (d *Device) Missed() uint64 {
	if link, err := netlink.LinkByIndex(d.link.Attrs().Index); err == nil && link.Attrs().Statistics != nil {
		d.state.missed = link.Attrs().Statistics.TxDropped
	}
	return d.state.missed
}

// Warnings says, in sentences, what could not be set up.
func (d *Device) Warnings() (list []string) {
	if err := d.state.firewallError; err != nil {
		list = append(list, fmt.Sprintf("The default route has no filter (%v), so other interfaces can reach the addresses of %s, "+
			"and rp_filter=1 drops the peer's datagrams: load nf_tables, nft_fib_inet and nft_ct.", err, d.Name))
	}
	if d.otherHooks {
		list = append(list, "The configuration file changes PreUp, PostUp, PreDown or PostDown, which needs a restart.")
	}
	return list
}

// HasPreDown reports whether PreDown is due before Close.
func (d *Device) HasPreDown() bool { return d.file != nil && len(d.file.PreDown) > 0 }

// PreDown runs those hooks, while the tunnel still carries packets. Their errors go to the log, since the stop goes on.
func (d *Device) PreDown() { d.commands.runAll(d.file.PreDown, d.Mark) }

// Close removes the device and all that came with it.
func (d *Device) Close() {
	d.unwatch()
	for _, q := range d.Queues {
		_ = unix.Close(q.File())
	}
	d.Queues = nil
	_ = d.setRules(&wgconf.File{}) // which only removes
	_ = d.commands.setResolver(&wgconf.File{})
	if d.file != nil {
		d.commands.runAll(d.file.PostDown, d.Mark)
	}
	d.commands.forgetUndo()
}
