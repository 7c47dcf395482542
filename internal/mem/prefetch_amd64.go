//go:build !noasm

package mem

import "unsafe"

//go:noescape
func prefetch(p unsafe.Pointer, size int)
