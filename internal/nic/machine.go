//go:build linux

package nic

import (
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// readLine returns a small file from /proc or /sys, or nothing if it cannot be read.
func readLine(path string) string {
	content, _ := os.ReadFile(path)
	return strings.TrimSpace(string(content))
}

func memoryInfo(field string) int {
	_, rest, _ := strings.Cut(readLine("/proc/meminfo"), field+":")
	n, _ := strconv.Atoi(strings.Fields(rest + " 0")[0])
	return n
}

// AvailableMemory returns the bytes that this process could still use, or zero if that is unknown.
func AvailableMemory() int {
	available := memoryInfo("MemAvailable") << 10
	if _, group, ok := strings.Cut(readLine("/proc/self/cgroup"), "0::"); ok {
		if limit, err := strconv.Atoi(readLine("/sys/fs/cgroup" + group + "/memory.max")); err == nil {
			available = min(available, limit)
		}
	}
	return available + memoryInfo("HugePages_Free")*memoryInfo("Hugepagesize")<<10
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
