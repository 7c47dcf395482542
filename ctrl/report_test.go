package ctrl

import (
	"fmt"
	"testing"
	"time"
)

func TestTheHistoryIsBoundedAndAddsUp(t *testing.T) {
	zone := time.FixedZone("", 5*3600+1800)
	now := time.Date(2030, 1, 1, 9, 10, 0, 0, zone)
	r := record{began: now, names: keptNames}
	var total usage
	for step := range 40 * 24 * 20 {
		now = now.Add(3 * time.Minute)
		total.add(usage{1100, 400})
		r.noteTotal(now, total)
		r.noteFlow(now, &flowNames{"smb", "10.0.0.5", "10.9.0.1", ""}, usage{1000, 300})
		r.noteFlow(now, &flowNames{fmt.Sprint("tcp/", step), fmt.Sprint("host", step), "10.9.0.1", ""}, usage{100, 100})
	}
	r.noteTotal(now.Add(-50*time.Hour), total) // the clock is set back
	report := r.report(span{})
	hour, day := report.ByHour[1], report.ByDay[1]
	if len(report.ByHour) != keptHours || hour.Start.Minute() != 0 || hour.FrameBytes != 20*1100 ||
		len(report.ByDay) != keptDays || day.Start.Hour() != 0 || day.WireBytes != 24*20*400 || !report.Since.Equal(report.ByDay[0].Start) {
		t.Errorf("%d hours, such as %+v; %d days since %v, such as %+v", len(report.ByHour), hour, len(report.ByDay), report.Since, day)
	}
	for _, shares := range [][]Share{report.ByService, report.ByHost} {
		var sum uint64
		for _, s := range shares {
			sum += s.FrameBytes
		}
		if sum != report.FrameBytes || len(shares) > keptNames+1 || shares[0].SavedPercent != 70 || shares[len(shares)-1].Name != others {
			t.Errorf("%d names have %d bytes of %d, and the first is %+v", len(shares), sum, report.FrameBytes, shares[0])
		}
	}
	if n := len(r.days[0].hosts); n > keptNames {
		t.Errorf("a day has %d hosts", n)
	}
}
