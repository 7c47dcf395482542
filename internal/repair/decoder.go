package repair

import (
	"encoding/binary"

	"github.com/klauspost/reedsolomon"

	"refrain/internal/protocol"
	"refrain/internal/replay"
)

// recentCount is how many datagrams back parity may reach.
const recentCount = 512

// A Decoder makes lost datagrams from parity and the others of their group.
type Decoder struct {
	Rebuilt uint64 // datagrams

	window  *replay.Window
	recent  [recentCount]recentDatagram
	spare   *[protocol.MaxDatagram]byte
	buffers [recentCount + 1][protocol.MaxDatagram]byte

	systems [2]system // more than one, in case the path mixes two groups' rows
	begun   int       // systems so far
	scratch [2]byte
}

type recentDatagram struct {
	number uint64
	buffer *[protocol.MaxDatagram]byte
	size   int
}

// A system is the rows that have come for a group. Each has room for its coefficients before its shard.
type system struct {
	first   uint64
	members memberSet
	size    int // of a shard
	count   int
	names   [MaxRows]uint8
	rows    [MaxRows][MaxRows + maxShard]byte
}

// Start readies a zero Decoder.
func (d *Decoder) Start(window *replay.Window) {
	d.window = window
	for i := range d.recent {
		d.recent[i].buffer = &d.buffers[i]
	}
	d.spare = &d.buffers[recentCount]
}

// Buffer returns where the next datagram under repair must be opened.
func (d *Decoder) Buffer() *[protocol.MaxDatagram]byte { return d.spare }

// Remember keeps the messages that have just been opened there.
func (d *Decoder) Remember(number uint64, size int) {
	recent := &d.recent[number%recentCount]
	if recent.number < number {
		recent.buffer, d.spare = d.spare, recent.buffer
		recent.number, recent.size = number, size
	}
}

// Read takes a row from datagram number, and calls accept for each datagram that it can rebuild then.
func (d *Decoder) Read(body []byte, number uint64, accept func(messages []byte, number uint64)) (ok bool) {
	distance, size := binary.Uvarint(body)
	if size <= 0 || len(body) < size+2 || distance >= number-d.window.First {
		return false
	}
	row, setSize := body[size], int(body[size+1])
	body = body[size+2:]
	var members memberSet
	if row >= MaxRows || setSize > len(members) || len(body) < setSize+2 {
		return false
	}
	shard := body[copy(members[:], body[:setSize]):]

	first, lost := number-distance, 0
	for member := range members.all() {
		n := first + uint64(member)
		if n >= number {
			return false
		}
		recent := &d.recent[n%recentCount]
		switch {
		case d.window.Highest-n >= recentCount || d.window.Has(n) && (recent.number != n || recent.size > len(shard)-2):
			return true // too late
		case !d.window.Has(n):
			lost++
		}
	}
	if lost > 0 {
		if s := d.systemFor(first, &members, len(shard)); s.add(row, shard) >= lost {
			return d.rebuild(s, accept)
		}
	}
	return true
}

func (d *Decoder) systemFor(first uint64, members *memberSet, size int) *system {
	for i := range d.systems {
		if s := &d.systems[i]; s.first == first && s.members == *members && s.size == size {
			return s
		}
	}
	d.begun++
	s := &d.systems[d.begun%len(d.systems)]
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
	copy(s.rows[s.count][MaxRows:], shard)
	s.count++
	return s.count
}

// rebuild takes the datagrams that have come out of the rows, solves for the others, and reads them.
func (d *Decoder) rebuild(s *system, accept func(messages []byte, number uint64)) (ok bool) {
	var numbers [MaxRows]uint64
	lost := 0
	for member := range s.members.all() {
		n := s.first + uint64(member)
		for i, name := range s.names[:s.count] {
			factor := coefficient(int(name), member)
			if d.window.Has(n) {
				recent := &d.recent[n%recentCount]
				addShard(s.rows[i][MaxRows:], factor, recent.buffer[:recent.size], &d.scratch)
			} else {
				s.rows[i][lost] = factor
			}
		}
		if !d.window.Has(n) {
			numbers[lost] = n
			lost++
		}
	}
	s.solve(lost)
	s.count = 0
	for i, number := range numbers[:lost] {
		shard := s.rows[i][MaxRows:][:s.size]
		size := int(binary.BigEndian.Uint16(shard))
		if size > len(shard)-2 {
			return false
		}
		d.Rebuilt++
		accept(shard[2:][:size], number)
	}
	return true
}

// solve is Gauss-Jordan elimination. No pivot is zero, since every square part of a Cauchy matrix can be inverted.
func (s *system) solve(unknowns int) {
	for i := range unknowns {
		pivot := s.rows[i][:MaxRows+s.size]
		galois.GalMulSlice(reedsolomon.Inv(pivot[i]), pivot, pivot)
		for j := range unknowns {
			if j != i {
				galois.GalMulSliceXor(s.rows[j][i], pivot, s.rows[j][:])
			}
		}
	}
}
