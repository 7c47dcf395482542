// Package human writes quantities for people to read. It keeps no state.
package human

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

func scaled(value, base float64, units ...string) string {
	if value < 1000 {
		return fmt.Sprintf("%.0f %s", value, units[0])
	}
	for ; value >= 999.5 && len(units) > 1; units = units[1:] {
		value /= base
	}
	return Figure(value) + " " + units[0]
}

// Figure writes a number to three figures, or more if it is over 999.
func Figure(value float64) string {
	switch {
	case value < 9.995:
		return fmt.Sprintf("%.2f", value)
	case value < 99.95:
		return fmt.Sprintf("%.1f", value)
	}
	return fmt.Sprintf("%.0f", value)
}

// Bytes writes a size to three figures.
func Bytes[N int | int64 | uint64](n N) string {
	return scaled(float64(n), 1024, "B", "KiB", "MiB", "GiB", "TiB", "PiB")
}

// Rate writes bits a second to three figures.
func Rate(bits float64) string { return scaled(bits, 1000, "bit/s", "kbit/s", "Mbit/s", "Gbit/s") }

// Seconds writes a time: to three figures below a second, and to the second above a minute.
func Seconds(s float64) string {
	if s >= 60 || s == 0 {
		return (time.Duration(s) * time.Second).String()
	}
	return scaled(s*1e6, 1000, "µs", "ms", "s")
}

// Age writes a long time in its two largest units.
func Age(d time.Duration) string {
	const day = 24 * time.Hour
	switch {
	case d >= day:
		return fmt.Sprintf("%d d %d h", d/day, d%day/time.Hour)
	case d >= time.Hour:
		return fmt.Sprintf("%d h %d min", d/time.Hour, d%time.Hour/time.Minute)
	case d >= time.Minute:
		return fmt.Sprintf("%d min %d s", d/time.Minute, d%time.Minute/time.Second)
	}
	return fmt.Sprintf("%d s", d/time.Second)
}

// Saved returns the percentage by which after is less than before, or zero if there was nothing before.
func Saved(before, after uint64) float64 {
	if before == 0 {
		return 0
	}
	return 100 - Percent(after, before)
}

// Speedup returns how many times faster a link is in effect, or 1 if it has carried nothing.
func Speedup(before, after uint64) float64 {
	if before == 0 || after == 0 {
		return 1
	}
	return float64(before) / float64(after)
}

// Percent returns part as a percentage of whole, or zero if there is no whole.
func Percent(part, whole uint64) float64 {
	if whole == 0 {
		return 0
	}
	return 100 * float64(part) / float64(whole)
}

// Printable replaces the characters that a terminal would obey, other than line feeds.
func Printable(text string) string {
	return strings.Map(func(r rune) rune {
		if r != '\n' && !strconv.IsGraphic(r) {
			return '\ufffd'
		}
		return r
	}, text)
}
