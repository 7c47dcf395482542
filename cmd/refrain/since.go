package main

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
)

var agoPattern = regexp.MustCompile(`^(\d{1,4})[\s\pZ]*(h|hours?|d|days?|w|weeks?)(?: ago)?$`)

// reportTimes reads --since and --until. Without the latter, until is zero.
func reportTimes(c *cobra.Command, now time.Time) (since, until time.Time, err error) {
	since = time.Unix(0, 0)
	if flag := c.Flag("since"); flag.Changed {
		since, err = parseTime("--since", flag.Value.String(), now)
	}
	if flag := c.Flag("until"); flag.Changed && err == nil {
		until, err = parseTime("--until", flag.Value.String(), now)
	}
	switch {
	case err != nil:
	case since.After(now):
		err = fmt.Errorf("--since cannot be %.40q, which is yet to come", c.Flag("since").Value)
	case !until.IsZero() && until.Unix() <= since.Unix():
		err = errors.New("--until must be later than --since; a day stands for its start, so yesterday alone is --since yesterday --until today")
	}
	return since, until, err
}

// parseTime reads dates by the clock of now.
func parseTime(flag, typed string, now time.Time) (at time.Time, _ error) {
	text := strings.ToLower(strings.TrimSpace(typed))
	today := time.Date(now.Year(), now.Month(), now.Day(), 0, 0, 0, 0, now.Location())
	at = map[string]time.Time{"today": today, "yesterday": today.AddDate(0, 0, -1)}[text]
	if parts := agoPattern.FindStringSubmatch(text); parts != nil {
		count, _ := strconv.Atoi(parts[1]) // it is a few digits
		at = now.Add(-time.Duration(count) * time.Hour * map[byte]time.Duration{'h': 1, 'd': 24, 'w': 7 * 24}[parts[2][0]])
	} else if ago, err := time.ParseDuration(text); err == nil && ago >= 0 {
		at = now.Add(-ago)
	}
	for _, layout := range []string{time.DateOnly, "2006-01-02 15:04", "2006-01-02T15:04", time.DateTime, time.RFC3339} {
		if date, err := time.ParseInLocation(layout, strings.ToUpper(text), now.Location()); err == nil {
			at = date
		}
	}
	if at.IsZero() {
		return at, fmt.Errorf("%s cannot be %.40q: it takes today, yesterday, a date such as %s, or a time ago such as 12h or 7d", flag, typed, now.Format(time.DateOnly))
	}
	return at, nil
}
