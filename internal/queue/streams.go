package queue

import (
	"net/netip"
	"slices"
	"time"

	"refrain/internal/mem"
	"refrain/internal/packet"
	"refrain/internal/video"
)

const (
	streamCount = 256
	streamWays  = 4
	// A stream that has been silent for this long is read afresh, and may lose its place in the table.
	streamTimeout = 5 * time.Second
	// retryAfter is how long a flow is left alone once it has proved unfit. It also bounds
	// how often frames are moved between flows.
	retryAfter = 5 * time.Second
)

// A streamTable holds the UDP flows that may be video. All UDP between two hosts shares one flow,
// since fragments have no ports. A stream that proves to be video gets a flow of its own.
type streamTable struct {
	hashes  [streamCount]uint64
	streams [streamCount]*stream // or nil
	videos  []*stream
}

// A Video is a flow in which pictures have been found.
type Video struct {
	From, To                      netip.AddrPort
	Codec                         video.Codec
	PicturesSent, PicturesDropped uint64
}

// MaxVideos is how many a queue can tell apart. Further ones are queued like any other UDP.
const MaxVideos = streamCount

// AppendVideos appends the videos in the table.
func (q *Queue) AppendVideos(videos []Video) []Video {
	for i, hash := range q.hashes {
		if hash != 0 && q.streams[i].Codec != 0 {
			videos = append(videos, q.streams[i].Video)
		}
	}
	return videos
}

func (q *Queue) readsVideo() bool { return q.options.Rate > 0 && q.options.Scheme != ByPacket }

func (q *Queue) exempts(s *stream) bool {
	return q.options.Exempt != nil && q.options.Exempt(s.From, s.To)
}

// mayBeVideo reports whether a frame must be pushed even if it need not wait, so that no part of a stream goes unread.
func (q *Queue) mayBeVideo(f *packet.Frame) bool {
	if f.Protocol != packet.UDP || !f.HasPorts() || !q.readsVideo() {
		return false
	}
	return q.findStream(streamHash(f)) != nil || video.Plausible(f.Bytes[f.Payload:f.End])
}

// sortDatagram returns the flow for the UDP datagram in slot i.
func (q *Queue) sortDatagram(i int32, hosts *flow) *flow {
	if !q.readsVideo() {
		return hosts
	}
	frame, now := &q.table[i].frame, q.table[i].queued
	hash := streamHash(frame)
	payload := frame.Bytes[frame.Payload:frame.End]
	s := q.findStream(hash)
	if s == nil && video.Plausible(payload) {
		s = q.addStream(hash, now, frame, hosts)
	}
	if s == nil {
		return hosts
	}
	if now-s.seen > streamTimeout {
		q.demote(s)
	}
	s.seen = now
	if now < s.retryAt || s.exempt {
		return hosts
	}

	header, pieces := s.reader.Read(payload, q.pieces)
	codec := s.reader.Codec()
	if codec == 0 && !s.promoted() {
		return hosts
	}
	if codec == 0 || !frame.CanShorten(frame.Bytes) || !s.hasRoomFor(pieces) {
		q.demote(s)
		s.retryAt = now + retryAfter
		return hosts
	}
	s.Codec = codec
	if !s.promoted() {
		q.promote(s)
	}
	s.label(i, frame.Payload+header, pieces)
	return &s.flow
}

// streamHash is never zero.
func streamHash(f *packet.Frame) uint64 { return f.Flow | 1 }

func firstWay(hash uint64) int { return int(hash>>32%streamCount) &^ (streamWays - 1) }

func (q *Queue) findStream(hash uint64) *stream {
	first := firstWay(hash)
	if way := slices.Index(q.hashes[first:][:streamWays], hash); way >= 0 {
		return q.streams[first+way]
	}
	return nil
}

// addStream replaces the idlest stream that is not live video, if there is one.
func (q *Queue) addStream(hash uint64, now time.Duration, frame *packet.Frame, hosts *flow) *stream {
	place := -1
	for i := firstWay(hash); i < firstWay(hash)+streamWays; i++ {
		s := q.streams[i]
		if q.hashes[i] == 0 {
			place = i
			break
		}
		live := s.Codec != 0 && now-s.seen <= streamTimeout
		if !live && (place < 0 || s.seen < q.streams[place].seen) {
			place = i
		}
	}
	if place < 0 || q.streams[place] == nil && !q.account.Take(mem.SizeOf[stream]()) {
		return nil
	}
	if q.streams[place] == nil {
		q.streams[place] = new(stream)
	}
	s := q.streams[place]
	q.demote(s)
	q.hashes[place] = hash
	s.identity = identity{queue: q, hash: hash, hosts: hosts, seen: now}
	s.From, s.To = frame.Endpoints(frame.Bytes)
	s.exempt = q.exempts(s)
	return s
}

// promote gives a stream its own flow, and takes its waiting frames along so that they stay in order.
func (q *Queue) promote(s *stream) {
	s.flow.stream = s
	s.schedule = schedule{}
	for i := range s.chains {
		s.chains[i].keyAt = s.seen
	}
	s.current = [video.MaxTracks]uint64{}
	q.videos = append(q.videos, s)
	for range s.hosts.length {
		i := q.unlink(s.hosts)
		if streamHash(&q.table[i].frame) == s.hash {
			q.enqueue(&s.flow, i)
		} else {
			q.link(s.hosts, i)
		}
	}
}

// demote makes a stream's frames plain UDP again, and forgets what has been read.
func (q *Queue) demote(s *stream) {
	s.reader = video.Reader{}
	if !s.promoted() {
		return
	}
	for s.flow.length > 0 {
		i := q.unlink(&s.flow)
		s.release(i)
		q.table[i].unlabel()
		q.enqueue(s.hosts, i)
	}
	s.flow.stream = nil
	at := slices.Index(q.videos, s)
	q.videos = slices.Delete(q.videos, at, at+1)
}

func (q *Queue) trimStreams(now time.Duration) (bytes int) {
	for i, s := range q.streams {
		switch {
		case s == nil:
		case q.length == 0 && now-s.seen > streamTimeout:
			q.demote(s)
			q.hashes[i], q.streams[i] = 0, nil
		default:
			bytes += mem.SizeOf[stream]()
		}
	}
	return bytes
}

func (q *Queue) reconsiderStreams() {
	for i, hash := range q.hashes {
		if hash == 0 {
			continue
		}
		s := q.streams[i]
		s.exempt = q.exempts(s)
		if s.exempt || !q.readsVideo() {
			q.demote(s)
		}
	}
}

// urgent returns a stream that must go out of turn to keep its deadline. It pays the others back
// afterwards, and never passes a sparse flow.
func (q *Queue) urgent(now time.Duration) *stream {
	if q.fresh.head != nil {
		return nil
	}
	mostDebt := q.options.Rate / 8 / int(time.Second/longestLoan)
	for _, s := range q.videos {
		if s.flow.length > 0 && s.flow.deficit > -mostDebt && now-q.table[s.flow.head].queued > urgentAfter {
			return s
		}
	}
	return nil
}
