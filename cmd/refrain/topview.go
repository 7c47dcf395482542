package main

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"refrain/ctrl"
	"refrain/internal/human"
)

const (
	historySize   = 500
	finishedAfter = 5 // seconds
)

// A topView is what top knows.
type topView struct {
	status           ctrl.Status
	flows            []topFlow
	history          [2][]rates // sent and received
	fetched, updated time.Time  // the last try, and the last success
	err              error

	order    rune
	showsAll bool
}

// rates are in bits a second.
type rates struct{ lan, wan float64 }

type topFlow struct {
	ctrl.Flow
	rates
}

var orders = map[rune]struct {
	name string
	of   func(topFlow) float64
}{
	'r': {"LAN rate", func(f topFlow) float64 { return f.lan }},
	'w': {"WAN rate", func(f topFlow) float64 { return f.wan }},
	'b': {"bytes", func(f topFlow) float64 { return float64(f.FrameBytes) }},
	's': {"saved", func(f topFlow) float64 { return float64(f.FrameBytes) - float64(f.RecordBytes) }},
}

// press reports false for a key that quits.
func (v *topView) press(key rune) bool {
	const controlC, controlD = 3, 4
	switch _, sorts := orders[key]; {
	case key == 'q' || key == 'Q' || key == controlC || key == controlD:
		return false
	case sorts:
		v.order = key
	case key == 'a':
		v.showsAll = !v.showsAll
	}
	return true
}

func (v *topView) fetch(ctx context.Context, client ctrl.Client) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second) // no key is read meanwhile
	defer cancel()
	status, err := client.Status(ctx)
	var flows []ctrl.Flow
	if err == nil {
		flows, err = client.AllFlows(ctx)
	}
	v.fetched, v.err = time.Now(), err
	if err == nil {
		v.update(status, flows, v.fetched.Sub(v.updated).Seconds())
		v.updated = v.fetched
	}
}

func (v *topView) update(status ctrl.Status, flows []ctrl.Flow, span float64) {
	lan, wan := status.LAN, status.WAN
	for i, now := range []rates{{lan.RxBitsPerSecond, wan.TxBitsPerSecond}, {lan.TxBitsPerSecond, wan.RxBitsPerSecond}} {
		v.history[i] = append(v.history[i][max(0, len(v.history[i])-historySize):], now)
	}
	key := func(f ctrl.Flow) [4]string { return [4]string{f.Direction, f.Protocol, f.Source, f.Destination} }
	before := map[[4]string]ctrl.Flow{}
	for _, f := range v.flows {
		before[key(f.Flow)] = f.Flow
	}
	rate := func(bytes, earlier uint64) float64 { return 8 * float64(bytes-min(bytes, earlier)) / span }
	v.status, v.flows = status, nil
	for _, f := range flows {
		earlier := before[key(f)]
		v.flows = append(v.flows, topFlow{f, rates{rate(f.FrameBytes, earlier.FrameBytes), rate(f.RecordBytes, earlier.RecordBytes)}})
	}
}

// render returns exactly height lines, none wider than width.
func (v *topView) render(width, height int) []string {
	if v.err != nil {
		return fit(wrap(v.err.Error(), width), "q quits", width, height)
	}
	lines := v.summary(width)
	flows := slices.DeleteFunc(slices.Clone(v.flows), func(f topFlow) bool { return !v.showsAll && f.IdleSeconds >= finishedAfter })
	order := orders[v.order]
	slices.SortStableFunc(flows, func(a, b topFlow) int { return cmp.Compare(order.of(b), order.of(a)) })
	lines = append(append(lines, ""), flowTable(flows[:min(len(flows), height)], width)...)

	all := fmt.Sprintf("a shows %d finished", len(v.flows)-len(flows))
	if v.showsAll {
		all = "a hides finished"
	}
	return fit(lines, fmt.Sprintf("By %s. Sort: r LAN, w WAN, b bytes, s saved; %s; q quits", order.name, all), width, height)
}

// wrap breaks lines between words.
func wrap(text string, width int) (lines []string) {
	for _, word := range strings.Fields(text) {
		if n := len(lines); n > 0 && len(lines[n-1])+1+len(word) <= width {
			lines[n-1] += " " + word
		} else {
			lines = append(lines, word)
		}
	}
	return lines
}

