package httpcache

import "syscall"

// freeBytes returns what the disk has left. If it does not say, that is more than any cache takes.
func freeBytes(dir string) int64 {
	var disk syscall.Statfs_t
	if syscall.Statfs(dir, &disk) != nil || disk.Blocks == 0 {
		return unlimited
	}
	return int64(min(float64(disk.Bavail)*float64(disk.Bsize), unlimited))
}
