//go:build !linux

package httpcache

func freeBytes(string) int64 { return unlimited }
