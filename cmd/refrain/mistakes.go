package main

import (
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"refrain/internal/human"
	"refrain/internal/settings"
)

// explainFlagError suggests the flag that was meant.
func explainFlagError(c *cobra.Command, err error) error {
	if bad, ok := errors.AsType[*pflag.InvalidValueError](err); ok && bad.GetFlag().Value.Type() == "duration" {
		return fmt.Errorf("--%s cannot be %.40q: it takes a time with its unit, such as 600ms", bad.GetFlag().Name, bad.GetValue())
	}
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok {
		return fmt.Errorf("%w: see '%s --help'", err, c.CommandPath())
	}
	typed, dashes := unknown.GetSpecifiedName(), "--"
	if letters := unknown.GetSpecifiedShortnames(); letters != "" {
		typed, _, _ = strings.Cut(letters, "=")
		dashes = "-"
	}
	name := strings.ReplaceAll(strings.ToLower(typed), "_", "-")
	meant, near := human.Nearest(name, flagsAndSettings(c))
	switch {
	case !near:
		return fmt.Errorf("there is no flag %s%.40s: see '%s --help'", dashes, typed, c.CommandPath())
	case c.Flags().Lookup(meant) != nil:
		return fmt.Errorf("there is no flag %s%.40s; did you mean --%s?", dashes, typed, meant)
	case meant == name:
		return fmt.Errorf("%s is a setting: write --set %[1]s=VALUE", meant)
	}
	return fmt.Errorf("there is no flag %s%.40s; did you mean --set %s=VALUE?", dashes, typed, meant)
}

func flagsAndSettings(c *cobra.Command) (names []string) {
	c.Flags().VisitAll(func(f *pflag.Flag) { names = append(names, f.Name) })
	if c.Flags().Lookup("set") != nil {
		for _, s := range settings.Table {
			names = append(names, s.Name)
		}
	}
	return names
}

// onlyFlags is for a command that takes an end's settings. It says which flag a bare word lacks.
func onlyFlags(c *cobra.Command, arguments []string) error {
	if len(arguments) == 0 {
		return nil
	}
	word := arguments[0]
	lacks := func(form string) error {
		return fmt.Errorf("%s takes only flags; did you mean %.100s?", c.Name(), form)
	}
	var values settings.Values
	_, noInterface := net.InterfaceByName(word)
	switch address := settings.BareAddress(word); {
	case strings.Contains(word, "="):
		return lacks("--set " + word)
	case strings.HasSuffix(word, ".toml") || strings.HasSuffix(word, ".conf"):
		return lacks("--config " + word)
	case strings.HasSuffix(word, ".key"):
		return lacks("--key-file " + word)
	case noInterface == nil:
		return lacks("--lan " + word + " or --wan " + word)
	case values.Set("peer", address) == nil:
		return lacks("--peer " + address)
	}
	return fmt.Errorf("%s takes only flags, and %.40q is none: see '%s --help'", c.Name(), word, c.CommandPath())
}
