package settings

import (
	"math"
	"regexp"
	"strconv"
	"strings"
)

var (
	sizePattern = regexp.MustCompile(`^(\d+(?:\.\d+)?)[\s\pZ]*(?i:([kmgt])i?)?(?i:b|bytes?)?$`)
	// A capital B alone would mean bytes, and is refused rather than misread.
	ratePattern = regexp.MustCompile(`^(\d+(?:\.\d+)?)[\s\pZ]*(?i:([kmgt]))?(?:(?i:bits?(?:/s|ps)?)|bps|b/s|b)?$`)
)

// ParseSize reads a number of bytes. K, M and G are powers of 1024, with or without "iB".
func ParseSize(typed string) (int, bool) { return parseScaled(sizePattern, typed, 1024) }

// ParseRate reads bits a second. K, M and G are powers of 1000.
func ParseRate(typed string) (int, bool) { return parseScaled(ratePattern, typed, 1000) }

func parseScaled(pattern *regexp.Regexp, typed string, base float64) (int, bool) {
	parts := pattern.FindStringSubmatch(typed)
	if parts == nil {
		return 0, false
	}
	n, err := strconv.ParseFloat(parts[1], 64)
	n *= math.Pow(base, float64(strings.Index(" kmgt", strings.ToLower(parts[2]))))
	return int(math.Round(n)), err == nil && n < 1<<60
}

// FormatSize writes a number of bytes exactly, in the largest unit that divides it.
func FormatSize(n int) string { return formatScaled(n, 1024, "B", "KiB", "MiB", "GiB") }

func formatRate(n int) string {
	if n == 0 {
		return "unlimited"
	}
	if n == AutoRate {
		return "auto"
	}
	return formatScaled(n, 1000, "bit", "kbit", "mbit", "gbit")
}

func formatScaled(n, base int, units ...string) string {
	for len(units) > 1 && n != 0 && n%base == 0 {
		n, units = n/base, units[1:]
	}
	return strconv.Itoa(n) + units[0]
}
