// Package bench measures speed: of the pipeline in memory, of two live ends on
// veth, and of a link between two hosts. Run one measurement at a time.
package bench

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"refrain/dataplane"
	"refrain/perf/internal/capture"
)

// A Speed is what the pipeline did with one kind of traffic. Rates are of LAN frames, for each worker.
type Speed struct {
	Name        string `json:"name"`
	Frames      uint64 `json:"frames"`
	FrameBytes  uint64 `json:"frame_bytes"`
	RecordBytes uint64 `json:"record_bytes"`
	// These are zero unless frames are offered at a rate. The dropped ones are not in Frames.
	DroppedFrames  uint64 `json:"dropped_frames"`
	LongestBacklog int    `json:"longest_backlog_frames"`
	ShedBytes      uint64 `json:"shed_bytes"` // of the frames that got less effort

	EncodeGbps float64 `json:"encode_gbps"`  // from classifying to sealing
	DecodeGbps float64 `json:"decode_gbps"`  // from opening to verifying
	AESGCMGbps float64 `json:"aes_gcm_gbps"` // sealing the same frames, and nothing else
	EncodeMpps float64 `json:"encode_mpps"`
	DecodeMpps float64 `json:"decode_mpps"`
	// SealSeconds is the time to seal one datagram of 1440 bytes, as measured between rounds.
	SealSeconds float64 `json:"seal_seconds"`

	encode, decode, aes, seal time.Duration
	seals                     int
	offeredFor                time.Duration
}

// A CodecReport is the total, and each kind of traffic.
type CodecReport struct {
	Speed
	Kernel    string   `json:"cpu_kernel"`
	Workers   int      `json:"workers"`
	Workloads []Speed  `json:"workloads"`
	Warnings  []string `json:"warnings"`
}

// Codec plays a capture once into empty stores or, if path is empty, traffic that it makes up.
// Every frame is compared with the original, outside the timed part.
func Codec(ctx context.Context, s dataplane.Settings, path string, stdin io.Reader) (*CodecReport, error) {
	return CodecAt(ctx, s, path, stdin, 0)
}

// CodecAt is Codec for frames that arrive at rate bits a second, Ethernet's framing included, into a
// ring of 2048 for each worker. A worker's clock advances by its measured time, and it sheds work if
// s.Autotune is set. At a rate of zero, frames come as fast as they are taken at full effort.
func CodecAt(ctx context.Context, s dataplane.Settings, path string, stdin io.Reader, rate int) (*CodecReport, error) {
	s.WANRate = 0 // a queue would hold frames back, and reorder flows
	return codec(ctx, s, path, stdin, pace{rate: float64(rate)})
}

func codec(ctx context.Context, s dataplane.Settings, path string, stdin io.Reader, p pace) (*CodecReport, error) {
	report := &CodecReport{Speed: Speed{Name: "all"}, Workers: max(s.Workers, 1), Warnings: []string{}}
	loads := madeUp(ctx)
	if path != "" {
		source := capture.Source{Paths: []string{path}, Stdin: stdin}
		if err := source.Check(); err != nil {
			return nil, err
		}
		s.MACLearning = false // a capture shows the stations of both sites on one port
		loads = []workload{{path, func(emit func([]byte)) error {
			totals, err := source.Play(ctx, func(f capture.Frame) { emit(f.Data) })
			report.Warnings = append(report.Warnings, totals.Warnings...)
			return err
		}}}
	}
	r, err := newRig(s, p.rate > 0)
	if err != nil {
		return nil, err
	}
	defer r.close()
	report.Kernel = string(r.ends[0].Stats().Kernel)
	for _, load := range loads {
		speed, err := r.measure(load, p)
		if err = errors.Join(err, ctx.Err()); err != nil {
			return nil, err
		}
		report.add(speed)
		report.Workloads = append(report.Workloads, speed.rated(report.Workers))
	}
	report.Speed = report.rated(report.Workers)
	return report, nil
}