func fit(lines []string, last string, width, height int) []string {
	lines = append(lines, make([]string, height)...)[:height]
	lines[height-1] = last
	for i, line := range lines {
		lines[i] = fmt.Sprintf("%.*s", width, human.Printable(strings.ReplaceAll(line, "\n", " ")))
	}
	return lines
}

func (v *topView) summary(width int) (lines []string) {
	s := &v.status
	if text := headline(s); text != "" {
		lines = append(lines, "saved "+text)
	}
	label, text := linkLine(s)
	work := fmt.Sprintf("load %s, dropping: %s", loadLine(s), countsLine(sortFaults(s).dropped))
	lines = append(lines, label+" "+text, work, "")
	for i, label := range []string{"↑ sent", "↓ received"} {
		history := v.history[i][max(0, len(v.history[i])-max(width-29, 1)):]
		var lan, wan []float64
		for _, r := range history {
			lan, wan = append(lan, r.lan), append(wan, r.wan)
		}
		top, now := max(slices.Max(lan), slices.Max(wan)), history[len(history)-1]
		lines = append(lines,
			fmt.Sprintf("%-10s LAN %12s  %s", label, human.Rate(now.lan), sparkline(lan, top)),
			fmt.Sprintf("%-10s WAN %12s  %s", "", human.Rate(now.wan), sparkline(wan, top)))
	}
	for _, warning := range s.Warnings {
		lines = append(lines, wrap("! "+warning, width)...)
	}
	return lines
}

// flowTable leaves the ports out if it lacks the room.
func flowTable(flows []topFlow, width int) []string {
	const fixedWidth, withPort, withNotes = 49, len("192.168.100.100:65535"), 20
	address := withPort
	for _, f := range flows {
		address = max(address, len(f.Source), len(f.Destination))
	}
	address = min(address, max((width-fixedWidth)/2, 8))
	end := func(text string) string {
		if parsed, err := netip.ParseAddrPort(text); err == nil && address < max(len(text), withPort) {
			text = parsed.Addr().String()
		}
		return lastRunes(text, address)
	}
	row := func(arrow, service, here, there, bytes, lan, wan, saved, note string) string {
		line := fmt.Sprintf("%s %-9.9s %-*s %-*s %8s %9s %9s %6s", arrow, service, address, end(here), address, end(there), bytes, lan, wan, saved)
		if width >= fixedWidth+2*address+withNotes {
			line += "  " + note
		}
		return line
	}
	short := func(rate float64) string { return strings.TrimSpace(strings.TrimSuffix(human.Rate(rate), "bit/s")) }
	lines := []string{row(" ", "SERVICE", "HERE", "THERE", "BYTES", "LAN bit/s", "WAN bit/s", "SAVED", "NOTE")}
	for _, f := range flows {
		arrow, here, there := rowEnds(f.Flow)
		saved := fmt.Sprintf("%.0f%%", f.SavedPercent)
		lines = append(lines, row(arrow, cmp.Or(f.Video, f.Service, f.Protocol), here, there, human.Bytes(f.FrameBytes), short(f.lan), short(f.wan), saved, flowNote(f.Flow)))
	}
	return lines
}

func rowEnds(f ctrl.Flow) (arrow, here, there string) {
	if isReceived(f) {
		return "↓", f.Destination, f.Source
	}
	return "↑", f.Source, f.Destination
}

// lastRunes shortens an address from the left, because its end tells it from its neighbours.
func lastRunes(text string, n int) string {
	if runes := []rune(text); len(runes) > n {
		return "…" + string(runes[len(runes)-n+1:])
	}
	return text
}

// sparkline goes by the square root, so that one burst does not flatten all else. Only nothing is blank.
func sparkline(values []float64, top float64) string {
	bars := []rune(" ▁▂▃▄▅▆▇█")
	line := make([]rune, len(values))
	for i, value := range values {
		share := min(max(value/max(top, 1e6), 0), 1)
		line[i] = bars[int(math.Ceil(math.Sqrt(share)*float64(len(bars)-1)))]
	}
	return string(line)
}
