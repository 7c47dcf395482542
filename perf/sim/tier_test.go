package sim

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"refrain/perf/internal/traffic"
)

func TestStoresOnDiskOutliveEveryFault(t *testing.T) {
	total := runSeeds(t, func(seed uint64) (outcome, error) { return simulateTier(seed, *frames/4) })
	if !t.Failed() && *seeds >= 100 && (total.recalledBytes < 10*total.frames || min(total.damaged, total.lackedBytes, total.skippedBytes, total.knownBytes) == 0) {
		t.Error("the simulations did too little to prove anything")
	}
}

// giveTier follows giveDisk.
func (s *simulation) giveTier(site, size int) {
	s.Sites[site].Settings.StoreDisk = size
	s.Sites[site].Probe.DiskStalled = func() bool { return s.Now < s.disks[site].stalledUntil }
}

// simulateTier sends far more than the stores hold, while the disks fail in every way. No frame may be wrong, or lost for that.
func simulateTier(seed uint64, frames int) (o outcome, _ error) {
	s := newSimulation(seed)
	defer s.Close()
	s.flipsBits = false
	size := pick(s.random, 64<<10, 200<<10, 400<<10)
	for i := range s.Sites {
		s.Sites[i].Settings.StoreSize = size
		s.Sites[i].Probe.Version = 0
		s.must(s.Sites[i].Settings.Assign("references=" + pick(s.random, "auto", "acked", "acked")))
		s.giveDisk(i)
		s.giveTier(i, pick(s.random, 1<<20, 2<<20, 8<<20))
		s.must(s.Start(i))
	}
	s.awaitTunnel()
	sources := [2]*source{newSource(s.random), newSource(s.random)}
	for _, source := range sources {
		source.span, source.flows = min(3*size, contentSize), source.flows[:min(len(source.flows), 2)]
		source.long = seed%4 != 0
	}
	gap := max(s.Delay*pick[time.Duration](s.random, 1, 4), 50*time.Millisecond)
	for o.frames < frames && s.fault == nil {
		site := s.random.IntN(5) / 4
		sources[site].burst(func(frame []byte, flow int) {
			s.send(site, frame, flow)
			o.frames++
		})
		s.wait(time.Duration(s.random.Int64N(int64(gap))))
		s.disturbTier(&o)
	}
	s.recover()
	s.audit(&o)
	if s.fault == nil {
		s.checkLongRepeat(size)
	}
	return o, s.fault
}

func (s *simulation) disturbTier(o *outcome) {
	site := s.random.IntN(2)
	switch d, roll := s.disks[site], s.random.IntN(1000); {
	case roll < 6:
		s.restart(site)
		o.restarts++
	case roll < 7:
		s.Sites[site].Flush()
	case roll < 12:
		d.stalledUntil = s.Now + pick(s.random, 50*time.Millisecond, time.Second, 5*time.Second)
	case roll < 14:
		d.full = true
	case roll < 34:
		d.full = false
	case roll < 44:
		d.spoil(s.random.IntN(3))
	}
}

// checkLongRepeat mends the disks. Twice the stores' size must then be cheap, after a restart of both ends.
func (s *simulation) checkLongRepeat(size int) {
	fresh := make([]byte, 2*size)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(fresh)
	send := func(number int) (saved int) {
		d, f := &s.directions[0], traffic.Flow{Number: number}
		saved = d.saved
		for flight := range slices.Chunk(fresh, size/16) {
			for payload := range slices.Chunk(flight, traffic.MSS) {
				s.send(0, f.Segment(nil, payload), 0)
			}
			s.wait(3*s.longestTrip() + 250*time.Millisecond)
		}
		s.wait(3 * time.Second)
		return d.saved - saved
	}
	restart := func() {
		s.Close()
		for site, d := range s.disks {
			d.full, d.stalledUntil = false, 0
			s.Sites[site].Settings.StoreDisk = 32 << 20
			s.must(s.Sites[site].Settings.Assign("bypass-below=96", "period-opaque=default"))
		}
		s.must(s.Connect())
		s.wait(2*time.Second + 6*s.longestTrip())
	}
	restart()
	send(2e6)
	restart()
	if saved := send(2e6 + 1); saved < len(fresh)*6/10 {
		s.fail("after a restart, a repeat of %d bytes saves only %d: %+v", len(fresh), saved, s.Sites[0].Stats().Disk)
	}
}
