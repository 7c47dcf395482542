package mem

import (
	"cmp"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// numberAfter returns the number that follows label in one of Linux's files, or zero.
func numberAfter(path, label string) int {
	content, _ := os.ReadFile(path)
	_, rest, _ := strings.Cut("\n"+string(content), "\n"+label)
	n, _ := strconv.Atoi(strings.Fields(rest + " 0")[0])
	return n
}

// ReservedHuge returns the bytes of reserved huge pages that are free.
func ReservedHuge() int { return reservedHuge("/proc/meminfo") }

func reservedHuge(info string) int {
	return numberAfter(info, "HugePages_Free:") * numberAfter(info, "Hugepagesize:") << 10
}

// Room is how much memory this process can have. Both are the greatest int where that is unknown.
type Room struct {
	Total int // of the machine, or of the tightest cgroup above the process
	Free  int // of that, what it can still take without being killed
}

// FindRoom reads that now.
func FindRoom() Room { return roomUnder("/") }

func roomUnder(root string) Room {
	info := filepath.Join(root, "proc/meminfo")
	r := Room{numberAfter(info, "MemTotal:") << 10, numberAfter(info, "MemAvailable:") << 10}
	if r.Free == 0 {
		return Room{math.MaxInt, math.MaxInt}
	}
	groups, _ := os.ReadFile(filepath.Join(root, "proc/self/cgroup"))
	for line := range strings.Lines(string(groups)) {
		switch fields := strings.SplitN(strings.TrimSpace(line), ":", 3); {
		case len(fields) < 3:
		case fields[1] == "":
			r.narrow(filepath.Join(root, "sys/fs/cgroup"), fields[2], "anon ", "memory.max", "memory.high")
		case slices.Contains(strings.Split(fields[1], ","), "memory"):
			r.narrow(filepath.Join(root, "sys/fs/cgroup/memory"), fields[2], "total_rss ", "memory.limit_in_bytes")
		}
	}
	r.Free += reservedHuge(info)
	return r
}

// narrow applies the limits of a cgroup and of each above it. Their file cache gives way, so only the rest counts as used.
func (r *Room) narrow(mount, group, usedLabel string, limitFiles ...string) {
	for group = filepath.Join("/", group); ; group = filepath.Dir(group) {
		folder := filepath.Join(mount, group)
		for _, name := range limitFiles {
			if limit := numberAfter(filepath.Join(folder, name), ""); limit > 0 {
				r.Total = min(r.Total, limit)
				r.Free = min(r.Free, max(limit-numberAfter(filepath.Join(folder, "memory.stat"), usedLabel), 0))
			}
		}
		if group == filepath.Dir(group) {
			return
		}
	}
}

// A Need is the memory that a setting may come to take.
type Need struct {
	Setting string
	Bytes   int
}

// Sum adds them up.
func Sum(needs []Need) (bytes int) {
	for _, need := range needs {
		bytes += need.Bytes
	}
	return bytes
}

// Check says so if these together would get the process killed.
func (r Room) Check(needs ...Need) error {
	if Sum(needs) <= r.Free {
		return nil
	}
	needs = slices.SortedStableFunc(slices.Values(needs), func(a, b Need) int { return cmp.Compare(b.Bytes, a.Bytes) })
	var parts []string
	for _, need := range needs {
		parts = append(parts, fmt.Sprintf("%d for %s", need.Bytes>>20, need.Setting))
	}
	return fmt.Errorf("%d MiB are needed (%s), but only %d MiB are available: lower %s, or give refrain more memory",
		Sum(needs)>>20, strings.Join(parts, ", "), r.Free>>20, needs[0].Setting)
}
