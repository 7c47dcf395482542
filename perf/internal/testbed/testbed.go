//go:build linux

// Package testbed builds two sites from namespaces and veth, and runs real ends
// between them. It needs root and no other programs. A Bed belongs to one goroutine.
//
//	 Sites[0]       Ends[0]            Router           Ends[1]       Sites[1]
//	  eth0 ─────── lan   wan ─────── to0    to1 ─────── wan   lan ─────── eth0
//	10.0.0.1          10.1.0.2   10.1.0.1  10.2.0.1   10.2.0.2          10.0.0.2
//	fd00::1           fd01::2    fd01::1   fd02::1    fd02::2           fd00::2
//
// Without a router, the two wan ports are one veth pair with the same addresses.
package testbed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"refrain/ctrl"
)

// Addresses of the sites, and of the ends on the WAN.
var (
	SiteAddress  = [2]string{"10.0.0.1", "10.0.0.2"}
	SiteAddress6 = [2]string{"fd00::1", "fd00::2"}
	EndAddress   = [2]string{"10.1.0.2", "10.2.0.2"}
	EndAddress6  = [2]string{"fd01::2", "fd02::2"}
)

// Options shape a Bed.
type Options struct {
	Program string // the refrain binary; this one by default
	Router  bool
	Bridges bool // the ends are bridges, joined by one veth pair without addresses
	Routed  bool // the ends run from WireGuard files, and are their sites' gateways
	// Line joins the wan ports, and gives the hosts cubic. With Plain, it joins the sites themselves.
	Line  *Line
	Plain bool
	// SiteLines, where set, lie between each site and its end.
	SiteLines [2]*Line
	Queues    int // of every veth; 1 by default
	LANMTU    int // 1500 by default
}

// A Bed is the namespaces, and the ends that have been started in them.
type Bed struct {
	Options
	Sites, Ends [2]*Namespace
	Router      *Namespace
	Directory   string
	Daemons     [2]*Daemon
	Keys        [2]Keypair // if it is Routed

	namespaces []*Namespace
	stopLines  []func()
}

// New builds the namespaces and links.
func New(options Options) (_ *Bed, err error) {
	b := &Bed{Options: options}
	b.Queues, b.LANMTU = max(b.Queues, 1), cmp.Or(b.LANMTU, 1500)
	defer func() {
		if err != nil {
			b.Close()
		}
	}()
	if b.Program == "" {
		if b.Program, err = os.Executable(); err != nil {
			return nil, err
		}
	}
	if b.Directory, err = os.MkdirTemp("", "refrain-"); err != nil {
		return nil, err
	}
	for _, n := range []**Namespace{&b.Sites[0], &b.Sites[1], &b.Ends[0], &b.Ends[1], &b.Router} {
		if *n, err = b.NewNamespace(); err != nil {
			return nil, err
		}
	}
	err = os.WriteFile(b.KeyFile(), []byte(ctrl.NewKey()), 0o600)
	if options.Plain {
		return b, cmp.Or(err, b.stretch(b.Sites, "eth0", SiteAddress, "/24"))
	}
	for i, site := range b.Sites {
		err = cmp.Or(err, b.joinSite(i), site.Configure("eth0", SiteAddress[i]+"/24", SiteAddress6[i]+"/64"))
	}
	if options.Routed {
		err = cmp.Or(err, b.routeSites())
	}
	if options.Line != nil {
		return b, cmp.Or(err, b.stretch(b.Ends, "wan", EndAddress, "/14"), b.Sites[0].useCubic("eth0"), b.Sites[1].useCubic("eth0"))
	}
	if options.Bridges {
		return b, cmp.Or(err, Join(b.Ends[0], "wan", b.Ends[1], "wan", b.LANMTU, b.Queues))
	}
	if options.Router {
		return b, cmp.Or(err, b.route())
	}
	return b, cmp.Or(err, Join(b.Ends[0], "wan", b.Ends[1], "wan", 1500, b.Queues),
		b.Ends[0].Configure("wan", EndAddress[0]+"/14"), b.Ends[1].Configure("wan", EndAddress[1]+"/14"))
}

