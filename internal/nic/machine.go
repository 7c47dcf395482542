//go:build linux

package nic

import (
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// readLine returns a small file from /proc or /sys, or nothing if it cannot be read.
func readLine(path string) string {
	content, _ := os.ReadFile(path)
	return strings.TrimSpace(string(content))
}

// AllowedCPUs lists the cores that this process may run on.
func AllowedCPUs() (cpus []int) {
	var set unix.CPUSet
	_ = unix.SchedGetaffinity(0, &set) // on failure, none are known
	for cpu := 0; len(cpus) < set.Count(); cpu++ {
		if set.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}
