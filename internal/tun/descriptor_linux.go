package tun

import (
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A descriptor is a queue in the kernel.
type descriptor struct {
	fd      int
	vectors [1 + maxJoined]unix.Iovec
}

// openDescriptor makes the device, or adds a queue to it.
func openDescriptor(name string, first bool) (*descriptor, error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("cannot open /dev/net/tun (%w): run 'modprobe tun' or, in a container, pass that device in", err)
	}
	flags := uint16(unix.IFF_TUN | unix.IFF_NO_PI | unix.IFF_VNET_HDR | unix.IFF_MULTI_QUEUE)
	if first {
		flags |= unix.IFF_TUN_EXCL
	}
	request, err := unix.NewIfreq(name)
	if err == nil {
		request.SetUint16(flags)
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
	}
	if err != nil {
		_ = unix.Close(fd)
		return nil, explainOpen(name, err)
	}
	// UDP's offload is left out: with it, the kernel has mistaken VXLAN's packets for others. Without any, it is only slower.
	_ = unix.IoctlSetInt(fd, unix.TUNSETOFFLOAD, unix.TUN_F_CSUM|unix.TUN_F_TSO4|unix.TUN_F_TSO6)
	return &descriptor{fd: fd}, nil
}

func explainOpen(name string, err error) error {
	switch {
	case errors.Is(err, unix.EBUSY):
		return errExists(name)
	case errors.Is(err, unix.EPERM):
		return errUnprivileged
	}
	return fmt.Errorf("cannot make the interface %s: %w", name, err)
}

func (d *descriptor) file() int { return d.fd }

func (d *descriptor) read(into []byte) int {
	n, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(d.fd), uintptr(unsafe.Pointer(unsafe.SliceData(into))), uintptr(len(into)))
	if errno != 0 {
		return 0
	}
	return min(int(n), len(into))
}

func (d *descriptor) write(parts [][]byte) (ok bool) {
	for i, part := range parts {
		d.vectors[i].Base = unsafe.SliceData(part)
		d.vectors[i].SetLen(len(part))
	}
	_, _, errno := unix.RawSyscall(unix.SYS_WRITEV, uintptr(d.fd), uintptr(unsafe.Pointer(&d.vectors)), uintptr(len(parts)))
	return errno == 0
}
