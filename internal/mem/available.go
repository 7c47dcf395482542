package mem

import (
	"fmt"
	"os"
	"strconv"
	"strings"
)

// numberAfter returns the number that follows label in one of Linux's files, or zero.
func numberAfter(path, label string) int {
	content, _ := os.ReadFile(path)
	_, rest, _ := strings.Cut(string(content), label)
	n, _ := strconv.Atoi(strings.Fields(rest + " 0")[0])
	return n
}

// ReservedHuge returns the bytes of reserved huge pages that are free.
func ReservedHuge() int {
	return numberAfter("/proc/meminfo", "HugePages_Free:") * numberAfter("/proc/meminfo", "Hugepagesize:") << 10
}

// available returns how many bytes this process can take without being killed, or zero if that is unknown.
func available() int {
	available := numberAfter("/proc/meminfo", "MemAvailable:") << 10
	groups, _ := os.ReadFile("/proc/self/cgroup")
	if _, group, ok := strings.Cut(strings.TrimSpace(string(groups)), "0::"); ok {
		if limit := numberAfter("/sys/fs/cgroup"+group+"/memory.max", ""); limit > 0 {
			available = min(available, limit)
		}
	}
	if available == 0 {
		return 0
	}
	return available + ReservedHuge()
}

// CheckStores says so if a store and a mirror of the given size would get this process killed.
func CheckStores(size int) error {
	if needed, most := size/10*23, available(); most > 0 && needed > most {
		return fmt.Errorf("two stores of %d MiB take %d MiB, but only %d MiB are available: lower store-size", size>>20, needed>>20, most>>20)
	}
	return nil
}

// CheckRoom says so if so many more bytes would get this process killed.
func CheckRoom(size int) error {
	if most := available(); most > 0 && size > most {
		return fmt.Errorf("%d MiB are needed, but only %d MiB are available", size>>20, most>>20)
	}
	return nil
}

// MapIfRoom is Map for memory that will all be used.
func MapIfRoom(size int) (*Region, error) {
	if err := CheckRoom(size); err != nil {
		return nil, err
	}
	return Map(size)
}
