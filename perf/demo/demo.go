// Package demo shows the bytes that a tunnel saves on real files, and the time that it saves on a long, lossy link.
// Run keeps no state between calls.
package demo

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io"
	"sync/atomic"
	"time"

	"refrain/internal/human"
)

// A stage is two sites with a tunnel between them.
type stage interface {
	// carry sends the files as one stream, and copies what arrives to into.
	carry(ctx context.Context, files [][]byte, into io.Writer) (pass, error)
	close()
}

type pass struct {
	lanBytes, wanBytes uint64
	took               time.Duration
}

// Run sends the file or directory at path or, if that is empty, files that it finds on this host.
func Run(ctx context.Context, path string, out io.Writer) error {
	return RunOver(ctx, DefaultLink(), path, out)
}

// RunOver is Run with a link of the caller's for the downloads that are timed. If out is a terminal, it shows progress.
func RunOver(ctx context.Context, link Link, path string, out io.Writer) error {
	if err := link.check(); err != nil {
		return err
	}
	progress := newProgress(out)
	defer progress.clear()
	live, err := showBytes(ctx, path, out, progress)
	verdict := "\nEvery file arrived with the right SHA-256."
	switch {
	case err != nil:
		return err
	case live:
		var cutOff bool
		if cutOff, err = showTime(ctx, link, out, progress); cutOff {
			verdict = "\nA download with a percentage was stopped. Every other file arrived with the right SHA-256."
		}
	case link != DefaultLink():
		return errors.New("downloads over an emulated link need AF_XDP: run this on Linux, with sudo")
	default:
		fmt.Fprintln(out, "\nWith AF_XDP, the demo also times downloads over a long, lossy link.")
	}
	if err == nil {
		fmt.Fprintln(out, verdict)
	}
	return err
}

// showBytes reports whether it has had real ends.
func showBytes(ctx context.Context, path string, out io.Writer, progress *progress) (live bool, _ error) {
	progress.show("Reading files")
	files, source, err := gather(ctx, path)
	if err != nil {
		return false, err
	}
	progress.show("Starting two ends")
	s, setting, err := onVeth(ctx)
	progress.clear()
	if ctx.Err() != nil && err != nil {
		return false, ctx.Err()
	}
	live = err == nil
	if !live {
		fmt.Fprintf(out, "No AF_XDP here: %s.\n", human.Printable(err.Error()))
		if s, setting, err = inMemory(); err != nil {
			return false, err
		}
	}
	defer s.close()
	fmt.Fprintf(out, "%s\nSending %s.\n\n%-14s %10s %10s %7s %13s\n", setting, human.Printable(source), "", "LAN", "WAN", "saved", "rate")
	for _, name := range []string{"first time", "again, edited"} {
		check := checker{files: files, hash: sha256.New()}
		stop := progress.follow(func() string { return fmt.Sprintf("%-14s %10s", name, human.Bytes(check.arrived.Load())) })
		p, err := s.carry(ctx, files, &check)
		stop()
		if err != nil {
			return false, err
		}
		if len(check.files) > 0 {
			return false, errors.New("not all files arrived")
		}
		fmt.Fprintf(out, "%-14s %10s %10s %6.1f%% %13s\n", name, human.Bytes(p.lanBytes), human.Bytes(p.wanBytes),
			human.Saved(p.lanBytes, p.wanBytes), human.Rate(8*float64(p.lanBytes)/p.took.Seconds()))
		files = edit(files)
	}
	return live, nil
}

// A checker cuts a stream into the files that it should hold, and compares their hashes.
type checker struct {
	files   [][]byte
	hash    hash.Hash
	done    int
	arrived atomic.Int64 // bytes, which any goroutine may read
}

func (c *checker) Write(data []byte) (int, error) {
	for rest := data; len(rest) > 0; {
		if len(c.files) == 0 {
			return 0, errors.New("more arrived than was sent")
		}
		n := min(len(rest), len(c.files[0])-c.done)
		c.hash.Write(rest[:n])
		rest, c.done = rest[n:], c.done+n
		if c.done == len(c.files[0]) {
			if [sha256.Size]byte(c.hash.Sum(nil)) != sha256.Sum256(c.files[0]) {
				return 0, errors.New("a file arrived changed")
			}
			c.files, c.done = c.files[1:], 0
			c.hash.Reset()
		}
	}
	c.arrived.Add(int64(len(data)))
	return len(data), nil
}
