package main

import (
	"strings"

	"refrain/ctrl"
	"refrain/internal/human"
)

var whoseWords = map[string]string{"here": "this end", "peer": "the peer"}

var limitSentences = map[string]string{
	"wan-rate":     "the wan-rate of RATE that is set at WHOSE; if the link is faster, raise it or set it to auto",
	"hub-wan-rate": "the wan-rate of RATE that is set at WHOSE, a hub, for all its peers; if its uplink is faster, raise it",
	"link":         "the link, which is full at RATE",
	"loss":         "loss that is not repaired; the warning at the sending end says why",
	"round-trip":   "the round trip, which TCP waits for; set accelerate=on at both ends",
	"processor":    "the processor at WHOSE",
	"hosts":        "the hosts; the tunnel has room for more",
	"unknown":      "unknown, since the peer is too old to tell",
}

// limitLines says nothing of a direction that is idle.
func limitLines(l *ctrl.Limits) (lines []string) {
	add := func(direction string, limit ctrl.Limit) {
		if sentence := limitSentences[limit.Cause]; sentence != "" {
			words := strings.NewReplacer("RATE", human.Rate(float64(limit.BitsPerSecond)), "WHOSE", whoseWords[limit.Whose])
			lines = append(lines, direction+": "+words.Replace(sentence))
		}
	}
	if l != nil {
		add("sent", l.Sent)
		add("received", l.Received)
	}
	return lines
}

// limitCell is for a hub's table, in which "there" is the branch.
func limitCell(l *ctrl.Limits) string {
	var parts []string
	add := func(direction string, limit ctrl.Limit) {
		if limit.Cause != "idle" && limit.Cause != "unknown" {
			parts = append(parts, direction+" "+limit.Cause+map[string]string{"here": " here", "peer": " there"}[limit.Whose])
		}
	}
	if l != nil {
		add("out:", l.Sent)
		add("in:", l.Received)
	}
	if parts == nil {
		return "-"
	}
	return strings.Join(parts, ", ")
}
