package settings

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// A Kind is a setting's type and range, and the field that holds it.
type Kind struct {
	Range   string   // in words that follow "it takes"
	Choices []string // every value, where they are few
	Numeric bool

	parse  func(*Values, string) bool
	format func(*Values) string
}

func kind[T any](takes string, field func(*Values) *T, parse func(string) (T, bool), format func(T) string) Kind {
	return Kind{
		Range:  takes,
		format: func(v *Values) string { return format(*field(v)) },
		parse: func(v *Values, typed string) (ok bool) {
			*field(v), ok = parse(typed)
			return ok
		},
	}
}

func verbatim(s string) string { return s }

func text(takes string, check func(string) bool, field func(*Values) *string) Kind {
	return kind(takes, field, func(s string) (string, bool) {
		return s, utf8.ValidString(s) && !strings.ContainsFunc(s, unicode.IsControl) && (check == nil || check(s))
	}, verbatim)
}

func number(least, most int, field func(*Values) *int) Kind {
	k := kind(fmt.Sprintf("a whole number from %d to %d", least, most), field, func(s string) (int, bool) {
		n, err := strconv.Atoi(s)
		return n, err == nil && least <= n && n <= most
	}, strconv.Itoa)
	k.Numeric = true
	return k
}

// synonyms are what people and TOML write for on and off.
var synonyms = map[string]string{"true": "on", "yes": "on", "1": "on", "false": "off", "no": "off", "0": "off", "none": "off"}

func pick(typed string, choices ...string) (string, bool) {
	typed = strings.ToLower(typed)
	if meant, ok := synonyms[typed]; ok {
		typed = meant
	}
	return typed, slices.Contains(choices, typed)
}

func choice(field func(*Values) *string, choices ...string) Kind {
	last := len(choices) - 1
	k := kind(strings.Join(choices[:last], ", ")+" or "+choices[last], field,
		func(s string) (string, bool) { return pick(s, choices...) }, verbatim)
	k.Choices = choices
	return k
}

func toggle(field func(*Values) *bool) Kind {
	k := kind("on or off", field, func(s string) (bool, bool) {
		s, ok := pick(s, "on", "off")
		return s == "on", ok
	}, func(on bool) string { return map[bool]string{true: "on", false: "off"}[on] })
	k.Choices = []string{"on", "off"}
	return k
}

func size(least, most int, field func(*Values) *int) Kind {
	return kind(fmt.Sprintf("a size from %s to %s", FormatSize(least), FormatSize(most)), field, func(s string) (int, bool) {
		n, ok := ParseSize(s)
		return n, ok && least <= n && n <= most
	}, FormatSize)
}

func sizeOrNone(least, most int, field func(*Values) *int) Kind {
	syntax := fmt.Sprintf("0, or a size from %s to %s", FormatSize(least), FormatSize(most))
	return kind(syntax, field, func(s string) (int, bool) {
		if _, ok := pick(s, "off"); ok {
			return 0, true
		}
		n, ok := ParseSize(s)
		return n, ok && (n == 0 || least <= n && n <= most)
	}, func(n int) string {
		if n == 0 {
			return "0"
		}
		return FormatSize(n)
	})
}

func duration(most time.Duration, field func(*Values) *time.Duration) Kind {
	return kind(fmt.Sprintf("a time from 0 to %v with its unit, such as 100us or 20ms", most), field, func(s string) (time.Duration, bool) {
		d, err := time.ParseDuration(strings.ToLower(strings.Join(strings.Fields(s), "")))
		return d, err == nil && 0 <= d && d <= most
	}, func(d time.Duration) string { return strings.Replace(d.String(), "µ", "u", 1) })
}

func rate(field func(*Values) *int) Kind {
	return kind("unlimited, auto, or bits a second from 64kbit to 400gbit, such as 9.8mbit", field, func(s string) (int, bool) {
		if _, ok := pick(s, "unlimited", "off"); ok {
			return 0, true
		}
		if _, ok := pick(s, "auto"); ok {
			return AutoRate, true
		}
		n, ok := ParseRate(s)
		return n, ok && 64e3 <= n && n <= 400e9
	}, formatRate)
}

// A Range is the numbers from First to Last.
type Range struct{ First, Last int }

func (r Range) String() string {
	if r.First == r.Last {
		return strconv.Itoa(r.First)
	}
	return fmt.Sprintf("%d-%d", r.First, r.Last)
}

func parseRange(s string, least, most int) (Range, bool) {
	from, to, both := strings.Cut(s, "-")
	if !both {
		to = from
	}
	first, err1 := strconv.Atoi(from)
	last, err2 := strconv.Atoi(to)
	return Range{first, last}, err1 == nil && err2 == nil && least <= first && first <= last && last <= most
}

const maxItems = 1024

func list[T any](takes string, field func(*Values) *[]T, parse func(string) ([]T, bool)) Kind {
	return kind(takes, field, func(s string) (all []T, ok bool) {
		if _, none := pick(s, "off"); none && s != "0" {
			return nil, true
		}
		for _, word := range strings.FieldsFunc(s, func(r rune) bool { return r == ',' || unicode.IsSpace(r) }) {
			items, ok := parse(word)
			all = append(all, items...)
			if !ok || len(all) > maxItems {
				return nil, false
			}
		}
		return all, true
	}, func(items []T) string {
		return strings.ReplaceAll(strings.Trim(fmt.Sprint(items), "[]"), " ", ",")
	})
}

func portList(field func(*Values) *[]Range) Kind {
	return list("ports from 1 to 65535, such as 22,443,5000-5100", field, func(s string) ([]Range, bool) {
		r, ok := parseRange(s, 1, 65535)
		return []Range{r}, ok
	})
}

func cpuList(field func(*Values) *[]int) Kind {
	return list("core numbers, such as 2,4-7", field, func(s string) (cpus []int, ok bool) {
		r, ok := parseRange(s, 0, maxItems-1)
		for cpu := r.First; ok && cpu <= r.Last; cpu++ {
			cpus = append(cpus, cpu)
		}
		return cpus, ok
	})
}

func networkList(field func(*Values) *[]netip.Prefix) Kind {
	return list("networks or addresses, such as 10.1.0.0/16,2001:db8::/32", field, func(s string) ([]netip.Prefix, bool) {
		if address, err := netip.ParseAddr(s); err == nil {
			s = fmt.Sprintf("%v/%d", address, address.BitLen())
		}
		network, err := netip.ParsePrefix(s)
		return []netip.Prefix{network.Masked()}, err == nil
	})
}

// maxNeighbours bounds the lists of names that a cache keeps, of up to 4 MiB each.
const maxNeighbours = 16

func neighbourList(field func(*Values) *[]string) Kind {
	k := list(fmt.Sprintf("up to %d of HOST:PORT, such as 10.0.0.2:7465,10.0.0.3:7465", maxNeighbours), field, func(s string) ([]string, bool) {
		host, _, err := net.SplitHostPort(s)
		return []string{s}, err == nil && host != "" && checkPeer(s)
	})
	parse := k.parse
	k.parse = func(v *Values, typed string) bool { return parse(v, typed) && len(*field(v)) <= maxNeighbours }
	k.format = func(v *Values) string { return strings.Join(*field(v), ",") }
	return k
}
