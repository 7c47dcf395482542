//go:build !unix

package httpcache

func openLimit() int { return 1 << 20 }
