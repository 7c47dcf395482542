//go:build unix

// Package flock keeps two processes from using one folder.
package flock

import (
	"os"

	"golang.org/x/sys/unix"
)

// Take locks a file or folder for as long as it is open. It does not wait.
func Take(f *os.File) error { return unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) }
