package analyze

import (
	"fmt"
	"slices"
	"time"

	"refrain/dataplane"
	"refrain/internal/httpcache"
	"refrain/internal/human"
	"refrain/internal/page"
	"refrain/internal/settings"
	"refrain/internal/tcp"
	"refrain/perf/internal/capture"
)

// A CacheReport is what the HTTP cache would have done with the HTTP exchanges whose connections begin in the input.
type CacheReport struct {
	Requests      uint64      `json:"requests"`
	ResponseBytes uint64      `json:"response_bytes"` // of bodies
	Sizes         []CacheSize `json:"sizes"`
}

// A CacheSize is the result for one value of cache-size.
type CacheSize struct {
	Size       int64   `json:"cache_size"`
	Hits       uint64  `json:"hits"`
	HitPercent float64 `json:"hit_percent"`
	SavedBytes uint64  `json:"saved_bytes"`
}

type survey struct {
	*httpcache.Survey
	now time.Time
}

func newSurvey(pairs []string) *survey {
	s := dataplane.DefaultSettings()
	_ = s.Assign(pairs...) // the model has judged them, and the paper's has others
	var ports tcp.Ports
	for _, r := range s.CachePorts {
		ports.AddRange(r.First, r.Last)
	}
	sizes := []int64{1 << 20, 16 << 20, 128 << 20, 1 << 30, int64(s.CacheSize)}
	slices.Sort(sizes)
	return &survey{httpcache.NewSurvey(&ports, slices.Compact(sizes)...), time.Unix(1e9, 0)}
}

func (s *survey) add(frame capture.Frame) {
	s.now = s.now.Add(frame.Gap)
	if frame.File == "" {
		s.Add(frame.Data, s.now)
	}
}

func (s *survey) report() *CacheReport {
	if s.Requests == 0 {
		return nil
	}
	r := &CacheReport{Requests: s.Requests, ResponseBytes: s.ResponseBytes}
	for i := range s.Sizes {
		f := &s.Sizes[i]
		r.Sizes = append(r.Sizes, CacheSize{f.Size, f.Hits, human.Percent(f.Hits, s.Requests), f.SavedBytes})
	}
	return r
}

func (r *Report) cacheTable() page.Table {
	t := page.Table{Title: "What the HTTP cache would have served", Columns: []string{"HTTP cache size", "Hits", "Requests", "Bytes", "Of bodies"}}
	if r.Cache == nil {
		return t
	}
	for _, s := range r.Cache.Sizes {
		share := human.Percent(s.SavedBytes, r.Cache.ResponseBytes)
		cells := []string{settings.FormatSize(int(s.Size)), fmt.Sprint(s.Hits), page.Percent(s.HitPercent), human.Bytes(s.SavedBytes), page.Percent(share)}
		t.Rows = append(t.Rows, page.Row{Cells: cells, Whole: 100, Part: share})
	}
	return t
}
