package main

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

var agoPattern = regexp.MustCompile(`^(\d{1,4})[\s\pZ]*(h|hours?|d|days?|w|weeks?)(?: ago)?$`)

// parseSince reads dates by the clock of now.
func parseSince(typed string, now time.Time) (since time.Time, _ error) {
	text := strings.ToLower(strings.TrimSpace(typed))
	today := time.Date(now.Year(), now.Month(), now.Day(), 0, 0, 0, 0, now.Location())
	since = map[string]time.Time{"today": today, "yesterday": today.AddDate(0, 0, -1)}[text]
	if parts := agoPattern.FindStringSubmatch(text); parts != nil {
		count, _ := strconv.Atoi(parts[1]) // it is a few digits
		since = now.Add(-time.Duration(count) * time.Hour * map[byte]time.Duration{'h': 1, 'd': 24, 'w': 7 * 24}[parts[2][0]])
	} else if ago, err := time.ParseDuration(text); err == nil && ago >= 0 {
		since = now.Add(-ago)
	}
	for _, layout := range []string{time.DateOnly, "2006-01-02 15:04", "2006-01-02T15:04", time.DateTime, time.RFC3339} {
		if date, err := time.ParseInLocation(layout, strings.ToUpper(text), now.Location()); err == nil {
			since = date
		}
	}
	switch {
	case since.IsZero():
		return since, fmt.Errorf("--since cannot be %.40q: it takes today, yesterday, a date such as %s, or a time ago such as 12h or 7d", typed, now.Format(time.DateOnly))
	case since.After(now):
		return since, fmt.Errorf("--since cannot be %.40q, which is yet to come", typed)
	}
	return since, nil
}
