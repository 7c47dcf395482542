package sim

import (
	"slices"
	"testing"
	"time"

	"refrain/perf/internal/traffic"
)

func TestStoresOutliveCrashes(t *testing.T) {
	total := runSeeds(t, func(seed uint64) (outcome, error) { return simulateStores(seed, *frames/4) })
	if !t.Failed() && *seeds >= 100 && (total.restoredBytes < 40*total.frames || total.borrowedBytes < 5*total.frames || total.damaged == 0) {
		t.Error("the simulations did too little to prove anything")
	}
}

func (s *simulation) giveDisk(site int) {
	s.disks[site] = newFakeDisk(s.random)
	s.Sites[site].Settings.StoreDir = "simulated"
	s.Sites[site].Probe.Disk = s.disks[site]
	s.Sites[site].Probe.SaveEvery = pick(s.random, 20*time.Millisecond, time.Second)
}

// stop ends a site that has a disk: cleanly, or with a crash at some point of its writing.
func (s *simulation) stop(site int) {
	d := s.disks[site]
	if d == nil {
		return
	}
	s.countStores(site)
	if s.random.IntN(3) > 0 {
		d.bytesLeft = pick(s.random, 0, s.random.IntN(1000), s.random.IntN(100_000))
	}
	s.Stop(site)
	if d.shows(secret) {
		s.fail("the disk shows the LAN's bytes")
	}
	if other := s.disks[1-site]; other != nil {
		d.mishap(other)
	} else {
		d.mishap(d)
	}
}

// countStores comes before each end of a process, which takes its counters with it.
func (s *simulation) countStores(site int) {
	stats := s.Sites[site].Stats()
	s.stores.add(outcome{restoredBytes: int(stats.Stores.RestoredBytes), borrowedBytes: int(stats.Encoder.BorrowedBytes), damaged: int(stats.Stores.DamagedPages)})
	d := &stats.Disk
	s.stores.add(outcome{recalledBytes: int(d.Saved), lackedBytes: int(d.PeerLacked), skippedBytes: int(d.Skipped), knownBytes: int(d.Known), damaged: int(d.Damaged)})
	s.checkChecksums(&stats)
}

// simulateStores restarts small stores often. No frame may be wrong, or lost for want of a page.
func simulateStores(seed uint64, frames int) (o outcome, _ error) {
	s := newSimulation(seed)
	defer s.Close()
	s.flipsBits = false
	size := pick(s.random, 64<<10, 200<<10, 600<<10)
	for i := range s.Sites {
		s.Sites[i].Settings.StoreSize = size
		s.must(s.Sites[i].Settings.Assign("both-ways=on", "references="+pick(s.random, "auto", "acked", "acked")))
		if i == 0 || s.random.IntN(8) > 0 {
			s.giveDisk(i)
		}
		s.must(s.Start(i))
	}
	s.awaitTunnel()
	sources := [2]*source{newSource(s.random), newSource(s.random)}
	gap := max(s.Delay/pick[time.Duration](s.random, 2, 20), time.Millisecond)
	for o.frames < frames && s.fault == nil {
		site := s.random.IntN(2)
		sources[site].burst(func(frame []byte, flow int) {
			s.send(site, frame, flow)
			o.frames++
		})
		s.wait(time.Duration(s.random.Int64N(int64(gap))))
		switch roll := s.random.IntN(500); {
		case roll < 10:
			s.restart(s.random.IntN(2))
			o.restarts++
		case roll == 10:
			s.Sites[site].Flush()
		}
	}
	s.recover()
	s.audit(&o)
	if s.disks[1] != nil && s.fault == nil {
		s.checkCleanRestart()
	}
	return o, s.fault
}

// checkCleanRestart stops both ends. What was sent last must then be cheap, whatever the disks have been through.
func (s *simulation) checkCleanRestart() {
	fresh := slices.Clone(words[:8*traffic.MSS])
	for i := range fresh {
		fresh[i] ^= noise[len(noise)-1-i]
	}
	send := func() (saved int) {
		d := &s.directions[0]
		saved = d.saved
		f := traffic.Flow{Number: 2e6}
		for payload := range slices.Chunk(fresh, traffic.MSS) {
			s.send(0, f.Segment(nil, payload), 0)
		}
		s.wait(time.Second + 2*s.longestTrip())
		return d.saved - saved
	}
	s.disks[0].full, s.disks[1].full = false, false
	send()
	s.Close()
	s.must(s.Connect())
	s.wait(2*time.Second + 6*s.longestTrip())
	if saved := send(); saved < len(fresh)/2 { // its first page may have begun in bad weather
		s.fail("after a clean restart, a repeat saves only %d bytes: %+v", saved, s.Sites[0].Stats().Stores)
	}
}
