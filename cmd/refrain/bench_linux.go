package main

import "github.com/spf13/cobra"

func linuxBenchCommands() []*cobra.Command { return nil }
