package queue

import (
	"time"

	"refrain/internal/packet"
	"refrain/internal/video"
)

// maxPictures bounds those of one stream that wait.
const maxPictures = 256

// A stream is a UDP flow that may be video. Its frames are labelled with their pictures as they
// come. A picture's fate is decided when its first byte is next to leave, and then stands.
type stream struct {
	identity
	reader video.Reader
	flow   flow
	schedule

	pictures [maxPictures]picture
	count    uint64                  // of the pictures so far; the nth is at n % maxPictures
	current  [video.MaxTracks]uint64 // the number of each track's newest picture, or zero
}

type identity struct {
	Video
	queue   *Queue
	hash    uint64
	hosts   *flow // where its frames wait unless it is promoted
	seen    time.Duration
	retryAt time.Duration
	exempt  bool
}

type fate uint8

const (
	undecided fate = iota
	sent
	dropped
)

type picture struct {
	video.Picture
	number uint64
	track  uint8
	fate   fate
	parts  uint16 // that wait
	bytes  int    // so far

	spliced bool
	splicer video.Splicer
}

// A part is a run of a frame's bytes, with the place of its picture or one of the owners below.
type part struct{ size, owner uint16 }

const (
	other = maxPictures + iota
	stuffing
)

func (s *stream) promoted() bool { return s.flow.stream != nil }

// pictureOf returns nil for a part that is no picture's.
func (s *stream) pictureOf(p part) *picture {
	if p.owner >= maxPictures {
		return nil
	}
	return &s.pictures[p.owner]
}

func (s *stream) hasRoomFor(pieces []video.Piece) bool {
	next := s.count
	for _, piece := range pieces {
		if piece.Starts {
			next++
			if s.pictures[next%maxPictures].parts > 0 {
				return false
			}
		}
	}
	return true
}

// label notes whose bytes the frame in slot i holds.
func (s *stream) label(i int32, header int, pieces []video.Piece) {
	slot := &s.queue.table[i]
	slot.header, slot.parts = int32(header), int32(len(pieces))
	slot.keepsHeader = header > slot.frame.Payload
	parts := s.queue.partsOf(i)
	for k, piece := range pieces {
		parts[k] = part{uint16(piece.Size), s.ownerOf(piece)}
	}
}

func (s *stream) ownerOf(piece video.Piece) uint16 {
	switch {
	case piece.Track == video.Stuffing:
		return stuffing
	case piece.Track == video.Other:
		return other
	case piece.Starts:
		s.count++
		s.current[piece.Track] = s.count
		s.pictures[s.count%maxPictures] = picture{number: s.count, track: uint8(piece.Track), splicer: piece.Splicer()}
	}
	number := s.current[piece.Track]
	if number == 0 || s.count-number >= maxPictures {
		return other
	}
	p := &s.pictures[number%maxPictures]
	learnt := p.Picture != piece.Picture
	p.Picture = piece.Picture
	p.parts++
	p.bytes += piece.Size + piece.Size/16 // with its share of the headers
	if learnt && p.fate != undecided {
		s.relearn(p)
	}
	return uint16(number % maxPictures)
}

// release is for the frame in slot i when it leaves the stream.
func (s *stream) release(i int32) {
	for _, part := range s.queue.partsOf(i) {
		if p := s.pictureOf(part); p != nil {
			p.parts--
		}
	}
}

// loseHead is for a first frame that is dropped whatever it holds.
func (s *stream) loseHead() {
	for _, part := range s.queue.partsOf(s.flow.head) {
		if p := s.pictureOf(part); p != nil {
			s.lose(p)
		}
	}
	s.release(s.flow.head)
	s.meter.pending = 0
}

// pop returns the next frame that has something to send, or nil.
func (s *stream) pop(now time.Duration) *packet.Frame {
	q := s.queue
	for s.flow.length > 0 {
		head := s.flow.head
		if now-q.table[head].queued > giveUpAfter {
			q.dropHead(&s.flow)
			q.Counters.Late++
			continue
		}
		s.congested = now < s.congestedUntil
		if !s.decideHead(now) {
			break
		}
		frame := s.cut(head)
		s.release(head)
		q.take(&s.flow)
		if frame != nil {
			s.meter.note(now, len(frame.Bytes), s.flow.length > 0)
			return frame
		}
		q.Counters.Discarded++
	}
	s.meter.pending = 0 // the time until the next frame is not the link's doing
	return nil
}

// cut returns the frame in slot i without what is not wanted, or nil if that is all.
func (s *stream) cut(i int32) *packet.Frame {
	q := s.queue
	f := &q.table[i].frame
	frame := f.Bytes
	header := int(q.table[i].header)
	parts := q.partsOf(i)
	size, kept := 0, 0
	splices := false
	for _, part := range parts {
		size += int(part.size)
		if s.wants(part) {
			kept += int(part.size)
			splices = splices || s.splicerOf(part) != nil
		}
	}
	if kept == size && !splices {
		return f
	}
	// An RTP header goes on even alone. At a gap in its numbers, receivers of MPEG-TS wait, and ffmpeg loses more.
	if kept == 0 && !q.table[i].keepsHeader {
		return nil
	}
	sound := f.ChecksumIsRight(frame)
	from, to := header, header
	for _, part := range parts {
		if splicer := s.splicerOf(part); splicer != nil {
			splicer.Splice(frame[from:][:part.size])
		}
		if s.wants(part) {
			to += copy(frame[to:], frame[from:][:part.size])
		}
		from += int(part.size)
	}
	if !sound { // a new checksum would hide the damage
		return nil
	}
	q.Counters.CutBytes += uint64(size - kept)
	f.Bytes = f.Shorten(frame, to)
	return f
}

// splicerOf returns nil unless the part is of a picture that is being spliced.
func (s *stream) splicerOf(part part) *video.Splicer {
	if p := s.pictureOf(part); p != nil && p.spliced {
		return &p.splicer
	}
	return nil
}

func (s *stream) wants(part part) bool {
	if p := s.pictureOf(part); p != nil {
		return p.fate != dropped
	}
	return part.owner == other || !s.congested
}