func (b *Bed) route() error {
	err := errors.Join(b.Router.Sysctl("ipv4/ip_forward", "1"), b.Router.Sysctl("ipv6/conf/all/forwarding", "1"),
		b.Router.Sysctl("ipv6/conf/default/accept_dad", "0"))
	for i, end := range b.Ends {
		port := fmt.Sprint("to", i)
		gateway := fmt.Sprintf("10.%d.0.1", i+1)
		gateway6 := fmt.Sprintf("fd0%d::1", i+1)
		err = cmp.Or(err, Join(end, "wan", b.Router, port, 1500, b.Queues), b.Router.Configure(port, gateway+"/24", gateway6+"/64"),
			end.Configure("wan", EndAddress[i]+"/24", EndAddress6[i]+"/64"), end.defaultRoute(gateway), end.defaultRoute(gateway6))
	}
	return err
}

// stretch joins two namespaces by the line.
func (b *Bed) stretch(ends [2]*Namespace, port string, addresses [2]string, prefix string) (err error) {
	names := [2]string{"near", "far"}
	for i, end := range ends {
		err = cmp.Or(err, Join(end, port, b.Router, names[i], 1500, 1), end.Configure(port, addresses[i]+prefix), end.stopOffload(port), end.useCubic(port))
	}
	return cmp.Or(err, b.Lay(*b.Line, names[0], names[1]))
}

// Lay joins two ports of the router by a line, which lasts as long as the bed.
func (b *Bed) Lay(line Line, first, second string) error {
	stop, err := b.Router.Connect(line, first, second)
	if err == nil {
		b.stopLines = append(b.stopLines, stop)
	}
	return err
}

// joinSite gives a site its way to its end.
func (b *Bed) joinSite(i int) error {
	site, line := b.Sites[i], b.SiteLines[i]
	if line == nil {
		return Join(site, "eth0", b.Ends[i], "lan", b.LANMTU, b.Queues)
	}
	toSite, toEnd := fmt.Sprint("site", i), fmt.Sprint("end", i)
	return cmp.Or(Join(site, "eth0", b.Router, toSite, b.LANMTU, 1), Join(b.Ends[i], "lan", b.Router, toEnd, b.LANMTU, b.Queues),
		site.stopOffload("eth0"), b.Ends[i].stopOffload("lan"), b.Lay(*line, toSite, toEnd))
}

// NewNamespace adds an empty namespace, which lasts as long as the bed.
func (b *Bed) NewNamespace() (*Namespace, error) {
	n, err := newNamespace()
	if n != nil {
		b.namespaces = append(b.namespaces, n)
	}
	return n, err
}

// KeyFile returns the path of the key that both ends use.
func (b *Bed) KeyFile() string { return filepath.Join(b.Directory, "key") }

// Close stops the ends and removes everything.
func (b *Bed) Close() {
	for _, d := range b.Daemons {
		if d != nil {
			_ = d.Stop(syscall.SIGKILL) // nothing of it needs to be left in order
		}
	}
	for _, stop := range b.stopLines {
		stop()
	}
	for _, n := range b.namespaces {
		n.close()
	}
	_ = os.RemoveAll(b.Directory)
}

// A Daemon is a running end.
type Daemon struct {
	ctrl.Client
	Process *os.Process
	log     string
	ended   chan struct{}
	result  error
}

// Command returns the command that runs an end. Later arguments override the usual ones.
func (b *Bed) Command(end int, arguments ...string) *exec.Cmd {
	usual := []string{"run", "--lan", "lan", "--wan", "wan", "--peer", EndAddress[1-end], "--key-file", b.KeyFile(), "--control", b.socket(end)}
	if b.Routed {
		usual = []string{"run", "--config", b.ConfigFile(end), "--control", b.socket(end)}
	}
	if b.Bridges {
		usual = []string{"bridge", "--lan", "lan", "--wan", "wan", "--control", b.socket(end)}
	}
	return exec.Command(b.Program, append(usual, arguments...)...)
}

func (b *Bed) socket(end int) string { return filepath.Join(b.Directory, fmt.Sprint(end, ".sock")) }

