// Package capture plays captures, files and folders as Ethernet frames. It
// streams, and trusts nothing that it reads. A Source belongs to one goroutine.
//
// # Packets captured twice
//
// tcpdump -i any shows a packet at each interface that it passes: in and out of a router, or at a port and its bridge. In
// cooked captures, and in pcapng with several interfaces, analyze counts such a packet once and warns.
//
//   - A copy comes within 1 s, at another interface or in the other direction. Its TTL, checksums, tags and DSCP may differ,
//     NAT may have changed one of its ends, and it may have been cut into segments.
//   - A packet that comes again at the same place is a retransmission, and stays.
//   - Cooked v1 does not name interfaces, so there a port and its bridge are told apart by timing and by how often packets
//     repeat. Prefer v2: tcpdump -i any -y LINUX_SLL2.
//   - A capture of one Ethernet interface is taken as it is, even from a mirror port that shows both sides of a router.
package capture

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"
)

// A Frame is valid until the next is played.
type Frame struct {
	Data []byte
	Gap  time.Duration // since the frame before; never negative
	Time time.Duration // since 1970, as captured; zero for a file
	File string        // that it carries, unless it was captured

	HasMACs   bool // its Ethernet addresses were captured, and not made up
	Interface Interface
	Direction Direction
}

// A Source is inputs to be played one after another.
type Source struct {
	Paths []string // "-" is Stdin
	Stdin io.Reader
	MTU   int // 1500 if zero
	// Progress, if set, is told now and then how many bytes have been read, and of how many if that is known.
	Progress func(read, size int64)

	copies map[string]string // of inputs that cannot be read twice
}

// Totals describe what has been played.
type Totals struct {
	Packets, Bytes uint64 // as captured; of files, the segments made and the files' bytes
	Files          int    // sent as TCP transfers
	Joined         uint64 // packets that were cut to the MTU
	Duplicates     uint64 // packets left out, because another interface had shown them
	Warnings       []string
}

// Check says why an input cannot be played, if that can be told without reading it.
func (s *Source) Check() error {
	var faults []error
	for _, path := range s.Paths {
		if _, err := os.Stat(path); err != nil && path != "-" {
			faults = append(faults, unreadable(path, err))
		}
	}
	return errors.Join(faults...)
}

func unreadable(path string, err error) error {
	return fmt.Errorf("cannot read %q: %w; name a capture, file or folder that you may read", path, cause(err))
}

func cause(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return e.Err
	}
	return err
}

// Keep copies pipes to temporary files, so that Play can be called more than once. Close removes them.
func (s *Source) Keep() error {
	if s.copies == nil {
		s.copies = map[string]string{}
	}
	for _, path := range s.Paths {
		if info, err := os.Stat(path); path != "-" && (err != nil || info.IsDir() || info.Mode().IsRegular()) || s.copies[path] != "" {
			continue
		}
		if err := s.keep(path); err != nil {
			return fmt.Errorf("cannot keep a copy of %q for a second pass: %w; save it to a file first", path, err)
		}
	}
	return nil
}

func (s *Source) keep(path string) error {
	in, err := s.open(path)
	if err != nil {
		return err
	}
	defer in.Close()
	out, err := os.CreateTemp("", "refrain-input-")
	if err != nil {
		return err
	}
	s.copies[path] = out.Name()
	_, err = io.Copy(out, in)
	return errors.Join(err, out.Close())
}

// Close removes what Keep has made.
func (s *Source) Close() {
	for _, path := range s.copies {
		_ = os.Remove(path) // the system clears its temporary folder in time
	}
}

func (s *Source) open(path string) (io.ReadCloser, error) {
	if kept, ok := s.copies[path]; ok {
		return os.Open(kept)
	}
	if path == "-" {
		return io.NopCloser(s.Stdin), nil
	}
	if info, err := os.Stat(path); err == nil && info.Mode()&fs.ModeDevice != 0 {
		return nil, errors.New("it is a device, which may never end")
	}
	return os.Open(path)
}

// size returns the bytes in the inputs, or zero if one is not a plain file.
func (s *Source) size() (size int64) {
	for _, path := range s.Paths {
		info, err := os.Stat(path)
		if err != nil || path == "-" || !info.Mode().IsRegular() {
			return 0
		}
		size += info.Size()
	}
	return size
}

// Play calls emit with every frame. If ctx ends, it stops early with a warning.
func (s *Source) Play(ctx context.Context, emit func(Frame)) (Totals, error) {
	p := newPlayer(ctx, s, emit)
	for _, path := range s.Paths {
		err := p.play(path)
		if ctx.Err() != nil {
			p.warn("Interrupted: this is the result so far.")
			break
		}
		if err != nil {
			return p.Totals, err
		}
	}
	return p.Totals, nil
}
