package sim

import (
	"slices"
	"testing"
	"time"

	"refrain/dataplane"
	"refrain/internal/packet"
	"refrain/perf/internal/line"
	"refrain/perf/internal/pair"
	"refrain/perf/internal/traffic"
)

// A star is a hub whose uplink leads to each branch's own line.
type star struct {
	*pair.Star
	t      testing.TB
	uplink *line.Way
	lines  [][2]*line.Way // to each branch, and back
	cut    []bool
	sent   []int // bytes on the WAN, to each site
	flows  int
}

var wide = line.Line{Rate: 1e9}

// newStar has not started its ends. Their settings are NAME=VALUE pairs.
func newStar(t testing.TB, seed uint64, uplink line.Line, branches []line.Line, pairs ...string) *star {
	values := dataplane.DefaultSettings()
	s := &star{t: t, uplink: uplink.Way(0, seed), lines: make([][2]*line.Way, 1), cut: make([]bool, 1+len(branches)), sent: make([]int, 1+len(branches))}
	s.must(values.Assign(append([]string{"store-size=4MiB"}, pairs...)...))
	var err error
	s.Star, err = pair.NewStar(values, len(branches), seed)
	s.must(err)
	for i, l := range branches {
		s.lines = append(s.lines, [2]*line.Way{l.Way(0, seed+uint64(i)), l.Way(1, seed+uint64(i))})
	}
	s.Carry = s.carry
	return s
}

func (s *star) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *star) carry(from, to int, frame []byte) {
	at, ok := s.Now, !s.cut[from] && !s.cut[to]
	s.sent[to] += len(frame)
	if ok && from == 0 {
		at, ok = s.uplink.Carry(at, frame)
	}
	if ok {
		at, ok = s.lines[max(from, to)][min(from, 1)].Carry(at, frame)
	}
	if ok {
		s.Deliver(to, at-s.Now, frame)
	}
}

func (s *star) wait(span time.Duration) { s.RunUntil(s.Now + span) }

// transfer sends data at about 100 Mbit/s, and returns the WAN bytes for each of its bytes. All must arrive.
func (s *star) transfer(from, to int, data []byte) (cost float64) {
	s.t.Helper()
	s.flows++
	flow, before := traffic.Flow{Number: s.flows}, s.sent[to]
	var got []byte
	s.Sites[to].Receive = func(frame []byte) { got = append(got, frame[packet.Describe(frame).Payload:]...) }
	for burst := range slices.Chunk(data, 8*traffic.MSS) {
		for payload := range slices.Chunk(burst, traffic.MSS) {
			s.Send(from, pair.Address(flow.Segment(nil, payload), from, to))
		}
		s.wait(time.Millisecond)
	}
	s.wait(time.Second)
	if !slices.Equal(got, data) {
		s.t.Fatalf("from %d to %d, %d of %d bytes came, or other ones; dropped: %v there, %v here", from, to, len(got), len(data), s.Sites[from].Stats().Drops, s.Sites[to].Stats().Drops)
	}
	return float64(s.sent[to]-before) / float64(len(data))
}

func (s *star) peer(name string) dataplane.PeerStats {
	list := s.Sites[0].AppendPeerStats(nil)
	return list[slices.IndexFunc(list, func(p dataplane.PeerStats) bool { return p.Name == name })]
}
