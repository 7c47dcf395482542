//go:build !unix

package objects

func openLimit() int { return 1 << 20 }
