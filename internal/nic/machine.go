//go:build linux

package nic

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// readLine returns a small file from /proc or /sys, or nothing if it cannot be read.
func readLine(path string) string {
	content, _ := os.ReadFile(path)
	return strings.TrimSpace(string(content))
}

// CheckCPUs says so if this process may not run on one of the cores.
func CheckCPUs(cpus []int) error {
	allowed := AllowedCPUs()
	for _, cpu := range cpus {
		if !slices.Contains(allowed, cpu) {
			return fmt.Errorf("CPU %d is not available to this process: give --cpus some of %v", cpu, allowed)
		}
	}
	return nil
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
