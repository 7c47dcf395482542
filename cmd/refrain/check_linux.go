package main

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"refrain/ctrl"
	"refrain/internal/human"
	"refrain/internal/nic"
	"refrain/internal/settings"
	"refrain/internal/tun"
	"refrain/internal/wgconf"
)

func checkCommand() *cobra.Command {
	var asJSON, bridge bool
	c := &cobra.Command{
		Use:   "check --config FILE | --lan IF --wan IF [--peer HOST | --bridge]",
		Short: "Look this machine over, and say what would stop or slow a tunnel or a bridge",
		Long: `Look the kernel, privileges, memory, file and interfaces over, and print the command
that fixes each fault. It takes the flags of run, changes nothing, and fails only if
Refrain could not work. It sends nothing to the peer.`,
		Args: onlyFlags,
	}
	load := withSettings(c)
	c.Flags().BoolVar(&bridge, "bridge", false, "check for 'refrain bridge' instead of 'refrain run'")
	c.RunE = func(c *cobra.Command, _ []string) error {
		s, err := load()
		if err != nil {
			return err
		}
		routed := settings.Routed(&s) && !bridge
		if err := cmp.Or(s.Require("lan", "wan"), nic.Distinct(s.LAN, s.WAN)); err != nil && !routed {
			return err
		}
		var list nic.Checklist
		switch {
		case routed:
			list = checkRouted(c.Context(), &s)
		case bridge:
			list = checkBridge(&s)
		default:
			list = checkTunnel(c.Context(), &s)
		}
		list.Memory(settings.Needs(&s, bridge))
		if file := settings.FileOf(&s); file != nil {
			list.Key(file.Path, nil, file.IsExposed())
		}
		list.Refuse("cache", s.CheckCache())
		list.Refuse("store", s.CheckDisk())
		if s.KeyFile != "" {
			_, err := ctrl.ReadKey(s.KeyFile)
			list.Key(s.KeyFile, err, s.KeyIsExposed())
		}
		if asJSON {
			if err := printJSON(c, list); err != nil {
				return err
			}
		} else {
			printFindings(c, list.Findings)
		}
		if slices.ContainsFunc(list.Findings, func(f nic.Finding) bool { return f.Level == nic.Fatal }) {
			return errReported
		}
		return nil
	}
	return withJSON(c, &asJSON)
}

func checkBridge(s *settings.Values) (list nic.Checklist) {
	list.Refuse("settings", s.SuitBridge())
	list.Machine(0)
	list.Refuse("cpus", nic.CheckCPUs(s.CPUs))
	list.Bridge(s.LAN, s.WAN)
	list.LockedMemory()
	return list
}

func checkTunnel(ctx context.Context, s *settings.Values) (list nic.Checklist) {
	list.Machine(s.StoreSize)
	list.Refuse("cpus", nic.CheckCPUs(s.CPUs))
	list.LAN(s.LAN)
	list.WAN(s.WAN, s.WANMode)
	list.LockedMemory()
	checkPeer(ctx, &list, s)
	return list
}

func checkRouted(ctx context.Context, s *settings.Values) (list nic.Checklist) {
	file := settings.FileOf(s)
	if !list.Refuse("file", cmp.Or(tun.Usable(file), tun.Clash(file))) {
		list.Pass("file", "%s has the addresses %v, and %s", file.Name(), file.Addresses, peersOf(file))
	}
	list.Routed(tun.Exists(file), netip.AddrPortFrom(s.ListenAddress().Addr(), portOf(s)))
	list.Refuse("cpus", nic.CheckCPUs(s.CPUs))
	if s.WANMode == "xdp" {
		list.Machine(s.StoreSize)
		list.WAN(s.WAN, s.WANMode)
		list.LockedMemory()
	}
	checkPeer(ctx, &list, s)
	return list
}

func peersOf(file *wgconf.File) string {
	if len(file.Peers) == 1 {
		return fmt.Sprint("its peer ", file.Peers[0].AllowedIPs)
	}
	return fmt.Sprint(len(file.Peers), " peers")
}

// portOf returns zero if any will do.
func portOf(s *settings.Values) uint16 {
	if s.Chosen("listen") {
		return s.ListenAddress().Port()
	}
	return 0
}

func checkPeer(ctx context.Context, list *nic.Checklist, s *settings.Values) {
	host, port := s.PeerAddress()
	peer, err := resolve(ctx, host)
	if !list.Refuse("peer", err) {
		list.Peer(netip.AddrPortFrom(peer, port), s.ListenAddress(), s.WANMode)
	}
}

func resolve(ctx context.Context, host string) (netip.Addr, error) {
	if host == "" {
		return netip.Addr{}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	addresses, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return netip.Addr{}, fmt.Errorf("%w: give --peer a name that resolves, or an address", err)
	}
	return addresses[0].Unmap(), nil
}

func printFindings(c *cobra.Command, findings []nic.Finding) {
	for _, f := range findings {
		fmt.Fprintf(c.OutOrStdout(), "%-4s  %-18s  %s\n", f.Level, f.Subject, human.Printable(f.Text))
		if f.Fix != "" {
			fmt.Fprintf(c.OutOrStdout(), "%26s$ %s\n", "", human.Printable(f.Fix))
		}
	}
}
