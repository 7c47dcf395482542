package repair

import (
	"encoding/binary"
	"iter"
	"math/bits"
	"time"

	"github.com/klauspost/reedsolomon"

	"refrain/internal/protocol"
)

// Parity is Reed-Solomon with a Cauchy matrix, so that a group may have any size and any number of rows.
// The library's Encoder fixes both, and allocates, so only its arithmetic is used.
const (
	groupSpan  = 25 * time.Millisecond
	groupRange = 128 // datagram numbers
	// MaxRows bounds the datagrams of parity for one group.
	MaxRows = 32
	// A short datagram is one of acknowledgements, keystrokes or requests.
	shortDatagram = 256

	// A shard is a datagram's length and its messages.
	maxShard = 2 + protocol.MaxDatagram - protocol.Overhead
	// ParityHeader is by how much a datagram of parity is longer than those that it covers.
	ParityHeader = 3 + 1 + 2 + 1 + 1 + groupRange/8 + 2
)

var galois reedsolomon.LowLevel

func coefficient(row, member int) byte { return reedsolomon.Inv(byte(row ^ (MaxRows + member))) }

// A memberSet has a bit for each number from a group's first.
type memberSet [groupRange / 8]byte

func (m *memberSet) all() iter.Seq[int] {
	return func(yield func(int) bool) {
		for i, set := range m {
			for ; set != 0; set &= set - 1 {
				if !yield(8*i + bits.TrailingZeros8(set)) {
					return
				}
			}
		}
	}
}

// A group is the datagrams that the next parity covers.
type group struct {
	first   uint64
	members memberSet
	count   int
	endsAt  time.Duration
	// Whether it has members of these urgencies.
	young, realTime bool
}

// Adapt decides whether datagrams get parity from now on.
func (s *Sender) Adapt(now time.Duration) { s.covers = s.Loss.Lossy(now) }

// Headroom returns by how much datagrams must be kept short, so that their parity fits the path.
func (s *Sender) Headroom() int {
	if s.covers {
		return ParityHeader
	}
	return 0
}

// protect adds a datagram to a group, if it deserves parity and a resend would be much slower.
func (s *Sender) protect(p Path, c *keptCopy, u Urgency) {
	short := c.size <= shortDatagram
	fits := int(c.size)+ParityHeader <= p.Room
	if !short && p.isSlowAndBusy() { // a call's frames ride with a download's, and a group would have too few members to pay for its row
		u = min(u, young)
	}
	if !fits || p.RoundTrip < shortTrip || u != realTime && !s.affords(p, u, short) {
		return
	}
	g := &s.groups[1]
	if short {
		g = &s.groups[0]
	}
	if g.count == 0 {
		g.first, g.endsAt = c.number, p.Now+groupSpan
	}
	g.young = g.young || u == young
	if u == realTime {
		g.realTime = true
	} else {
		g.endsAt = min(g.endsAt, p.Now+p.briefSpan())
	}
	if member := c.number - g.first; member < groupRange {
		g.members[member/8] |= 1 << (member % 8)
		g.count++
		c.sentAt = never // it is not lost before its parity has failed
	}
}

func (g *group) closeAt(now time.Duration, next uint64) time.Duration {
	switch {
	case g.count == 0:
		return never
	case next-g.first >= groupRange*3/4:
		return now
	}
	return g.endsAt
}

// DueGroup returns a group whose parity should be sent now, if there is one.
func (s *Sender) DueGroup(now time.Duration, next uint64) (index int, ok bool) {
	for i := range s.groups {
		if now >= s.groups[i].closeAt(now, next) {
			return i, true
		}
	}
	return 0, false
}

// Close ends that group. Send must put each row in a datagram of its own, numbered from next on, and return its size.
func (s *Sender) Close(p Path, index int, next uint64, send func(row []byte) (size int)) {
	g := &s.groups[index]
	longest, last := 0, 0
	for member := range g.members.all() {
		c := s.kept.find(g.first + uint64(member))
		if c == nil { // it has arrived already
			g.members[member/8] &^= 1 << (member % 8)
			g.count--
			continue
		}
		c.sentAt = p.Now
		longest, last = max(longest, int(c.size)), member
	}
	if g.count > 0 && longest+ParityHeader <= p.Room && next-g.first < recentCount {
		usual := rowsFor(g.count, s.Loss.share())
		for row := range max(usual, s.rowsForBursts(p, g, longest)) {
			cost := send(s.makeRow(g, row, next+uint64(row), g.members[:last/8+1], longest)) + p.Wrapping
			s.counters.Parity++
			s.counters.Bytes += uint64(cost)
			if !g.realTime || row >= usual {
				s.budget.spend(cost, p.Rate)
			}
		}
	}
	s.kept.lastSent = p.Now
	*g = group{}
}

// makeRow returns the distance from a datagram back to the group's first, the row's index, the members and the shard.
func (s *Sender) makeRow(g *group, row int, number uint64, members []byte, longest int) []byte {
	head := binary.AppendUvarint(s.row[:0], number-g.first)
	head = append(append(head, byte(row), byte(len(members))), members...)
	shard := s.row[len(head):][:2+longest]
	clear(shard)
	for member := range g.members.all() {
		messages := s.kept.find(g.first + uint64(member)).messages()
		addShard(shard, coefficient(row, member), messages, &s.scratch)
	}
	return s.row[:len(head)+len(shard)]
}

// addShard adds a multiple of a datagram's shard to sum.
func addShard(sum []byte, factor byte, messages []byte, scratch *[2]byte) {
	binary.BigEndian.PutUint16(scratch[:], uint16(len(messages)))
	galois.GalMulSliceXor(factor, scratch[:], sum)
	galois.GalMulSliceXor(factor, messages, sum[2:])
}
