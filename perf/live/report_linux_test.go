package live

import (
	"encoding/json"
	"io"
	"slices"
	"testing"

	"refrain/ctrl"
	"refrain/perf/internal/testbed"
)

func TestTheDownloadingSiteSeesItsDownloads(t *testing.T) {
	t.Parallel()
	const size = 4 << 20
	for _, arguments := range [][]string{{"--workers", "2"}, accelerating(testbed.Line{Rate: 1e9}, "on")} {
		w := serveWeb(connected(t, arguments...))
		for range 2 {
			response, err := w.client(true).Get(urlOf("/4194304/file"))
			w.must(err)
			_, err = io.Copy(io.Discard, response.Body)
			w.must(err)
		}
		var flows []ctrl.Flow
		text, _, _ := w.cli(0, "flows", "--json")
		w.must(json.Unmarshal([]byte(text), &flows))
		for _, f := range flows[:2] {
			if f.Direction != "received" || f.Service != "http" || f.Source != testbed.SiteAddress[1]+":80" || f.FrameBytes < size {
				t.Errorf("the busiest flows have %+v", f)
			}
		}
		if less, more := min(flows[0].SavedPercent, flows[1].SavedPercent), max(flows[0].SavedPercent, flows[1].SavedPercent); less > 20 || more < 85 {
			t.Errorf("they have saved %.0f%% and %.0f%%", less, more)
		}
		sent, err := w.Daemons[0].Flows(t.Context())
		w.must(err)
		if slices.ContainsFunc(sent, func(f ctrl.Flow) bool { return f.Direction != "sent" }) {
			t.Error("the first release's route has more than it did")
		}

		var r ctrl.Report
		text, _, _ = w.cli(0, "report", "--json")
		w.must(json.Unmarshal([]byte(text), &r))
		service, host := r.ByService[0], r.ByHost[0]
		if service.Name != "http" || host.Name != testbed.SiteAddress[0] || r.ByRemoteHost[0].Name != testbed.SiteAddress[1] ||
			service.FrameBytes < 2*size || service.FrameBytes > r.FrameBytes || r.Speedup < 1.5 || r.Speedup > 2.2 {
			t.Error(text)
		}
		if s := w.status(0); s.SavedBytes < size*3/4 || s.LastHandshakeSeconds == nil || s.Listen != ":7464" {
			t.Errorf("%+v", s)
		}
	}
}
