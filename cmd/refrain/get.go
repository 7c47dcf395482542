package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"refrain/ctrl"
	"refrain/internal/settings"
)

func getCommand() *cobra.Command {
	var client ctrl.Client
	return withPeer(&cobra.Command{
		Use:   "get [NAME]",
		Short: "Print one setting's value, or all settings",
		Long:  "Print the configured value of one setting, or all as NAME=VALUE. Where the tuner has\nput another value in force, status shows it.",
		Args:  cobra.MaximumNArgs(1),
		ValidArgsFunction: func(*cobra.Command, []string, string) (names []string, _ cobra.ShellCompDirective) {
			for _, s := range settings.Table {
				names = append(names, s.Name+"\t"+s.Help)
			}
			return names, cobra.ShellCompDirectiveNoFileComp
		},
		RunE: func(c *cobra.Command, names []string) (err error) {
			var wanted *settings.Setting
			if len(names) > 0 {
				if wanted, err = settings.Find(names[0]); err != nil {
					return err
				}
			}
			list, err := client.Settings(c.Context())
			for _, s := range list {
				if wanted == nil {
					fmt.Fprintf(c.OutOrStdout(), "%s=%s\n", s.Name, s.Value)
				} else if s.Name == wanted.Name {
					fmt.Fprintln(c.OutOrStdout(), s.Value)
					return nil
				}
			}
			if err == nil && wanted != nil {
				return fmt.Errorf("what is running has no setting %s, being a bridge or an older release: 'refrain get' lists those that it has", wanted.Name)
			}
			return err
		},
	}, &client)
}
