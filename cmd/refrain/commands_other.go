//go:build !linux

package main

import "github.com/spf13/cobra"

func linuxCommands() []*cobra.Command { return nil }

func moreLinuxCommands() []*cobra.Command { return nil }

func linuxBenchCommands() []*cobra.Command { return nil }
