package tunnel

import (
	"encoding/binary"

	"github.com/klauspost/reedsolomon"
)

// recentCount is how many datagrams back parity may reach.
const recentCount = 512

// rebuilder makes lost datagrams from parity and the others of their group.
type rebuilder struct {
	recent  [recentCount]recentDatagram
	spare   *[MaxDatagram]byte // the next kept datagram is opened here
	buffers [recentCount + 1][MaxDatagram]byte

	systems [2]system // more than one, in case the path mixes two groups' rows
	turn    int
	scratch [2]byte

	rebuilt     uint64 // datagrams
	peerRebuilt uint64 // as the peer last said
	uncounted   uint64 // of those, how many judge has yet to count as lost
	floor       uint64 // the first datagram that the peer wants news of
}

type recentDatagram struct {
	number uint64
	buffer *[MaxDatagram]byte
	size   int
}

// A system is the rows that have come for a group. Each has room for its coefficients before its shard.
type system struct {
	first   uint64
	members memberSet
	size    int // of a shard
	count   int
	names   [maxRows]uint8
	rows    [maxRows][maxRows + maxShard]byte
}

func (r *rebuilder) start() {
	for i := range r.recent {
		r.recent[i].buffer = &r.buffers[i]
	}
	r.spare = &r.buffers[recentCount]
}

// remember keeps the messages that have just been opened in the spare buffer.
func (r *rebuilder) remember(number uint64, size int) {
	d := &r.recent[number%recentCount]
	if d.number < number {
		d.buffer, r.spare = r.spare, d.buffer
		d.number, d.size = number, size
	}
}

// readParity takes a row from datagram number.
func (l *Lane) readParity(body []byte, number uint64) (ok bool) {
	distance, size := binary.Uvarint(body)
	if size <= 0 || len(body) < size+2 || distance >= number-l.first {
		return false
	}
	row, setSize := body[size], int(body[size+1])
	body = body[size+2:]
	var members memberSet
	if row >= maxRows || setSize > len(members) || len(body) < setSize+2 {
		return false
	}
	shard := body[copy(members[:], body[:setSize]):]

	first, lost := number-distance, 0
	for member := range members.all() {
		n := first + uint64(member)
		if n >= number {
			return false
		}
		d := &l.recent[n%recentCount]
		switch {
		case l.highest-n >= recentCount || l.seen.has(n) && (d.number != n || d.size > len(shard)-2):
			return true // too late
		case !l.seen.has(n):
			lost++
		}
	}
	if lost > 0 {
		if s := l.systemFor(first, &members, len(shard)); s.add(row, shard) >= lost {
			return l.rebuild(s)
		}
	}
	return true
}

func (r *rebuilder) systemFor(first uint64, members *memberSet, size int) *system {
	for i := range r.systems {
		if s := &r.systems[i]; s.first == first && s.members == *members && s.size == size {
			return s
		}
	}
	r.turn++
	s := &r.systems[r.turn%len(r.systems)]
	s.first, s.members = first, *members
	s.size, s.count = size, 0
	return s
}

// add returns how many rows there are then.
func (s *system) add(row uint8, shard []byte) int {
	for _, name := range s.names[:s.count] {
		if name == row {
			return s.count
		}
	}
	s.names[s.count] = row
	copy(s.rows[s.count][maxRows:], shard)
	s.count++
	return s.count
}

// rebuild takes the datagrams that have come out of the rows, solves for the others, and reads them.
func (l *Lane) rebuild(s *system) (ok bool) {
	var numbers [maxRows]uint64
	lost := 0
	for member := range s.members.all() {
		n := s.first + uint64(member)
		for i, name := range s.names[:s.count] {
			factor := coefficient(int(name), member)
			if l.seen.has(n) {
				d := &l.recent[n%recentCount]
				addShard(s.rows[i][maxRows:], factor, d.buffer[:d.size], &l.scratch)
			} else {
				s.rows[i][lost] = factor
			}
		}
		if !l.seen.has(n) {
			numbers[lost] = n
			lost++
		}
	}
	s.solve(lost)
	s.count = 0
	for i, number := range numbers[:lost] {
		shard := s.rows[i][maxRows:][:s.size]
		size := int(be.Uint16(shard))
		if size > len(shard)-2 {
			return false
		}
		l.rebuilt++
		l.accept(shard[2:][:size], number, rebuilt)
	}
	return true
}

// solve is Gauss-Jordan elimination. No pivot is zero, since every square part of a Cauchy matrix can be inverted.
func (s *system) solve(unknowns int) {
	for i := range unknowns {
		pivot := s.rows[i][:maxRows+s.size]
		galois.GalMulSlice(reedsolomon.Inv(pivot[i]), pivot, pivot)
		for j := range unknowns {
			if j != i {
				galois.GalMulSliceXor(s.rows[j][i], pivot, s.rows[j][:])
			}
		}
	}
}
