package line

import (
	"os"
	"path/filepath"
	"time"
)

// A Link is a Line of a kind that users have, and how it is loaded.
type Link struct {
	Name string
	Line
	For      time.Duration
	BusyBack bool // another download goes the other way
}

const ms = time.Millisecond

// Links returns those on which a tunnel is compared with a plain one. The cellular ones
// are among them if the variable CELLULAR names the folder of Mahimahi's traces.
func Links() ([]Link, error) {
	const usual, long = 20 * time.Second, 40 * time.Second
	links := []Link{
		{"steady", Line{Rate: 50e6, Delay: 40 * ms}, usual, false},
		{"jitter-30ms", Line{Rate: 20e6, Delay: 20 * ms, Jitter: 30 * ms}, usual, false},
		{"jitter-15ms", Line{Rate: 35e6, Delay: 12500 * time.Microsecond, Jitter: 15 * ms}, usual, false},
		{"deep-buffer", Line{Rate: 20e6, Delay: 20 * ms, Buffer: 2_500_000}, usual, false},
		{"shallow-buffer", Line{Rate: 20e6, Delay: 20 * ms, Buffer: 12_000}, usual, false},
		{"policer", Line{Rate: 20e6, Delay: 20 * ms, Buffer: 64_000, Policed: true}, usual, false},
		{"busy-way-back", Line{Rate: 40e6, BackRate: 4e6, Delay: 15 * ms}, usual, true},
		{"falls-to-a-quarter", Line{Rate: 20e6, Delay: 20 * ms, Steps: []Step{{8000 * ms, 5e6, 20 * ms}}}, usual, false},
		{"rate-moves", Line{Rate: 20e6, Delay: 20 * ms, Steps: swings(20*ms, 2000*ms, 20e6, 30e6, 15e6, 25e6, 10e6, 20e6, 35e6, 25e6, 15e6, 20e6)}, usual, false},
		{"stalls", Line{Rate: 20e6, Delay: 20 * ms, Buffer: 500_000, Steps: []Step{
			{6000 * ms, 0, 20 * ms}, {6300 * ms, 20e6, 20 * ms}, {13000 * ms, 0, 20 * ms}, {14000 * ms, 20e6, 20 * ms},
		}}, usual, false},
		{"trip-steps", Line{Rate: 40e6, Delay: 15 * ms, Steps: []Step{{6000 * ms, 40e6, 55 * ms}, {14000 * ms, 40e6, 15 * ms}}}, usual, false},
		{"trip-steps-lossy", Line{Rate: 40e6, Delay: 15 * ms, Loss: 0.01, Steps: []Step{{6000 * ms, 40e6, 55 * ms}, {14000 * ms, 40e6, 15 * ms}}}, usual, false},
		{"loss-1%", Line{Rate: 50e6, Delay: 40 * ms, Loss: 0.01}, usual, false},
		{"loss-5%", Line{Rate: 50e6, Delay: 40 * ms, Loss: 0.05}, usual, false},
		{"loss-in-bursts", Line{Rate: 50e6, Delay: 40 * ms, Loss: 0.02, Burst: 8}, usual, false},
		{"satellite", Line{Rate: 20e6, Delay: 300 * ms}, long, false},
		{"128kbit", Line{Rate: 128e3, Delay: 600 * ms, Buffer: 20_000}, long, false},
	}
	folder := os.Getenv("CELLULAR")
	if folder == "" {
		return links, nil
	}
	for _, name := range []string{"Verizon-LTE-short", "TMobile-LTE-short", "ATT-LTE-driving-2016"} {
		text, err := os.ReadFile(filepath.Join(folder, name+".down"))
		if err != nil {
			return nil, err
		}
		l, err := ParseTrace(string(text), 20*ms)
		if err != nil {
			return nil, err
		}
		l.Buffer = l.Rate / 8 / 4
		links = append(links, Link{name, l, long, false})
	}
	return links, nil
}

func swings(delay, each time.Duration, rates ...int) (steps []Step) {
	for i, rate := range rates {
		steps = append(steps, Step{time.Duration(i) * each, rate, delay})
	}
	return steps
}
