package sim

import (
	"cmp"
	"encoding/binary"
	"math"
	"math/rand/v2"
	"time"

	"refrain/perf/internal/traffic"
)

// A download is both hosts of a bulk flow, whose window moves as Linux's cubic does. It resends nothing: each segment that arrives counts.
type download struct {
	data, acks traffic.Flow
	send       func(way int, frame []byte) // the segments go out by way 0
	random     *rand.ChaCha8

	fixed             float64
	window, threshold float64 // in segments
	peak              float64
	reno              float64
	cutAt, ackedAt    time.Duration
	next, acked, lost uint32
	recoverAt         uint32
	leastTrip, trip   time.Duration
	roundEnd          uint32
	roundLeast        time.Duration
	roundSamples      int

	highest, arrived, told uint32
	echo, tellBy           time.Duration
}

func newDownload(number int, send func(way int, frame []byte)) *download {
	return &download{
		data: traffic.Flow{Number: number}, acks: traffic.Flow{Number: number}, send: send, random: rand.NewChaCha8([32]byte{byte(number)}),
		window: 10, threshold: math.Inf(1), leastTrip: time.Hour, roundLeast: time.Hour,
	}
}

// hasten gives it a window that is fixed and large, so that how soon its slow start has ended does not count.
func (d *download) hasten(window float64) { d.fixed = window }

func (d *download) transmit(now time.Duration) {
	if d.next == d.acked {
		d.ackedAt = now
	} else if now-d.ackedAt > 3*max(d.trip, time.Second) { // Linux times out sooner, but undoes that if it was in vain
		d.cut(now)
		d.window, d.acked = 1, d.next
		d.trip *= 2
	}
	d.window = cmp.Or(d.fixed, d.window)
	var payload [traffic.MSS]byte
	for float64(d.next-d.acked) < d.window {
		d.next++
		_, _ = d.random.Read(payload[:])
		binary.BigEndian.PutUint32(payload[:], d.next)
		binary.BigEndian.PutUint64(payload[4:], uint64(now))
		d.send(0, d.data.Segment(nil, payload[:]))
	}
	if d.arrived > d.told && now >= d.tellBy {
		d.acknowledge()
	}
}

func (d *download) take(now time.Duration, way int, payload []byte) {
	be := binary.BigEndian
	if way == 1 {
		d.learn(now, be.Uint32(payload), be.Uint32(payload[12:]), now-time.Duration(be.Uint64(payload[4:])))
		d.transmit(now)
		return
	}
	d.highest, d.echo = max(d.highest, be.Uint32(payload)), time.Duration(be.Uint64(payload[4:]))
	d.arrived++
	d.tellBy = now + 2*time.Millisecond
	if d.arrived-d.told >= 2 {
		d.acknowledge()
	}
}

func (d *download) acknowledge() {
	be := binary.BigEndian
	d.told = d.arrived
	d.send(1, d.acks.Segment(nil, be.AppendUint32(be.AppendUint64(be.AppendUint32(nil, d.highest), uint64(d.echo)), d.arrived)))
}

func (d *download) learn(now time.Duration, highest, arrived uint32, trip time.Duration) {
	const scale, beta = 0.4, 0.7
	d.ackedAt, d.trip = now, trip
	d.leastTrip = min(d.leastTrip, trip)
	fresh := float64(max(highest, d.acked) - d.acked)
	d.acked = max(highest, d.acked)
	if lost := highest - arrived; lost > d.lost {
		d.lost = lost
		if highest > d.recoverAt {
			d.cut(now)
		}
	}
	switch {
	case d.window < d.threshold:
		d.window += fresh
		d.watchDelay(now, trip)
	case highest > d.recoverAt:
		since := (now - d.cutAt + d.leastTrip).Seconds() - math.Cbrt(max(d.peak-d.threshold, 0)/scale)
		d.reno += 3 * (1 - beta) / (1 + beta) * fresh / d.window
		goal := max(d.peak+scale*since*since*since, d.reno)
		d.window += min(max(goal-d.window, 0)/d.window, 0.5) * fresh
	}
}

// watchDelay is HyStart.
func (d *download) watchDelay(now, trip time.Duration) {
	if d.acked > d.roundEnd {
		d.roundEnd = d.next
		d.roundLeast, d.roundSamples = time.Hour, 0
	}
	d.roundLeast = min(d.roundLeast, trip)
	d.roundSamples++
	if d.window >= 16 && d.roundSamples >= 8 && d.roundLeast > d.leastTrip+min(max(d.leastTrip/8, 4*time.Millisecond), 16*time.Millisecond) {
		d.threshold, d.peak = d.window, d.window
		d.reno, d.cutAt = d.window, now
	}
}

func (d *download) cut(now time.Duration) {
	if d.window < d.peak {
		d.peak = d.window * 0.85
	} else {
		d.peak = d.window
	}
	d.window = max(0.7*d.window, 2)
	d.threshold, d.reno = d.window, d.window
	d.cutAt, d.recoverAt = now, d.next
}
