package workers

import (
	"encoding/binary"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

func prepareThread(options Options) error {
	// By default the kernel may stretch a sleep by 50 µs, which a deadline would notice.
	_ = unix.Prctl(unix.PR_SET_TIMERSLACK, uintptr(5*time.Microsecond), 0, 0, 0)
	if options.Yields {
		_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), 10) // or else it only takes its fair share
	}
	if !options.Pinned {
		return nil
	}
	var set unix.CPUSet
	set.Set(options.CPU)
	if err := unix.SchedSetaffinity(0, &set); err != nil {
		return fmt.Errorf("pin a worker to CPU %d: %w", options.CPU, err)
	}
	return nil
}

// A bell is an eventfd, polled beside the loop's files.
type bell struct {
	fd      int
	files   []unix.PollFd
	one     []byte
	count   []byte
	timeout unix.Timespec
}

func newBell(files []int) (*bell, error) {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, err
	}
	b := &bell{fd: fd, one: binary.NativeEndian.AppendUint64(nil, 1), count: make([]byte, 8)}
	b.files = []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}
	b.watch(files)
	return b, nil
}

func (b *bell) watch(files []int) {
	b.files = b.files[:1]
	for _, file := range files {
		b.files = append(b.files, unix.PollFd{Fd: int32(file), Events: unix.POLLIN})
	}
}

// Errors are ignored: at worst the loop wakes early, or at its deadline.

func (b *bell) ring() { _, _ = unix.Write(b.fd, b.one) }

func (b *bell) wait(limit time.Duration, onFiles bool) {
	files := b.files
	if !onFiles {
		files = files[:1]
	}
	b.timeout = unix.NsecToTimespec(int64(limit))
	if n, _ := unix.Ppoll(files, &b.timeout, nil); n > 0 && b.files[0].Revents != 0 {
		_, _ = unix.Read(b.fd, b.count)
	}
}

func (b *bell) close() { _ = unix.Close(b.fd) }
