package analyze

import (
	"context"

	"refrain/perf/internal/capture"
	"refrain/perf/internal/paper"
)

// PaperSettings describes what Options.Settings takes with Options.Paper.
const PaperSettings = paper.Settings

// A paperModel is one of the paper's simulators for each direction.
type paperModel struct {
	simulators [2]*paper.Simulator
	tally      *tally
	onMatch    func([]byte)
	markers    []int

	frames, payload, matched, references uint64
}

func (a *analysis) newPaperModel(ctx context.Context, settings []string, tally *tally) (_ *paperModel, err error) {
	m := &paperModel{tally: tally}
	for i := range m.simulators {
		if m.simulators[i], err = paper.New(settings...); err != nil {
			return nil, err
		}
	}
	m.onMatch = func(covered []byte) {
		m.matched += uint64(len(covered))
		m.references++
		tally.chunks.add(covered)
	}
	if first := m.simulators[0]; first.Training() {
		if err := a.source.Keep(); err != nil {
			return nil, err
		}
		a.passes++
		_, err = a.source.Play(ctx, func(frame capture.Frame) { first.Add(frame.Data, frame.File, func([]byte) {}) })
		m.markers = first.BestMarkers()
		for _, s := range m.simulators {
			s.UseMarkers(m.markers)
		}
	}
	return m, err
}

func (m *paperModel) send(site int, frame capture.Frame) {
	before := m.wireBytes()
	m.frames += uint64(len(frame.Data))
	m.payload += uint64(m.simulators[site].Add(frame.Data, frame.File, m.onMatch))
	m.tally.add(site, frame.Data, int(m.wireBytes()-before))
}

func (m *paperModel) wireBytes() uint64 {
	return m.frames - m.matched + paper.ReferenceSize*m.references
}

func (m *paperModel) finish(r *Report) {
	r.Model = "paper"
	r.WireBytes = m.wireBytes()
	r.Markers = m.markers
	r.PayloadBytes = m.payload
	r.MatchedBytes = m.matched
	r.References = m.references
	for _, s := range m.simulators {
		used, size := s.Fill()
		r.StoreUsed, r.StoreSize = max(r.StoreUsed, used), size
	}
}
