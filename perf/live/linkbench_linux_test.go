package live

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"refrain/perf/internal/line"
	"refrain/perf/internal/testbed"
)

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

// routedPassage has two WireGuard files, and nothing that runs them yet.
func routedPassage(t testing.TB, link line.Link) passage {
	link.Begun = new(atomic.Bool)
	return passage{newLab(t, testbed.Options{Line: &link.Line, Routed: true}), link, testbed.SiteAddress[1]}
}

func wireguardPassage(t testing.TB, link line.Link) passage {
	p := routedPassage(t, link)
	p.wgQuick("up")
	t.Cleanup(func() { p.wgQuick("down") })
	return p
}

func tunnelPassage(t testing.TB, link line.Link, arguments ...string) passage {
	p := routedPassage(t, link)
	p.must(p.Connect(t.Context(), arguments...))
	return p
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
func crossAtOnce(b *testing.B, link line.Link) map[string]*outcome {
	s := &scope{TB: b}
	defer s.close()
	passages := map[string]passage{
		"cubic":       plainPassage(s, link, "cubic"),
		"bbr":         plainPassage(s, link, "bbr"),
		"refrain":     tunnelPassage(s, link),
		"accelerated": tunnelPassage(s, link, "--set", "accelerate=on"),
	}
	if *wireguardGo != "" {
		passages["wireguard"] = wireguardPassage(s, link)
	}
	outcomes := map[string]*outcome{}
	var running sync.WaitGroup
	for name, p := range passages {
		o := new(outcome)
		outcomes[name] = o
		running.Go(func() { *o = p.measure() })
	}
	running.Wait()
	return outcomes
}

// swingingLink has another rate from 0.5 to 16 Mbit/s in each tenth of a second, as a radio on the move has.
func swingingLink() line.Link {
	const delay, each, mean = 20 * time.Millisecond, 100 * time.Millisecond, 4.5e6
	link := line.Link{Name: "rate-swings", Line: line.Line{Rate: mean, Delay: delay, Buffer: mean / 8 / 4}, For: 20 * time.Second}
	random := rand.New(rand.NewPCG(1, 1))
	for at := time.Duration(0); at < link.For; at += each {
		link.Steps = append(link.Steps, line.Step{At: at, Rate: int(0.5e6 * math.Pow(32, random.Float64())), Delay: delay})
	}
	return link
}

// BenchmarkLinks sends noise, with a call beside it, through VXLAN with cubic and with BBR, and through a routed tunnel
// with no settings and with acceleration. With -wireguard, that runs the same files too. Give -count for several runs.
func BenchmarkLinks(b *testing.B) {
	links, err := line.Links()
	if err != nil {
		b.Fatal(err)
	}
	for _, link := range append(links, swingingLink()) {
		b.Run(link.Name, func(b *testing.B) {
			for name, o := range crossAtOnce(b, link) {
				b.ReportMetric(o.goodput, name+"-Mbit/s")
				b.ReportMetric(o.rise, name+"-ms-rise")
				b.ReportMetric(o.highest, name+"-ms-p99")
				if o.afterStep > 0 {
					b.ReportMetric(o.afterStep, name+"-after-step")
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
