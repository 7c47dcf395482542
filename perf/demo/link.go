package demo

import (
	"fmt"
	"time"

	"refrain/internal/human"
)

// A Link is the WAN that the demo emulates.
type Link struct {
	RoundTrip time.Duration
	Rate      int     // bits a second
	Loss      float64 // the share of frames lost each way
}

// DefaultLink returns a link between continents, on a bad day.
func DefaultLink() Link { return Link{RoundTrip: 150 * time.Millisecond, Rate: 20e6, Loss: 0.01} }

func (l Link) check() error {
	switch {
	case l.RoundTrip < 0 || l.RoundTrip > 1500*time.Millisecond:
		return fmt.Errorf("--rtt cannot be %v: it takes a time from 0 to 1.5s", l.RoundTrip)
	case l.Rate < 256e3 || l.Rate > 1e9:
		return fmt.Errorf("--rate cannot be %s: it takes a rate from 256kbit to 1gbit", human.Rate(float64(l.Rate)))
	case !(l.Loss >= 0 && l.Loss <= 0.2):
		return fmt.Errorf("--loss cannot be %.4g%%: it takes a share from 0%% to 20%%", 100*l.Loss)
	}
	return nil
}
