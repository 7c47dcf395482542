package capture

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"refrain/internal/packet"
	"refrain/perf/internal/traffic"
)

const maxWarnings = 20

// A player is one pass over a Source.
type player struct {
	Totals
	ctx        context.Context
	source     *Source
	emit       func(Frame)
	cutter     cutter
	raw        *bufio.Reader
	input      io.Reader
	read, size int64
	frame      []byte
}

func newPlayer(ctx context.Context, s *Source, emit func(Frame)) *player {
	p := &player{ctx: ctx, source: s, emit: emit, cutter: cutter{mtu: cmp.Or(s.MTU, 1500)}, size: s.size()}
	p.raw = bufio.NewReaderSize(p, sniffSize)
	return p
}

// Read reads the present input. Every loop passes through here, so it also ends them on an interrupt.
func (p *player) Read(buffer []byte) (int, error) {
	if err := p.ctx.Err(); err != nil {
		return 0, err
	}
	n, err := p.input.Read(buffer)
	p.read += int64(n)
	if p.source.Progress != nil {
		p.source.Progress(p.read, p.size)
	}
	return n, err
}

func (p *player) warn(format string, arguments ...any) {
	warning := fmt.Sprintf(format, arguments...)
	if len(p.Warnings) >= maxWarnings {
		warning = "There are more warnings than these."
	}
	if !slices.Contains(p.Warnings, warning) {
		p.Warnings = append(p.Warnings, warning)
	}
}

func (p *player) play(path string) error {
	if info, err := os.Stat(path); err == nil && info.IsDir() && path != "-" {
		return p.playFolder(path)
	}
	in, err := p.source.open(path)
	if err != nil {
		return unreadable(path, err)
	}
	defer in.Close()
	p.input = in
	p.raw.Reset(p)
	if _, err := p.raw.Peek(1); err == io.EOF {
		return fmt.Errorf("%q is empty: give a capture, or a file or folder with something in it", path)
	}
	if records := sniff(p.raw); records != nil {
		return p.playCapture(path, records)
	}
	if err := p.playFile(path); err != nil {
		return unreadable(path, err)
	}
	return nil
}

func (p *player) playCapture(path string, records recordReader) error {
	var count, snapped, duplicates uint64
	var clock clock
	var next Frame
	emit := func(data []byte) {
		next.Data = data
		p.emit(next)
		next.Gap = 0
	}
	filter := newDuplicateFilter()
	r, err := records.next()
	for ; err == nil; r, err = records.next() {
		gap := clock.advance(r.time)
		next.Gap = max(next.Gap+gap, gap) // a duplicate's gap goes to the next frame, short of an overflow
		count++
		if r.wireSize > len(r.data)+4 { // some count a frame check sequence that they do not keep
			snapped++
		}
		p.Packets++
		p.Bytes += uint64(len(r.data))
		frame := p.asEthernet(path, r)
		at := tapOf(r)
		next.Time = r.time
		next.HasMACs = r.hasMACs()
		next.Interface = at.Interface
		next.Direction = at.direction
		switch {
		case len(frame) == 0:
		case r.mayBeDuplicate() && filter.isDuplicate(frame, at, r.time):
			duplicates++
		case p.cutter.cut(frame, emit):
			p.Joined++
		}
	}
	p.Duplicates += duplicates
	if duplicates > 0 {
		p.warn("%q: %d of %d packets are duplicates, as from 'tcpdump -i any', which shows a packet at each interface that it passes. "+
			"Each was counted once. To be sure, capture on the one interface where the tunnel would be.", path, duplicates, count)
	}
	if snapped > 0 {
		p.warn("%q: %d of %d packets were cut short by the snap length, so it cannot show real savings. Capture whole packets, as with 'tcpdump -s 0'.", path, snapped, count)
	}
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF):
		p.warn("%q is truncated: it ends in the middle of packet %d, and this is the result up to there.", path, count+1)
	case !errors.Is(err, io.EOF):
		return fmt.Errorf("%q is damaged after packet %d: %w; capture it again, or keep the good part with 'editcap -r IN OUT 1-%[2]d'", path, count, err)
	case count == 0:
		p.warn("%q holds no packets.", path)
	}
	return nil
}

// A clock turns the times of a capture into gaps.
type clock struct {
	started bool
	latest  time.Duration
}

// advance returns the time since the packet before. Captures from several queues
// step back a little, and joined ones a lot.
func (c *clock) advance(now time.Duration) (gap time.Duration) {
	if c.started {
		gap = max(now-c.latest, 0)
	}
	if !c.started || gap > 0 || c.latest-now > time.Second {
		c.latest = now
	}
	c.started = true
	return gap
}

func (p *player) asEthernet(path string, r record) []byte {
	if r.link == linkEthernet {
		return r.data
	}
	etherType, payload, known := unwrap(r.link, r.data)
	if !known {
		p.warn("%q has packets of link type %d, which is not understood: each was sent whole in an Ethernet frame.", path, r.link)
	}
	p.frame = appendEthernet(p.frame[:0], etherType, payload)
	return p.frame
}

// playFile sends the present input as a TCP transfer at 1 Gbit/s.
func (p *player) playFile(path string) error {
	const byteTime = 8 * time.Nanosecond
	flow := traffic.Flow{Number: p.Files}
	for p.Files++; ; {
		payload, err := p.raw.Peek(p.cutter.mtu + packet.EthernetSize - traffic.HeaderSize)
		if len(payload) > 0 {
			p.frame = flow.Segment(p.frame[:0], payload)
			p.Packets++
			p.Bytes += uint64(len(payload))
			p.emit(Frame{Data: p.frame, Gap: time.Duration(len(p.frame)) * byteTime, File: path})
			_, _ = p.raw.Discard(len(payload)) // they are in the buffer
		}
		if err == io.EOF {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func (p *player) playFolder(root string) error {
	before := p.Bytes
	// The separator makes WalkDir follow a root that is a link. It follows no other.
	err := filepath.WalkDir(root+string(filepath.Separator), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			err = p.playMember(path)
		}
		if err != nil && p.ctx.Err() == nil {
			p.warn("%q was left out: %v.", path, cause(err))
		}
		return p.ctx.Err()
	})
	if err == nil && p.Bytes == before {
		return fmt.Errorf("the folder %q has nothing that can be read: give one with files in it", root)
	}
	return err
}

func (p *player) playMember(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	p.input = file
	p.raw.Reset(p)
	if head, _ := p.raw.Peek(12); readerFor(head, nil) != nil {
		p.warn("Captures in a folder are sent as plain files. To play them, name them: FOLDER/*.pcap.")
	}
	return p.playFile(path)
}
