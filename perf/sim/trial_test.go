package sim

import (
	"encoding/binary"
	"flag"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"refrain/dataplane"
	"refrain/internal/packet"
	"refrain/perf/internal/line"
	"refrain/perf/internal/pair"
	"refrain/perf/internal/traffic"
)

const ms = time.Millisecond

var tracesRate = flag.Duration("rates", 0, "print the pace and the pings of each trial so often")

// A trial is downloads and a ping across a line, through a tunnel or through what stands for VXLAN.
type trial struct {
	*pair.Pair
	ways  [2]*line.Way
	seed  uint64
	plain bool
	begun atomic.Bool

	downloads []*download
	fromSite  []int // of each
	outside   [2][]delayed
	pinger    traffic.Flow
	pings     []time.Duration
	wanBytes  int
}

func plainTrial(t testing.TB, l line.Line, seed uint64) *trial {
	r := newTrial(t, l, seed)
	r.plain = true
	return r
}

func newTrial(t testing.TB, l line.Line, seed uint64, settings ...string) *trial {
	r := &trial{seed: seed, pinger: traffic.Flow{Number: 100}}
	l.Begun = &r.begun
	r.ways = [2]*line.Way{l.Way(0, seed), l.Way(1, seed)}
	values := dataplane.DefaultSettings()
	values.StoreSize = 4 << 20
	if err := values.Assign(settings...); err != nil {
		t.Fatal(err)
	}
	r.Pair = pair.New(values, seed)
	t.Cleanup(r.Close)
	r.Carry = func(from int, frame []byte) {
		r.wanBytes += len(frame)
		if at, ok := r.ways[from].Carry(r.Now, frame); ok {
			r.Deliver(1-from, at-r.Now, frame)
		}
	}
	for i := range r.Sites {
		r.Sites[i].Receive = func(frame []byte) { r.outside[1-i] = r.insert(1-i, r.Now, frame) }
	}
	return r
}

func (r *trial) insert(from int, at time.Duration, frame []byte) []delayed {
	place, _ := slices.BinarySearchFunc(r.outside[from], at+1, func(d delayed, at time.Duration) int { return int(d.at - at) })
	return slices.Insert(r.outside[from], place, delayed{at, slices.Clone(frame)})
}

// connect also waits until the path is known.
func (r *trial) connect(t testing.TB) *trial {
	if !r.plain {
		if err := r.Connect(); err != nil {
			t.Fatal(err)
		}
	}
	r.run(3*time.Second + 2*r.ways[0].Delay)
	return r
}

func (r *trial) send(from int, frame []byte, tunnelled bool) {
	const vxlan = 50
	if tunnelled {
		r.Send(from, frame)
	} else if at, ok := r.ways[from].Carry(r.Now, make([]byte, len(frame)+vxlan)); ok {
		r.outside[from] = r.insert(from, at, frame)
	}
}

// download starts one from a site, in the tunnel or beside it.
func (r *trial) download(from int, beside bool) *download {
	d := newDownload(len(r.downloads), func(way int, frame []byte) { r.send(from^way, frame, !r.plain && !beside) })
	r.downloads, r.fromSite = append(r.downloads, d), append(r.fromSite, from)
	r.begun.Store(true)
	return d
}

func (r *trial) land(from int, frame []byte) {
	f := packet.Describe(frame)
	_, port := f.Ports(frame)
	switch number := int(port) - 1024; {
	case f.Protocol == packet.TCP:
		r.downloads[number].take(r.Now, from^r.fromSite[number], frame[traffic.HeaderSize:])
	case from == 0:
		r.send(1, frame, !r.plain)
	default:
		r.pings = append(r.pings, r.Now-time.Duration(binary.BigEndian.Uint64(frame[traffic.UDPHeaderSize:])))
	}
}

// run returns the goodput of each download in Mbit/s, and the pings' round trips in order of size.
func (r *trial) run(d time.Duration) (goodput []float64, pings []time.Duration) {
	const tick = ms / 4
	every := max(20*ms, time.Duration(20*8*150*float64(time.Second)/float64(r.ways[0].Rate))/ms*ms)
	for _, download := range r.downloads {
		goodput = append(goodput, float64(download.arrived))
	}
	r.pings = nil
	r.RunUntil((r.Now + tick - 1) / tick * tick)
	for end := r.Now + d; r.Now < end; r.RunUntil(r.Now + tick) {
		for from := range r.outside {
			for len(r.outside[from]) > 0 && r.outside[from][0].at <= r.Now {
				frame := r.outside[from][0].frame
				r.outside[from] = r.outside[from][1:]
				r.land(from, frame)
			}
		}
		for _, download := range r.downloads {
			download.transmit(r.Now)
		}
		if r.Now%every == 0 {
			r.send(0, r.pinger.Datagram(nil, append(binary.BigEndian.AppendUint64(nil, uint64(r.Now)), noise[r.Now/ms%1000:][:56]...)), !r.plain)
		}
		if *tracesRate > 0 && !r.plain && r.Now%*tracesRate == 0 && len(r.pings) > 0 && len(r.downloads) > 0 {
			s := r.Sites[0].Stats()
			fmt.Printf("%7.3f pace %7.2f, queued %4d, window %4.0f, ping %v, dropped %d, lost %d\n", r.Now.Seconds(), 1e-6*float64(s.Rate), s.Queued, r.downloads[0].window, r.pings[len(r.pings)-1], s.Drops[dataplane.QueueDelay], s.Drops[dataplane.WANLoss])
		}
	}
	for i, download := range r.downloads {
		goodput[i] = (float64(download.arrived) - goodput[i]) * traffic.MSS * 8e-6 / d.Seconds()
	}
	slices.Sort(r.pings)
	return goodput, r.pings
}

func quantile(sorted []time.Duration, q float64) time.Duration {
	return sorted[int(q*float64(len(sorted)))].Round(ms / 10)
}
