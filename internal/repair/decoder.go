package repair

import (
	"encoding/binary"
	"math/bits"
	"time"

	"github.com/klauspost/reedsolomon"

	"refrain/internal/mem"
	"refrain/internal/protocol"
	"refrain/internal/replay"
)

const (
	// recentCount is how many datagrams back parity may reach.
	recentCount, leastRecent = 512, 16
	// A datagram's parity has come by then, unless the link is so slow that leastRecent will do.
	recentFor = 8 * groupSpan
)

// A Decoder makes lost datagrams from parity and the others of their group.
type Decoder struct {
	Rebuilt uint64 // datagrams

	account *mem.Account
	window  *replay.Window
	recent  mem.Ring[recentDatagram]
	spare   *buffer // or nil

	systems *[2]system // more than one, in case the path mixes two groups' rows; nil until a datagram is lost
	begun   int        // systems so far
	trimmed int        // by the last Trim
	scratch [2]byte
}

type recentDatagram struct {
	number uint64
	at     time.Duration
	buffer *buffer // or nil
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
func (d *Decoder) Start(account *mem.Account, window *replay.Window) {
	d.account, d.window = account, window
	d.recent = make(mem.Ring[recentDatagram], leastRecent)
}

// Buffer returns where the next datagram under repair must be opened.
func (d *Decoder) Buffer() *[protocol.MaxDatagram]byte {
	if d.spare == nil {
		d.spare = new(buffer)
	}
	return messagesOf(d.spare)
}

// Remember keeps the messages that have just been opened there.
func (d *Decoder) Remember(now time.Duration, number uint64, size int) {
	recent := d.recent.At(number)
	needed := recent.buffer != nil && recent.number < number && now-recent.at < recentFor
	if needed && len(d.recent) < recentCount && d.account.Take(len(d.recent)*protocol.MaxDatagram) {
		d.rehash(2*len(d.recent), -never)
		recent = d.recent.At(number)
	}
	if recent.number < number {
		recent.buffer, d.spare = d.spare, recent.buffer
		recent.number, recent.size = number, size
		recent.at = now
	}
}

// rehash keeps the datagrams that have come since a time, or the newer where two meet.
func (d *Decoder) rehash(size int, since time.Duration) {
	resized := make(mem.Ring[recentDatagram], size)
	for _, r := range d.recent {
		if r.at >= since && r.number > resized.At(r.number).number {
			*resized.At(r.number) = r
		}
	}
	d.recent = resized
}

// Trim gives up the memory that is not in use, and returns what is left.
func (d *Decoder) Trim(now time.Duration) (bytes int) {
	since := now - 5*recentFor
	fresh, stale := 0, 0
	for _, r := range d.recent {
		if r.buffer != nil && r.at >= since {
			fresh++
		} else if r.buffer != nil {
			stale++
		}
	}
	if stale > fresh {
		d.rehash(max(leastRecent, min(2<<bits.Len(uint(fresh)), len(d.recent))), since)
	}
	if fresh > 0 {
		bytes = len(d.recent) * protocol.MaxDatagram
	}
	if d.begun == d.trimmed {
		d.systems = nil
	} else {
		bytes += mem.SizeOf[[2]system]()
	}
	d.trimmed = d.begun
	return bytes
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
		recent := d.recent.At(n)
		switch {
		case d.window.Highest-n >= recentCount || d.window.Has(n) && (recent.number != n || recent.size > len(shard)-2):
			return true // too late
		case !d.window.Has(n):
			lost++
		}
	}
	if lost == 0 || !d.hasSystems() {
		return true
	}
	s := d.systemFor(first, &members, len(shard))
	return s.add(row, shard) < lost || d.rebuild(s, accept)
}

func (d *Decoder) hasSystems() bool {
	if d.systems == nil && d.account.Take(mem.SizeOf[[2]system]()) {
		d.systems = new([2]system)
	}
	return d.systems != nil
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
				recent := d.recent.At(n)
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
