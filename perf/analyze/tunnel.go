package analyze

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"refrain/ctrl"
	"refrain/dataplane"
	"refrain/internal/settings"
	"refrain/perf/internal/capture"
	"refrain/perf/internal/pair"
	"refrain/perf/internal/paper"
)

const (
	// longestGap bounds the work that a jump of the capture's clock can cause.
	longestGap = 2 * time.Second
	// interruptEvery is how often, at most, a NIC wakes a worker. What comes in between is one batch.
	interruptEvery = 80 * time.Microsecond
	// standingQueue is how many frames the senders let wait for wan-rate before they slow down.
	standingQueue = 128
)

// A tunnelModel is two real ends and a path between them.
type tunnelModel struct {
	*pair.Pair
	options  *Options
	settings dataplane.Settings
	warnings []string
	scratch  string // for store-disk

	tuners           [2]ctrl.Tuner
	tuneAt           time.Duration
	checks           [2]pair.Checker
	loose            [2]*pair.LooseChecker // instead, under repair
	wire             uint64
	waiting          int           // frames that have not been encoded
	arrival, wokenAt time.Duration // of the last frame, and of the batch that it is in
	due              time.Duration // when the next frame was captured
	skipped          time.Duration
}

func newTunnelModel(o *Options, pairs []string, tally *tally) (*tunnelModel, error) {
	s := dataplane.DefaultSettings()
	if err := s.Assign(pairs...); err != nil {
		if _, unfit := paper.New(pairs...); unfit == nil {
			err = fmt.Errorf("%w\nthese settings do suit --model paper", err)
		}
		return nil, err
	}
	m := &tunnelModel{options: o}
	if s.WANRate < 0 && s.Chosen("wan-rate") && o.Loss == 0 || s.MSSClamp || s.Workers > 1 {
		m.warnings = append(m.warnings, "wan-rate=auto, mss-clamp and workers were ignored: they change what senders do or how fast, and a capture is already made.")
	}
	s.WANRate = max(s.WANRate, 0)
	s.Discard = "packet"
	s.MSSClamp = false
	s.Accelerate = false
	s.CacheDir = "" // the survey stands for it
	s.Workers = 1
	s.MACLearning = false // a capture shows the stations of both sites on one port
	m.Pair, m.settings = pair.New(s, 1), s
	if err := m.giveDisks(); err != nil {
		return nil, err
	}
	for i := range m.Sites {
		count := func(frame []byte, size int) {
			m.waiting--
			tally.add(i, frame, size)
		}
		m.Sites[i].Probe.Record = func(frame []byte, _, size int) func(_, _ uint64) {
			count(frame, size)
			return nil
		}
		m.Sites[i].Probe.DropWhileDown = func(frame []byte) { count(frame, len(frame)) }
		m.Sites[i].Probe.Match = func(frame []byte, start, n int) { tally.chunks.add(frame[start:][:n]) }
		m.Sites[1-i].Receive = m.checks[i].Arrived
		if m.repairs() {
			m.Sites[i].Probe.RepairUnpaced = true
			m.loose[i] = pair.NewLooseChecker()
			m.Sites[1-i].Receive = m.loose[i].Arrived
		}
	}
	loss, random := 0.0, rand.New(rand.NewPCG(1, 1))
	m.Carry = func(from int, frame []byte) {
		m.wire += uint64(len(frame))
		if loss == 0 || random.Float64() >= loss {
			m.Deliver(1-from, o.RoundTrip/2, frame)
		}
	}
	if err := m.Connect(); err != nil {
		m.close()
		return nil, fmt.Errorf("cannot start the two ends: %w; try a smaller store-size", err)
	}
	m.wire = 0
	m.due, m.arrival = m.Now, m.Now
	loss = o.Loss
	return m, nil
}

// giveDisks has store-disk use a folder of its own, which spares any files that are in store-dir.
func (m *tunnelModel) giveDisks() (err error) {
	parent := m.settings.StoreDir
	m.settings.StoreDir = ""
	if m.settings.StoreDisk > 0 {
		if m.scratch, err = os.MkdirTemp(parent, "refrain-analyze-"); err != nil {
			return fmt.Errorf("store-disk needs a scratch folder (%w): set store-dir to one that this user can write to", err)
		}
	}
	for i := range m.Sites {
		m.Sites[i].Settings.StoreDir = ""
		if m.scratch != "" {
			m.Sites[i].Settings.StoreDir = filepath.Join(m.scratch, strconv.Itoa(i))
		}
	}
	return nil
}

func (m *tunnelModel) close() {
	m.Close()
	if m.scratch != "" {
		_ = os.RemoveAll(m.scratch) // nothing more can be done about it
	}
}

