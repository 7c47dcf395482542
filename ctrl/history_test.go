package ctrl

import (
	"bytes"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
)

// fortnight has 1000 bytes an hour up to now.
func fortnight(now time.Time) record {
	r := record{began: now.AddDate(0, 0, -14), names: keptNames}
	var total usage
	for at := r.began; !at.After(now); at = at.Add(time.Hour) {
		total.add(usage{1000, 100})
		r.noteTotal(at, total)
		r.noteFlow(at, &flowNames{"smb", "10.0.0.5", "10.9.0.1", ""}, usage{1000, 90})
		r.today(at).peers.add("north", usage{1000, 100}, keptNames)
	}
	return r
}

func TestAReportGoesBackToTheHourOrTheDay(t *testing.T) {
	now := time.Date(2030, 1, 20, 9, 10, 0, 0, time.FixedZone("", 5*3600+1800))
	r := fortnight(now)
	for ago, want := range map[time.Duration]struct {
		since string
		hours uint64
	}{
		2 * time.Hour:                 {"20 07:00", 3},
		33*time.Hour + 10*time.Minute: {"19 00:00", 34},
		7 * 24 * time.Hour:            {"13 00:00", 7*24 + 10},
		1000 * time.Hour:              {"06 09:10", 14*24 + 1},
	} {
		report := r.report(spanOf(now.Add(-ago).UTC(), time.Time{}, now))
		if since := report.Since.Format("02 15:04"); since != want.since || report.FrameBytes != 1000*want.hours || report.SavedBytes != int64(900*want.hours) {
			t.Errorf("%v ago: since %s, with %d bytes", ago, since, report.FrameBytes)
		}
	}
}

func TestAReportEndsWithAnHourOrADay(t *testing.T) {
	zone := time.FixedZone("", 5*3600+1800)
	at := func(day, hour, minute int) time.Time { return time.Date(2030, 1, day, hour, minute, 0, 0, zone) }
	now := at(20, 9, 10)
	r := fortnight(now)
	for _, c := range []struct {
		since, until, end time.Time
		hours             uint64
	}{
		{at(19, 0, 0), at(20, 0, 0), at(20, 0, 0), 24},
		{at(19, 0, 0), at(19, 2, 30), at(19, 3, 0), 3},
		{at(19, 22, 0), at(20, 1, 0), at(20, 1, 0), 3},
		{at(10, 5, 0), at(11, 5, 0), at(12, 0, 0), 48},
		{at(1, 0, 0), at(2, 0, 0), at(2, 0, 0), 0},
	} {
		report := r.report(spanOf(c.since.UTC(), c.until.UTC(), now))
		if !report.Until.Equal(c.end) || report.FrameBytes != 1000*c.hours {
			t.Errorf("from %v to %v: until %v, with %d bytes", c.since, c.until, report.Until, report.FrameBytes)
		}
	}
}

func TestTheHistoryComesBackWhole(t *testing.T) {
	now := time.Now().Truncate(time.Second)
	r := fortnight(now)
	h, err := parseHistory(bytes.NewReader((&savedHistory{Node: r.saved(true)}).bytes()))
	back := h.Node.restored(now, keptNames)
	if err != nil || !reflect.DeepEqual(back.saved(true), r.saved(true)) {
		t.Fatalf("%v: %+v", err, back)
	}
	back.expire(now.AddDate(0, 0, 30))
	if len(back.hours) > 0 || len(back.days) > 1 {
		t.Errorf("a month later it has %d hours and %d days", len(back.hours), len(back.days))
	}
}

func TestAHistoryOfFormat1StillLoads(t *testing.T) {
	h, err := readHistory("testdata/report1")
	r := h.Node.restored(time.Unix(2e9, 0), keptNames)
	if report := r.report(span{}); err != nil || report.FrameBytes != 337_000 || report.ByPeer[0].Name != "north" || len(h.Peers) != 1 {
		t.Errorf("%v: %+v", err, report)
	}
}

func TestAHistoryThatCannotBeReadIsSetAside(t *testing.T) {
	whole := new(savedHistory).bytes()
	for words, content := range map[string][]byte{"damaged": whole[:len(whole)-3], "newer": append([]byte{2}, whole[1:]...)} {
		path := filepath.Join(t.TempDir(), historyName)
		if err := replaceFile(path, content); err != nil {
			t.Fatal(err)
		}
		_, err := readHistory(path)
		if kept, _ := os.ReadFile(path + ".unread"); err == nil || !strings.Contains(err.Error(), words) || !bytes.Equal(kept, content) {
			t.Errorf("%s: %v", words, err)
		}
	}
}

func TestTheHistoryMakesItsFolders(t *testing.T) {
	path := filepath.Join(t.TempDir(), "refrain-routed", "wg0", historyName)
	if err := replaceFile(path, (&savedHistory{Node: savedRecord{Began: 7}}).bytes()); err != nil {
		t.Fatal(err)
	}
	if h, err := readHistory(path); err != nil || h.Node.Began != 7 {
		t.Errorf("%v: %+v", err, h)
	}
}

func FuzzHistory(f *testing.F) {
	now := time.Unix(2e9, 0)
	r := fortnight(now)
	f.Add((&savedHistory{Node: r.saved(true)}).bytes())
	f.Fuzz(func(t *testing.T, file []byte) {
		h, _ := parseHistory(bytes.NewReader(file))
		r := h.Node.restored(now, keptNames)
		if report := r.report(span{}); len(report.ByHour) > keptHours || len(report.ByDay) > keptDays || len(report.ByHost) > keptNames+1 {
			t.Errorf("%+v", report)
		}
	})
}
