//go:build !linux

package objects

func freeBytes(string) int64 { return unlimited }
