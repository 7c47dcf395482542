// Package paper is the simulator of Halepovic, Williamson and Ghaderi's "Enhancing
// redundant network traffic elimination": chunks of a fixed size, never grown. It
// is the baseline for Refrain's savings. It counts repeats and decodes nothing.
//
// A Simulator belongs to one goroutine.
//
// # Choices that the paper leaves open
//
// Winnowing takes the rightmost least fingerprint of each run within a packet. The store's size counts chunk bytes only. LSA
// purges when it has added ten times its capacity, or when every chunk has earned.
package paper

import (
	"cmp"
	"hash/maphash"
	"path/filepath"
	"slices"
	"strings"

	"refrain"
	"refrain/internal/packet"
)

// ReferenceSize is what the paper charges for a matching chunk.
const ReferenceSize = 5

// A Simulator is one direction of a link.
type Simulator struct {
	options
	store   *store
	seed    maphash.Seed
	sampler *refrain.Sampler
	markers [256]bool
	earned  [256]int // by chunks that start with each byte
	values  []uint32
	chosen  []int
}

// New returns a simulator with the paper's best parameters, changed by NAME=VALUE pairs from Settings.
func New(pairs ...string) (*Simulator, error) {
	o, err := parse(pairs)
	if err != nil {
		return nil, err
	}
	s := &Simulator{options: o, seed: maphash.MakeSeed(), sampler: refrain.NewSampler("", packet.MaxFrame)}
	s.store = newStore(o.storeSize/o.chunkSize, o.policy)
	for _, b := range []byte{0, 32, 48, 101, 105, 115, 116, 255} {
		s.markers[b] = true
	}
	return s, nil
}

// Training reports whether the input must be played once, and UseMarkers called, before results count.
func (s *Simulator) Training() bool { return s.train }

// BestMarkers returns the eight bytes that began the most valuable chunks so far.
func (s *Simulator) BestMarkers() (markers []int) {
	for b, earned := range s.earned {
		if earned > 0 {
			markers = append(markers, b)
		}
	}
	slices.SortStableFunc(markers, func(a, b int) int { return cmp.Compare(s.earned[b], s.earned[a]) })
	return markers[:min(len(markers), 8)]
}

// UseMarkers ends the training, and starts afresh with SAMPLEBYTE on the given bytes.
func (s *Simulator) UseMarkers(markers []int) {
	for b := range s.markers {
		s.markers[b] = slices.Contains(markers, b)
	}
	s.train = false
	s.store.purge()
}

// Fill returns the bytes of chunks in the store, and how many it takes.
func (s *Simulator) Fill() (used, size int) { return len(s.store.slots) * s.chunkSize, s.storeSize }

// Add takes a frame, and the name of the file that it carries, if any. It calls match
// with the bytes that each matching chunk adds to those covered, and returns the size
// of the TCP or UDP payload.
func (s *Simulator) Add(frame []byte, file string, match func(covered []byte)) (payloadSize int) {
	var l packet.Layout
	l.Parse(frame)
	if !l.HasPorts() {
		return 0
	}
	payload := frame[l.Payload:l.End]
	if l.End-l.Transport < s.bypassBelow || len(payload) < s.chunkSize || s.bypassesType(file) {
		return len(payload)
	}
	covered := 0
	for _, at := range s.choose(payload) {
		chunk := payload[at : at+s.chunkSize]
		if s.content == "text" && s.sampler.Census(chunk).Textiness() < 0.9 {
			continue
		}
		if s.store.offer(maphash.Bytes(s.seed, chunk)) {
			fresh := payload[max(at, covered) : at+s.chunkSize]
			covered = at + s.chunkSize
			s.earned[chunk[0]] += len(fresh)
			match(fresh)
		}
	}
	return len(payload)
}

func (s *Simulator) bypassesType(file string) bool {
	return len(s.bypassTypes) > 0 && slices.Contains(s.bypassTypes, strings.ToLower(strings.TrimPrefix(filepath.Ext(file), ".")))
}
