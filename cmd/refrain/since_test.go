package main

import (
	"testing"
	"time"
)

var sinceNow = time.Date(2030, 1, 20, 9, 10, 0, 0, time.FixedZone("", 3600))

func timesOf(flags ...string) (since, until time.Time, err error) {
	c := reportCommand()
	if err := c.ParseFlags(flags); err != nil {
		return since, until, err
	}
	return reportTimes(c, sinceNow)
}

func TestUntilMustFollowSince(t *testing.T) {
	since, until, err := timesOf("--since", "yesterday", "--until", "today")
	if err != nil || until.Sub(since) != 24*time.Hour {
		t.Error(since, until, err)
	}
	if _, _, err := timesOf("--since", "yesterday", "--until", "yesterday"); err == nil {
		t.Error("an empty span is taken")
	}
}

func TestSince(t *testing.T) {
	for typed, want := range map[string]string{
		"today": "20 00:00", " Yesterday ": "19 00:00", "7d": "13 09:10", "1 week ago": "13 09:10", "12h": "19 21:10", "90m": "20 07:40",
		"2030-01-05": "05 00:00", "2030-01-05 14:30": "05 14:30", "2030-01-05T14:30:00Z": "05 15:30",
		"": "", "7": "", "-1h": "", "5/1/2030": "", "2030-02-01": "",
	} {
		since, _, err := timesOf("--since", typed)
		if (err != nil) != (want == "") || err == nil && since.In(sinceNow.Location()).Format("02 15:04") != want {
			t.Errorf("%q gives %v, %v", typed, since, err)
		}
	}
}

func FuzzSince(f *testing.F) {
	f.Add("9999w")
	f.Fuzz(func(t *testing.T, typed string) {
		since, until, err := timesOf("--since", typed, "--until", "1h")
		if err == nil && !since.Before(until) {
			t.Error(since, until)
		}
	})
}
