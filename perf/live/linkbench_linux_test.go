package live

import (
	"encoding/binary"
	"flag"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"refrain/perf/internal/line"
	"refrain/perf/internal/testbed"
)

var linkRuns = flag.Int("runs", 5, "how often BenchmarkLinks loads each link, and BenchmarkRouted its own")

// A passage is one way across a link: a lab, and the far site's address in its tunnel.
type passage struct {
	lab
	link    line.Link
	address string
}

// An outcome is what a download and a call beside it have had.
type outcome struct {
	goodput   float64 // Mbit/s
	afterStep float64 // the same in the fourth and fifth second after a step of the delay, at worst
	rise      float64 // of the call's median round trip, in milliseconds
	highest   float64 // its 99th percentile
}

func plainPassage(t testing.TB, link line.Link, congestionControl string) passage {
	link.Begun = new(atomic.Bool)
	l := newLab(t, testbed.Options{Line: &link.Line, Plain: true})
	return passage{l, link, l.overVXLAN(congestionControl)}
}

func tunnelPassage(t testing.TB, link line.Link, arguments ...string) passage {
	link.Begun = new(atomic.Bool)
	return passage{overLine(t, link.Line, arguments...), link, testbed.SiteAddress[1]}
}

// call returns round trips in milliseconds, sorted, and without what the steps have added.
func (p passage) call(lasts time.Duration) (trips []float64) {
	const size = 160
	var server net.PacketConn
	var client net.Conn
	p.must(p.Sites[1].Do(func() (err error) {
		server, err = net.ListenPacket("udp", p.address+":0")
		return err
	}))
	defer server.Close()
	p.must(p.Sites[0].Do(func() (err error) {
		client, err = net.Dial("udp", server.LocalAddr().String())
		return err
	}))
	defer client.Close()
	go func() {
		for buffer := make([]byte, size); ; {
			_, from, err := server.ReadFrom(buffer)
			if err != nil {
				return
			}
			_, _ = server.WriteTo(buffer, from) // counts as lost
		}
	}()
	start := time.Now()
	go func() {
		gap := max(20*time.Millisecond, 50*8*size*time.Second/time.Duration(p.link.Rate))
		for at := time.Duration(0); at < lasts; at += gap {
			time.Sleep(at - time.Since(start))
			_, _ = client.Write(binary.BigEndian.AppendUint64(noise(uint64(at), size-8), uint64(time.Since(start)))) // counts as lost
		}
	}()
	p.must(client.SetReadDeadline(start.Add(lasts)))
	for buffer := make([]byte, size); ; {
		if _, err := client.Read(buffer); err != nil {
			slices.Sort(trips)
			return trips
		}
		sent := time.Duration(binary.BigEndian.Uint64(buffer[size-8:]))
		trip := time.Since(start) - sent
		if p.link.Begun.Load() {
			trip -= 2 * (p.link.DelayAt(sent) - p.link.Delay)
		}
		trips = append(trips, 1e3*trip.Seconds())
	}
}

func (p passage) measure() (o outcome) {
	p.await("the far site answers", func() bool { return len(p.call(time.Second/2+4*p.link.Delay)) > 0 })
	idle := median(p.call(time.Second + 6*p.link.Delay))
	near, far, err := p.Dial(0, p.address)
	p.must(err)
	if p.link.BusyBack {
		near, far, err := p.Dial(0, p.address)
		p.must(err)
		p.load(far, near)
	}
	p.link.Begun.Store(true)
	arrived, start := p.load(near, far), time.Now()
	var stepped []float64
	var watcher sync.WaitGroup
	watcher.Go(func() {
		for _, step := range p.link.Steps {
			if step.Delay != p.link.DelayAt(step.At-1) {
				time.Sleep(step.At + 3*time.Second - time.Since(start))
				before := arrived.Load()
				time.Sleep(2 * time.Second)
				stepped = append(stepped, 8e-6*float64(arrived.Load()-before)/2)
			}
		}
	})
	trips := p.call(p.link.For)
	o.goodput = 8e-6 * float64(arrived.Load()) / time.Since(start).Seconds()
	o.rise, o.highest = median(trips)-idle, trips[len(trips)*99/100]
	watcher.Wait()
	if len(stepped) > 0 {
		o.afterStep = slices.Min(stepped)
	}
	return o
}

// A scope is a part of a benchmark whose labs are closed when it ends.
type scope struct {
	testing.TB
	cleanups []func()
}

func (s *scope) Cleanup(f func()) { s.cleanups = append(s.cleanups, f) }

func (s *scope) close() {
	for _, f := range slices.Backward(s.cleanups) {
		f()
	}
}

// crossAtOnce gives each way across a link a line of its own.
func crossAtOnce(b *testing.B, link line.Link) (outcomes [4]outcome) {
	s := &scope{TB: b}
	defer s.close()
	var running sync.WaitGroup
	for i, p := range []passage{plainPassage(s, link, "cubic"), plainPassage(s, link, "bbr"), tunnelPassage(s, link), tunnelPassage(s, link, "--set", "accelerate=on")} {
		running.Go(func() { outcomes[i] = p.measure() })
	}
	running.Wait()
	return outcomes
}

// BenchmarkLinks sends noise, with a call beside it, through VXLAN with cubic and with BBR, and through a tunnel
// with no settings and with acceleration. It reports medians, and the tunnel's worst runs.
func BenchmarkLinks(b *testing.B) {
	links, err := line.Links()
	if err != nil {
		b.Fatal(err)
	}
	for _, link := range links {
		b.Run(link.Name, func(b *testing.B) {
			figures := map[string][]float64{}
			for range *linkRuns {
				outcomes := crossAtOnce(b, link)
				for i, name := range []string{"cubic", "bbr", "refrain", "accelerated"} {
					o := outcomes[i]
					for unit, value := range map[string]float64{"Mbit/s": o.goodput, "after-step": o.afterStep, "ms-rise": o.rise, "ms-p99": o.highest} {
						figures[name+"-"+unit] = append(figures[name+"-"+unit], value)
					}
				}
			}
			for unit, values := range figures {
				if strings.HasSuffix(unit, "after-step") && slices.Max(values) == 0 {
					continue
				}
				b.ReportMetric(median(values), unit)
				switch {
				case unit[0] != 'r' && unit[0] != 'a':
				case strings.Contains(unit, "-ms-"):
					b.ReportMetric(slices.Max(values), unit+"-worst")
				default:
					b.ReportMetric(slices.Min(values), unit+"-worst")
				}
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}

// BenchmarkRateSteps has the round trip step up and down on a lossy link whose rate is set.
func BenchmarkRateSteps(b *testing.B) {
	links, err := line.Links()
	if err != nil {
		b.Fatal(err)
	}
	link := links[slices.IndexFunc(links, func(l line.Link) bool { return l.Name == "trip-steps-lossy" })]
	var running sync.WaitGroup
	var outcomes [2]outcome
	for i, on := range []string{"off", "on"} {
		p := tunnelPassage(b, link, accelerating(link.Line, on)...)
		running.Go(func() { outcomes[i] = p.measure() })
	}
	running.Wait()
	b.ReportMetric(outcomes[0].afterStep, "after-step")
	b.ReportMetric(outcomes[1].afterStep, "accelerated-after-step")
	b.ReportMetric(0, "ns/op")
}
