//go:build !unix

// Package flock keeps two processes from using one folder.
package flock

import "os"

// Take does nothing: no node runs here but in memory, in one process.
func Take(*os.File) error { return nil }
