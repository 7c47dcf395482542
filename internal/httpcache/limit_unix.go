//go:build unix

package httpcache

import "golang.org/x/sys/unix"

// openLimit returns how many files the process may have open.
func openLimit() int {
	var limit unix.Rlimit
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) // then it counts as none
	return int(min(limit.Cur, 1<<20))
}