func (r *rig) measure(load workload, p pace) (Speed, error) {
	block, _ := aes.NewCipher(make([]byte, 32)) // the sizes are right
	gcm, _ := cipher.NewGCM(block)
	nonce, datagram := make([]byte, gcm.NonceSize()), make([]byte, 1440)
	s, before := Speed{Name: load.name}, r.ends[0].Stats().Encoder
	round := func() {
		if p.rate > 0 {
			r.together(func(q *rigQueue) { q.serve(r.now) })
		} else {
			r.together((*rigQueue).fill)
			s.encode += r.step(0)
		}
		s.decode += r.step(1)
		sealing := r.together(func(q *rigQueue) {
			for _, frame := range q.offered {
				gcm.Seal(q.sealed[:0], nonce, frame, nil)
			}
		})
		s.aes += sealing
		p.follow(len(r.queues[0].copies), sealing)
		start := time.Now()
		for range 8 {
			gcm.Seal(r.queues[0].sealed[:0], nonce, datagram, nil)
		}
		s.seal, s.seals = s.seal+time.Since(start), s.seals+8
		r.together((*rigQueue).check)
		r.supervise()
	}
	began := r.now
	p.clock = float64(began)
	for _, q := range r.queues {
		q.arrivals = arrivals{clock: r.now}
	}
	err := load.play(func(frame []byte) {
		for piece := range slices.Chunk(frame, longestFrame) {
			if p.rate == 0 && r.offer(piece) || p.rate > 0 && r.offerAt(piece, &p) {
				round()
			}
		}
	})
	round()
	s.offeredFor = r.now - began
	for slices.ContainsFunc(r.queues, func(q *rigQueue) bool { return q.in.waiting > 0 }) {
		r.now += timeSlice
		round()
	}
	r.now += time.Second // the longest flush-delay
	round()
	after := r.ends[0].Stats().Encoder
	s.Frames, s.FrameBytes = after.Total().Frames-before.Total().Frames, after.Total().Bytes-before.Total().Bytes
	s.RecordBytes = after.RecordBytes - before.RecordBytes
	s.ShedBytes = after.ShedBytes - before.ShedBytes
	for _, q := range r.queues {
		s.encode += q.worked / time.Duration(len(r.queues))
		s.DroppedFrames += q.dropped
		s.LongestBacklog = max(s.LongestBacklog, q.longest)
		if wrong, missing := q.checker.Wrong, q.checker.Missing(); err == nil && wrong+missing > 0 {
			err = fmt.Errorf("%d frames arrived altered and %d not at all: please report this fault, with the input", wrong, missing)
		}
	}
	return s, err
}

func (s *Speed) add(o Speed) {
	s.DroppedFrames += o.DroppedFrames
	s.ShedBytes += o.ShedBytes
	s.LongestBacklog = max(s.LongestBacklog, o.LongestBacklog)
	s.Frames += o.Frames
	s.FrameBytes += o.FrameBytes
	s.RecordBytes += o.RecordBytes
	s.encode += o.encode
	s.decode += o.decode
	s.aes += o.aes
	s.seal += o.seal
	s.seals += o.seals
}

func (s Speed) rated(workers int) Speed {
	perNanosecond := func(n uint64, took time.Duration) float64 {
		return float64(n) / float64(max(took, 1)) / float64(workers)
	}
	s.EncodeGbps, s.EncodeMpps = perNanosecond(8*s.FrameBytes, s.encode), perNanosecond(1000*s.Frames, s.encode)
	s.DecodeGbps, s.DecodeMpps = perNanosecond(8*s.FrameBytes, s.decode), perNanosecond(1000*s.Frames, s.decode)
	s.AESGCMGbps, s.SealSeconds = perNanosecond(8*s.FrameBytes, s.aes), s.seal.Seconds()/float64(s.seals)
	return s
}
