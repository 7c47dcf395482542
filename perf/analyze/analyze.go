// Package analyze answers "what would Refrain save on my traffic?" from captures,
// files or folders, by running two real ends on the input's own clock.
//
// Calls of Run share nothing, and a Report does not change once it is returned.
//
// # The two sides
//
// The tunnel has a store for each direction, and finds more within one than between the two. To give each frame its direction,
// analyze takes every packet to cross the tunnel: a sender and its receiver are then on opposite sides. The report says what
// told the sides apart:
//
//   - mac: MAC addresses that talk to each other: Ethernet.
//   - ip: IP addresses that talk to each other; ports, where a host talks to itself: Other link types, and Ethernet whose
//     addresses are zero or made up.
//   - inside: The addresses in --inside, and all others: --inside covers exactly one end of at least half of the unicast IP
//     bytes.
//   - none: One: everything goes the same way: Files, folders, and captures without addresses.
//
// Groups of stations that never talk to each other are lined up by the first of these that decides: --inside, a shared IP
// address, the direction that a cooked, pcapng or PPP capture records, a shared /24 or /64, and a shared /16 or /48. Failing
// those, servers are guessed to be on one side.
//
// Bridged sites share a subnet, so give --inside the hosts of one site: --inside 10.0.0.5,10.0.0.64/26. If it covers both ends
// or neither end of most of the traffic, it is set aside with a warning. Each of these gets a warning when it concerns 2% of
// the bytes:
//
//   - Run between stations on one side, as when three all talk to each other: Takes the lightest conversation to be the local
//     one, and still counts it: Capture where the tunnel would be.
//   - Belong to a group whose sides are a guess: Uses the guess: --inside.
//   - Went from the wrong side, as later packets showed: Moves the station from then on: --inside.
//   - Have no known side: Sends them from one site: Capture on Ethernet, or for less time.
//   - Have both ends or neither in --inside: Works their sides out: Name all of one site's hosts, and no others.
//
// A capture on a server cannot show which of its clients are local, so they all count as remote, without a warning. Filter the
// local ones out, as with tcpdump not net 10.0.0.64/26.
//
// # Limits
//
// A pipe is read once. Frames wait in batches of 16 MiB or 65,536 frames, and their sides follow from all that has been read by
// the end of the batch. At most 32,768 conversations are kept, each being one direction between two stations; beyond that the
// lighter half is forgotten. A copy is recognised among at least the last 32,768 packets. The worst capture tried, 32,000
// stations with new IPv6 addresses in every packet, needed 150 MiB for all this.
//
//   - Pauses are shortened to 2 s, and the first handshake is not counted.
//   - Senders in a capture cannot react, so mss-clamp and wan-rate=auto are ignored, and the hosts send no lost frame again.
//   - Frames that come within 80 µs are one batch, as from a NIC. --set wan-rate=RATE gives the link that rate: frames then
//     queue, and the capture waits while 128 do.
//   - The processor is taken to have time, so compress=auto is as strong as best. refrain bench codec --offer RATE shows what
//     yours keeps up with.
//   - --loss is repaired, as on a link with room to spare. --set repair=off shows a link without.
//   - --compare and train=on read the input several times, so they copy a pipe to a temporary file.
package analyze

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"time"

	"refrain/internal/human"
	"refrain/internal/packet"
	"refrain/perf/internal/capture"
)

// Options say what to analyze and how.
type Options struct {
	Inputs   []string // captures, files and folders; "-" is Stdin
	Stdin    io.Reader
	Settings []string // NAME=VALUE
	Paper    bool     // run the paper's simulator in place of Refrain
	Compare  bool     // also try other sizes of store-disk if that is set, or else of the store; or, with Paper, each technique

	RoundTrip time.Duration
	Loss      float64        // the share of datagrams lost each way
	MTU       int            // of the LAN; 1500 if zero
	Inside    []netip.Prefix // one site's addresses; unless they separate the sides, those are worked out from the input

	// Progress, if set, is told now and then how many bytes a pass has read, and of how many if that is known.
	Progress func(pass int, read, size int64)
}

