package tunnel

import (
	"encoding/binary"
	"iter"
	"math/bits"
	"time"

	"github.com/klauspost/reedsolomon"
)

// Parity is Reed-Solomon with a Cauchy matrix, so that a group may have any size and any number of rows.
// The library's Encoder fixes both, and allocates, so only its arithmetic is used.
const (
	groupSpan  = 25 * time.Millisecond
	groupRange = 128 // datagram numbers
	maxRows    = 32
	// A short datagram is one of acknowledgements, keystrokes or requests.
	shortDatagram = 256

	// A shard is a datagram's length and its messages.
	maxShard = 2 + MaxDatagram - Overhead
	// parityHeader is by how much a datagram of parity is longer than those that it covers.
	parityHeader = 3 + 1 + 2 + 1 + 1 + groupRange/8 + 2
)

var galois reedsolomon.LowLevel

func coefficient(row, member int) byte { return reedsolomon.Inv(byte(row ^ (maxRows + member))) }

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

// protect adds a datagram to a group, if it deserves parity and a resend would be much slower.
func (l *Lane) protect(c *keptCopy) {
	short := c.size <= shortDatagram
	fits := int(c.size)+parityHeader+Overhead <= l.Size()
	if !fits || l.roundTrip < shortTrip || l.urgency != realTime && !l.affords(short) {
		return
	}
	g := &l.groups[1]
	if short {
		g = &l.groups[0]
	}
	if g.count == 0 {
		g.first, g.endsAt = c.number, l.now+groupSpan
	}
	g.young = g.young || l.urgency == young
	if l.urgency == realTime {
		g.realTime = true
	} else {
		g.endsAt = min(g.endsAt, l.now+l.briefSpan())
	}
	if member := c.number - g.first; member < groupRange {
		g.members[member/8] |= 1 << (member % 8)
		g.count++
		c.sentAt = never // it is not lost before its parity has failed
	}
}

// briefSpan is a wait that TCP does not take for a queue.
func (l *Lane) briefSpan() time.Duration { return max(l.roundTrip/16, 3*time.Millisecond) }

func (l *Lane) closeAt(g *group) time.Duration {
	switch {
	case g.count == 0:
		return never
	case l.number-g.first >= groupRange*3/4:
		return l.now
	}
	return g.endsAt
}

func (l *Lane) sendParity(g *group) {
	l.Flush()
	longest, last := 0, 0
	for member := range g.members.all() {
		c := l.copyOf(g.first + uint64(member))
		if c == nil { // it has arrived already
			g.members[member/8] &^= 1 << (member % 8)
			g.count--
			continue
		}
		c.sentAt = l.now
		longest, last = max(longest, int(c.size)), member
	}
	if g.count > 0 && longest+parityHeader+Overhead <= l.Size() && l.number-g.first < recentCount {
		usual := rowsFor(g.count, l.loss.share())
		for row := range max(usual, l.rowsForBursts(g, longest)) {
			cost := l.sendRow(g, row, g.members[:last/8+1], longest)
			if !g.realTime || row >= usual {
				l.credit -= cost
			}
		}
	}
	l.lastKept = l.now
	*g = group{}
}

func (l *Lane) sendRow(g *group, row int, members []byte, longest int) (cost int) {
	var buffer [parityHeader]byte
	head := binary.AppendUvarint(append(buffer[:0], parity), l.number-g.first)
	head = append(append(head, byte(row), byte(len(members))), members...)
	out := binary.AppendUvarint(append(l.plain[:0], extension), uint64(len(head)+2+longest))
	out = append(out, head...)
	l.length = len(out) + 2 + longest
	shard := l.plain[len(out):l.length]
	clear(shard)
	for member := range g.members.all() {
		addShard(shard, coefficient(row, member), l.messages(l.copyOf(g.first+uint64(member))), &l.scratch)
	}
	l.Counters.Repair.Parity++
	cost = l.length + Overhead + l.Options.Wrapping
	l.Counters.Repair.Bytes += uint64(cost)
	l.seal()
	return cost
}

// addShard adds a multiple of a datagram's shard to sum.
func addShard(sum []byte, factor byte, messages []byte, scratch *[2]byte) {
	be.PutUint16(scratch[:], uint16(len(messages)))
	galois.GalMulSliceXor(factor, scratch[:], sum)
	galois.GalMulSliceXor(factor, messages, sum[2:])
}
