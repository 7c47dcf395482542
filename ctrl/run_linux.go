package ctrl

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"time"

	"golang.org/x/net/netutil"

	"refrain/dataplane"
	"refrain/internal/build"
	"refrain/internal/settings"
)

// Run runs one end of a tunnel until ctx ends. It calls load for the settings, at the start and
// whenever reload delivers.
func Run(ctx context.Context, load func() (dataplane.Settings, error), reload <-chan os.Signal, log *slog.Logger) error {
	return run(ctx, prepareTunnel, load, reload, log)
}

// RunBridge is Run for a bridge.
func RunBridge(ctx context.Context, load func() (dataplane.Settings, error), reload <-chan os.Signal, log *slog.Logger) error {
	return run(ctx, prepareBridge, load, reload, log)
}

// A preparer finds what is wrong with the settings without touching a port, and returns what opens the node.
type preparer func(dataplane.Settings) (open func() (*dataplane.Host, error), err error)

func prepareTunnel(s dataplane.Settings) (func() (*dataplane.Host, error), error) {
	if err := s.Require("lan", "wan"); err != nil && !settings.Routed(&s) {
		return nil, err
	}
	key, err := sharedKey(&s)
	if err != nil {
		return nil, err
	}
	return func() (*dataplane.Host, error) { return dataplane.Open(s, key) }, dataplane.Usable(s)
}

func prepareBridge(s dataplane.Settings) (func() (*dataplane.Host, error), error) {
	if err := cmp.Or(s.SuitBridge(), s.Require("lan", "wan")); err != nil {
		return nil, err
	}
	return func() (*dataplane.Host, error) { return dataplane.OpenBridge(s) }, dataplane.BridgeUsable(s)
}

func run(ctx context.Context, prepare preparer, load func() (dataplane.Settings, error), reload <-chan os.Signal, log *slog.Logger) error {
	s, err := load()
	if err != nil {
		return err
	}
	open, err := prepare(s)
	if err = cmp.Or(s.CheckCache(), s.CheckDisk(), err); err != nil {
		return err
	}
	var key [32]byte
	if s.HasNeighbours() {
		if key, err = ReadKey(s.KeyFile); err != nil {
			return err
		}
	}
	// The listeners come first, so that a clash is found before any port is touched.
	control, err := listenControl(controlPath(&s))
	if err != nil {
		return err
	}
	defer control.Close()
	var metrics net.Listener
	if s.Metrics != "" {
		if metrics, err = net.Listen("tcp", s.Metrics); err != nil {
			return fmt.Errorf("%w: give --metrics a free port on an address of this host", err)
		}
		defer metrics.Close()
	}
	host, err := open()
	if err != nil {
		return err
	}
	defer host.Close()
	if s.HasNeighbours() {
		if err := host.JoinNeighbours(key); err != nil {
			return err
		}
	}

	d := newDaemon(host, s, slog.New(limitRate(log.Handler())))
	lanMode, wanMode := host.Modes()
	lan := s.LAN
	if routed := d.history[0].Routed; routed != nil {
		lan = routed.Interface
	}
	facts := []any{"version", build.Version(), "lan", lan, "lan-mode", lanMode, "wan", s.WAN, "wan-mode", wanMode, "workers", len(d.history[0].Busy)}
	if !d.bridge {
		facts = append(facts, "cpu-kernel", d.history[0].Kernel)
	}
	d.log.Info("started", append(facts, "control", control.Addr())...)
	if s.KeyIsExposed() {
		d.log.Warn("Every user can read the key file: run chmod 600 on it.")
	}
	if file := settings.FileOf(&s); file != nil && file.IsExposed() {
		d.log.Warn("Every user can read the private key in the configuration file: run chmod 600 on that.")
	}
	ended := make(chan error, 1)
	go func() { ended <- host.Serve(ctx) }()
	d.loadHistory(historyPath(&s))
	defer d.closeHistory()
	defer d.serve(control, d.controlRoutes())()
	if metrics != nil {
		defer d.serve(metrics, d.metricsRoutes())()
	}

	notify("READY=1")
	for ticks := 0; ; {
		select {
		case err := <-ended:
			notify("STOPPING=1")
			d.log.Info("stopping")
			return err
		case <-reload:
			d.reload(load())
		case <-time.After(time.Until(time.Now().Truncate(TuneEvery).Add(TuneEvery))): // when the end wakes too
			d.tick() // which returns only if every worker answers
			ticks++
			if ticks%4 == 0 {
				notify("WATCHDOG=1")
			}
		}
	}
}

func (d *daemon) serve(listener net.Listener, routes http.Handler) (stop func()) {
	server := &http.Server{
		Handler: routes, ReadTimeout: serveTimeout, WriteTimeout: serveTimeout, MaxHeaderBytes: 16 << 10,
		ErrorLog: slog.NewLogLogger(d.log.Handler(), slog.LevelWarn),
	}
	go func() { _ = server.Serve(netutil.LimitListener(listener, 64)) }() // it ends when the server is closed
	return func() { _ = server.Close() }
}

// notify tells systemd, if it is listening.
func notify(state string) {
	if socket := os.Getenv("NOTIFY_SOCKET"); socket != "" {
		if conn, err := net.Dial("unixgram", socket); err == nil {
			_ = conn.SetWriteDeadline(time.Now().Add(time.Second))
			_, _ = conn.Write([]byte(state))
			_ = conn.Close()
		}
	}
}