// A model is what frames are played into.
type model interface {
	// send takes a frame from a site. It is tallied once its cost is known.
	send(site int, frame capture.Frame)
	// wireBytes returns all that has gone to the WAN so far.
	wireBytes() uint64
	// finish adds what only the model knows, and frees it.
	finish(*Report)
}

type analysis struct {
	Options
	source capture.Source
	passes int
}

// Run plays the inputs. If ctx ends, it returns the result so far.
func Run(ctx context.Context, o Options) (*Report, error) {
	a := &analysis{Options: o, source: capture.Source{Paths: o.Inputs, Stdin: o.Stdin, MTU: o.MTU}}
	if o.Progress != nil {
		a.source.Progress = func(read, size int64) { o.Progress(a.passes, read, size) }
	}
	defer a.source.Close()
	if err := errors.Join(o.check(), a.source.Check()); err != nil {
		return nil, err
	}
	if o.Compare {
		if err := a.source.Keep(); err != nil {
			return nil, err
		}
	}
	report, err := a.pass(ctx, o.Paper, o.Settings)
	if err != nil {
		return nil, err
	}
	switch {
	case !o.Compare:
	case o.Paper:
		report.Ladder, err = a.climb(ctx, report)
	case report.DiskSize > 0:
		report.DiskSizes, err = a.compareDisks(ctx, report)
	default:
		report.StoreSizes, err = a.compareSizes(ctx, report)
	}
	report.Advice = advise(report)
	return report, err
}

func (o *Options) check() error {
	switch {
	case o.RoundTrip < 0 || o.RoundTrip > 2*time.Second:
		return fmt.Errorf("--rtt cannot be %v: it takes a time from 0 to 2s", o.RoundTrip)
	case !(o.Loss >= 0 && o.Loss <= 0.5):
		return fmt.Errorf("--loss cannot be %.4g%%: it takes a share from 0%% to 50%%", 100*o.Loss)
	case o.MTU != 0 && (o.MTU < 576 || o.MTU > packet.MaxFrame-packet.EthernetSize):
		return fmt.Errorf("--mtu cannot be %d: it takes a size from 576 to %d", o.MTU, packet.MaxFrame-packet.EthernetSize)
	}
	return nil
}

// pass plays all of the input into a new model.
func (a *analysis) pass(ctx context.Context, paper bool, settings []string) (_ *Report, err error) {
	var m model
	tally := newTally()
	if paper {
		m, err = a.newPaperModel(ctx, settings, tally)
	} else {
		m, err = newTunnelModel(&a.Options, settings, tally)
	}
	if err != nil {
		return nil, err
	}
	start := time.Now()
	a.passes++
	sides := newSplitter(a.Inside, func(site int, frame capture.Frame) {
		m.send(site, frame)
		tally.timeline.add(frame, m.wireBytes())
	})
	survey := newSurvey(settings)
	totals, err := a.source.Play(ctx, func(frame capture.Frame) {
		survey.add(frame)
		sides.add(frame)
	})
	r := &Report{
		Inputs: a.Inputs, InputPackets: totals.Packets, InputBytes: totals.Bytes, Files: totals.Files, JoinedPackets: totals.Joined,
		DuplicatePackets: totals.Duplicates, Warnings: append([]string{}, totals.Warnings...),
	}
	sides.finish().report(r, len(a.Inside) > 0)
	m.finish(r)
	r.Cache = survey.report()
	tally.finish(r)
	if r.SidesBy == sidesByInside && len(r.ByDirection) == 1 {
		r.Warnings = append(r.Warnings, "All frames are "+r.ByDirection[0].Name+": check that --inside names one site's networks.")
	}
	r.WireSavedPercent, r.Seconds = human.Saved(r.FrameBytes, r.WireBytes), time.Since(start).Seconds()
	return r, err
}
