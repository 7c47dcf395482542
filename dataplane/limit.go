package dataplane

import (
	"slices"

	"refrain/internal/peer"
)

// A Limit is what binds one direction of a tunnel now.
type Limit struct {
	Cause string
	Whose string // "here" or "peer", for a set rate or a processor
	Rate  int    // in bits a second, for a set rate or the link
}

// The causes that a program may want to act on. LimitCauses has all.
const (
	LimitRate      = "wan-rate"
	LimitHubRate   = "hub-wan-rate" // which its peers share
	LimitLink      = "link"
	LimitRoundTrip = "round-trip"
)

var limitCauses = [...]string{
	peer.Idle: "idle", peer.SetRate: LimitRate, peer.SetUplink: LimitHubRate, peer.LinkRate: LimitLink, peer.Loss: "loss", peer.RoundTrip: LimitRoundTrip,
	peer.SenderLoad: "processor", peer.ReceiverLoad: "processor", peer.Hosts: "hosts", peer.Unknown: "unknown",
}

// LimitCauses returns every value of Limit.Cause.
func LimitCauses() []string { return slices.Compact(slices.Clone(limitCauses[:])) }

func limitsOf(of [2]peer.Limit) (limits [2]Limit) {
	ends := [2]string{"here", "peer"}
	for sender, l := range of {
		limits[sender] = Limit{Cause: limitCauses[l.Cause], Rate: l.Rate}
		switch l.Cause {
		case peer.SetRate, peer.SetUplink, peer.SenderLoad:
			limits[sender].Whose = ends[sender]
		case peer.ReceiverLoad:
			limits[sender].Whose = ends[1-sender]
		}
	}
	return limits
}