// repairs reports whether the ends do, as they would with any wan-rate that the link can carry.
func (m *tunnelModel) repairs() bool { return m.options.Loss > 0 && m.settings.Repair == "auto" }

func (m *tunnelModel) send(site int, frame capture.Frame) {
	gap := min(frame.Gap, longestGap)
	m.skipped += min(frame.Gap-gap, time.Hour)
	m.due += gap
	// Frames with one timestamp still follow each other, at 10 Gbit/s.
	m.arrival = max(m.due, m.arrival+time.Duration(len(frame.Data))*8/10)
	if m.arrival > m.wokenAt {
		m.wokenAt = max(m.arrival, m.wokenAt+interruptEvery)
		m.RunUntil(m.wokenAt - 1)
		m.holdBack()
		m.arrival = max(m.arrival, m.Now-interruptEvery)
		m.wokenAt = max(m.wokenAt, m.Now)
	}
	if m.Now >= m.tuneAt {
		m.tune()
	}
	if m.repairs() {
		m.loose[site].Sent(m.Now, frame.Data)
	} else {
		m.checks[site].Sent(frame.Data)
	}
	m.waiting++
	m.Send(site, frame.Data)
}

// holdBack lets time pass while too many frames wait.
func (m *tunnelModel) holdBack() {
	for looks := 1; m.waiting > standingQueue; looks++ {
		m.RunUntil(m.Now + interruptEvery*time.Duration(looks))
		if looks%64 == 0 { // some may have been dropped
			m.waiting = m.queued()
		}
	}
}

func (m *tunnelModel) queued() int { return m.Sites[0].Stats().Queued + m.Sites[1].Stats().Queued }

func (m *tunnelModel) tune() {
	m.tuneAt = m.Now + ctrl.TuneEvery
	for i := range m.Sites {
		if stats := m.Sites[i].Stats(); m.tuners[i].Observe(m.Now, &stats) {
			tuned, _ := m.tuners[i].Settings(m.settings)
			m.Sites[i].Apply(tuned)
		}
	}
}

func (m *tunnelModel) wireBytes() uint64 { return m.wire }

func (m *tunnelModel) finish(r *Report) {
	defer m.close()
	m.RunUntil(m.Now)
	for m.queued() > 0 {
		m.RunUntil(m.Now + m.options.RoundTrip + time.Millisecond)
	}
	m.RunUntil(m.Now + m.settings.FlushDelay + m.options.RoundTrip)
	if m.repairs() {
		m.RunUntil(m.Now + 6*m.options.RoundTrip + 500*time.Millisecond) // for the last frames to be mended
	}
	r.Model, r.Repaired = "refrain", m.repairs()
	r.StoreSize, r.DiskSize = m.settings.StoreSize, m.settings.StoreDisk
	r.WireBytes = m.wire
	r.RoundTripSeconds, r.LossPercent = m.options.RoundTrip.Seconds(), 100*m.options.Loss
	for i := range m.Sites {
		stats := m.Sites[i].Stats()
		r.PayloadBytes += stats.Encoder.PayloadBytes
		r.MatchedBytes += stats.Encoder.Total().Matched
		r.CompressionSavedBytes += stats.Encoder.CompressionSaved
		r.SentBackBytes += stats.Encoder.BorrowedBytes
		r.References += stats.Encoder.References
		r.StoreUsed = max(r.StoreUsed, stats.StoreUsed)
		r.DiskUsed, r.DiskSavedBytes = max(r.DiskUsed, stats.Disk.Used), r.DiskSavedBytes+stats.Disk.Saved
		r.diskWritten = max(r.diskWritten, stats.Disk.Written)
		r.Mismatches += m.checks[i].Wrong
		switch {
		case m.repairs():
			r.RepairBytes += stats.Repair.Bytes
			r.Mismatches += m.loose[i].Wrong
			r.LostFrames += m.loose[i].Missing()
		case m.options.Loss > 0:
			r.LostFrames += m.checks[i].Missing()
		default:
			r.Mismatches += m.checks[i].Missing() - min(m.checks[i].Wrong, m.checks[i].Missing())
		}
	}
	r.Warnings = append(r.Warnings, m.warnings...)
	if m.Sites[0].Stats().Disk.Errors+m.Sites[1].Stats().Disk.Errors > 0 {
		r.Warnings = append(r.Warnings, "The scratch folder for store-disk was full or has failed, so its savings are too low: set store-dir to one with room for twice store-disk.")
	}
	if m.skipped > m.Now/10 {
		r.Warnings = append(r.Warnings, fmt.Sprintf("Pauses were shortened to %v, which leaves out keepalives of about 150 bytes a second.", longestGap))
	}
	r.settings = m.settings
}

// sizeSetting returns the pair that sets a store's size.
func sizeSetting(size int) string { return "store-size=" + settings.FormatSize(size) }
