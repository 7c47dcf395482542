//go:build !amd64 || noasm

package refrain

func vectorKernels() []*kernel { return nil }
