package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"refrain/ctrl"
	"refrain/internal/human"
	"refrain/internal/nic"
)

func checkCommand() *cobra.Command {
	var asJSON bool
	c := &cobra.Command{
		Use:   "check --lan IF --wan IF [--peer HOST]",
		Short: "Look this machine over, and say what would stop or slow a tunnel",
		Long: `Look the kernel, privileges, memory and both interfaces over, and print the command
that mends each fault. It takes the flags of run, changes nothing, and fails only if
the tunnel could not work.`,
		Args: cobra.NoArgs,
	}
	load := withSettings(c)
	c.RunE = func(c *cobra.Command, _ []string) error {
		s, err := load()
		if err != nil {
			return err
		}
		if s.LAN == "" || s.WAN == "" || s.LAN == s.WAN {
			return errors.New("name two different interfaces, with --lan and --wan or in the file given to --config")
		}
		var list nic.Checklist
		list.Machine(s.StoreSize)
		if list.Refuse("cpus", nic.CheckCPUs(s.CPUs)); s.KeyFile != "" {
			_, err := ctrl.ReadKey(s.KeyFile)
			list.Refuse("key", err)
		}
		list.LAN(s.LAN)
		host, _ := s.PeerAddress()
		peer, err := resolve(c.Context(), host)
		list.Refuse("peer", err)
		list.WAN(s.WAN, s.WANMode, peer)
		if list.LockedMemory(); asJSON {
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
		if fmt.Fprintf(c.OutOrStdout(), "%-4s  %-18s  %s\n", f.Level, f.Subject, human.Printable(f.Text)); f.Fix != "" {
			fmt.Fprintf(c.OutOrStdout(), "%26s$ %s\n", "", human.Printable(f.Fix))
		}
	}
}
