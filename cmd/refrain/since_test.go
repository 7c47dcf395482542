package main

import (
	"testing"
	"time"
)

var sinceNow = time.Date(2030, 1, 20, 9, 10, 0, 0, time.FixedZone("", 3600))

func TestSince(t *testing.T) {
	for typed, want := range map[string]string{
		"today": "20 00:00", " Yesterday ": "19 00:00", "7d": "13 09:10", "1 week ago": "13 09:10", "12h": "19 21:10", "90m": "20 07:40",
		"2030-01-05": "05 00:00", "2030-01-05 14:30": "05 14:30", "2030-01-05T14:30:00Z": "05 15:30",
		"": "", "7": "", "-1h": "", "5/1/2030": "", "2030-02-01": "",
	} {
		since, err := parseSince(typed, sinceNow)
		if (err != nil) != (want == "") || err == nil && since.In(sinceNow.Location()).Format("02 15:04") != want {
			t.Errorf("%q gives %v, %v", typed, since, err)
		}
	}
}

func FuzzSince(f *testing.F) {
	f.Add("9999w")
	f.Fuzz(func(t *testing.T, typed string) {
		if since, err := parseSince(typed, sinceNow); err == nil && since.After(sinceNow) {
			t.Error(since)
		}
	})
}