// Start runs a command as one of the ends.
func (b *Bed) Start(end int, command *exec.Cmd) error {
	d := &Daemon{Client: ctrl.Client{Socket: b.socket(end)}, log: b.socket(end) + ".log", ended: make(chan struct{})}
	log, err := os.Create(d.log)
	if err != nil {
		return err
	}
	defer log.Close()
	command.Stdout, command.Stderr = log, log
	if err := b.Ends[end].Start(command); err != nil {
		return err
	}
	d.Process, b.Daemons[end] = command.Process, d
	go func() {
		d.result = command.Wait()
		close(d.ended)
	}()
	return nil
}

// Connect starts both ends with the same further arguments, and waits until they are up.
func (b *Bed) Connect(ctx context.Context, arguments ...string) error {
	if err := errors.Join(b.Start(0, b.Command(0, arguments...)), b.Start(1, b.Command(1, arguments...))); err != nil {
		return err
	}
	return b.WaitUp(ctx)
}

// WaitUp waits until both ends say that the tunnel is up.
func (b *Bed) WaitUp(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for _, d := range b.Daemons {
		for status, _ := d.Status(ctx); !status.Up; status, _ = d.Status(ctx) {
			select {
			case <-b.Daemons[0].ended:
			case <-b.Daemons[1].ended:
			case <-ctx.Done():
			case <-time.After(10 * time.Millisecond):
				continue
			}
			return fmt.Errorf("the tunnel did not come up:\n%s%s", b.Daemons[0].Log(), b.Daemons[1].Log())
		}
	}
	return nil
}

// Log returns what the end has printed.
func (d *Daemon) Log() string {
	text, _ := os.ReadFile(d.log)
	return string(text)
}

// Stop signals the end, unless it has ended, and returns how it ended.
func (d *Daemon) Stop(signal syscall.Signal) error {
	_ = d.Process.Signal(signal)
	select {
	case <-d.ended:
		return d.result
	case <-time.After(10 * time.Second):
		return errors.New("the end is still running")
	}
}

// Dial returns both sides of a TCP connection from site from to the given address of the other site.
func (b *Bed) Dial(from int, address string) (near, far *net.TCPConn, err error) {
	var listener *net.TCPListener
	if err := b.Sites[1-from].Do(func() (err error) {
		listener, err = net.ListenTCP("tcp", &net.TCPAddr{IP: net.ParseIP(address)})
		return err
	}); err != nil {
		return nil, nil, err
	}
	defer listener.Close()
	var conn net.Conn
	if err := b.Sites[from].Do(func() (err error) {
		conn, err = net.DialTimeout("tcp", listener.Addr().String(), 10*time.Second)
		return err
	}); err != nil {
		return nil, nil, err
	}
	_ = listener.SetDeadline(time.Now().Add(10 * time.Second))
	if far, err = listener.AcceptTCP(); err != nil {
		_ = conn.Close()
		return nil, nil, err
	}
	return conn.(*net.TCPConn), far, nil
}

// Transfer sends the parts over a new TCP connection from one site to the other,
// copies what arrives to into, and returns how long that took.
func (b *Bed) Transfer(ctx context.Context, from int, address string, into io.Writer, parts ...[]byte) (time.Duration, error) {
	near, far, err := b.Dial(from, address)
	if err != nil {
		return 0, err
	}
	return Stream(ctx, near, far, into, parts...)
}

// Stream is Transfer over a connection, which it closes.
func Stream(ctx context.Context, near, far *net.TCPConn, into io.Writer, parts ...[]byte) (time.Duration, error) {
	defer far.Close()
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	defer context.AfterFunc(ctx, func() {
		_ = near.SetLinger(0) // or what is left would load the link for the next transfer
		_ = far.Close()
	})()
	defer near.Close()
	start := time.Now()
	go func() {
		buffers := net.Buffers(slices.Clone(parts))
		_, _ = buffers.WriteTo(near) // a failure shows as missing bytes
		_ = near.CloseWrite()
	}()
	_, err := io.CopyBuffer(struct{ io.Writer }{into}, struct{ io.Reader }{far}, make([]byte, 256<<10))
	return time.Since(start), cmp.Or(ctx.Err(), err)
}
