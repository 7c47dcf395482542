package paper

import "refrain"

// choose returns where the payload's chunks start.
func (s *Simulator) choose(payload []byte) []int {
	s.chosen = s.chosen[:0]
	starts := len(payload) - s.chunkSize + 1
	switch {
	case s.selector == "winn" || s.train:
		s.winnow(s.fingerprints(payload), payload)
	case s.selector == "maxp":
		s.values = s.values[:0]
		for at := range starts {
			s.values = append(s.values, ^(uint32(payload[at])<<8 | uint32(payload[at+1])))
		}
		s.winnow(s.values, payload)
	case s.selector == "modp":
		for at, value := range s.fingerprints(payload) {
			if value%uint32(s.period) == 0 {
				s.keep(at)
			}
		}
	case s.selector == "samplebyte":
		for at := 0; at < starts; at++ {
			if s.markers[payload[at]] && s.keep(at) {
				at += s.period / 2
			}
		}
	default:
		for at := 0; at < starts; at += s.period {
			s.keep(at)
		}
	}
	return s.chosen
}

// keep chooses a chunk, unless it overlaps the last by more than the limit.
func (s *Simulator) keep(at int) bool {
	distance := 1
	switch s.overlap {
	case "none":
		distance = s.chunkSize
	case "half":
		distance = s.chunkSize / 2
	}
	if n := len(s.chosen); n > 0 && at-s.chosen[n-1] < distance {
		return false
	}
	s.chosen = append(s.chosen, at)
	return true
}

// fingerprints returns a value for each chunk, from the Rabin fingerprints of its first and last 32 bytes.
func (s *Simulator) fingerprints(payload []byte) []uint32 {
	prints := s.sampler.Fingerprints(payload)
	s.values = s.values[:0]
	for at, last := range prints[s.chunkSize-refrain.Window:] {
		s.values = append(s.values, uint32((uint64(prints[at])<<16|uint64(last))*0x9e3779b97f4a7c15>>32))
	}
	return s.values
}

// winnow takes the rightmost least value of each run of period values.
func (s *Simulator) winnow(values []uint32, payload []byte) {
	period, least := s.period, -1
	for end := min(period, len(values)) - 1; end < len(values); end++ {
		switch start := max(end-period+1, 0); {
		case least < start:
			least = start
			for at := start; at <= end; at++ {
				if values[at] <= values[least] {
					least = at
				}
			}
		case values[end] <= values[least]:
			least = end
		default:
			continue
		}
		if s.keep(least) && s.content == "bands" {
			period = bandPeriod(s.sampler.Census(payload[least:][:s.chunkSize]).Textiness())
		}
	}
}

// bandPeriod is the rule of the paper's section 5.5.
func bandPeriod(textiness float64) int {
	switch {
	case textiness < 0.2 || textiness >= 0.8:
		return 8
	case textiness < 0.3 || textiness >= 0.5:
		return 16
	}
	return 50
}
