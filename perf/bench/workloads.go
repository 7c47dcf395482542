package bench

import (
	"context"
	"math/rand/v2"

	"refrain/perf/internal/traffic"
)

type workload struct {
	name string
	play func(emit func(frame []byte)) error
}

// madeUp returns traffic that needs no capture. The second repeats the first on new connections.
func madeUp(ctx context.Context) []workload {
	const bulkFrames, smallFrames, minimal = 150_000, 2_000_000, 60
	bulk := func(firstFlow int) func(func([]byte)) error {
		return generate(ctx, firstFlow, 32, bulkFrames, 0, 1514)
	}
	// The simple IMIX: packets of 40, 576 and 1500 bytes in the ratio 7:4:1.
	imix := []int{minimal, 590, minimal, minimal, 590, minimal, 1514, minimal, 590, minimal, minimal, 590}
	return []workload{
		{"new", bulk(0)}, {"repeated", bulk(32)},
		{"imix", generate(ctx, 100, 1000, 4*bulkFrames, 1, imix...)},
		{"minimal", generate(ctx, 2000, 1000, smallFrames, 2, minimal)},
	}
}

// generate takes the flows in turn. Frames carry random bytes: over TCP if they are long, otherwise over UDP.
func generate(ctx context.Context, firstFlow, flowCount, frames int, seed byte, sizes ...int) func(func([]byte)) error {
	return func(emit func([]byte)) error {
		random, flows := rand.NewChaCha8([32]byte{seed}), make([]traffic.Flow, flowCount)
		frame, payload := make([]byte, 0, longestFrame), make([]byte, longestFrame)
		for i := 0; i < frames && (i%1024 != 0 || ctx.Err() == nil); i++ {
			flow, size := &flows[i%flowCount], sizes[i%len(sizes)]
			flow.Number = firstFlow + i%flowCount
			if size > traffic.HeaderSize {
				_, _ = random.Read(payload[:size-traffic.HeaderSize])
				emit(flow.Segment(frame, payload[:size-traffic.HeaderSize]))
			} else {
				_, _ = random.Read(payload[:size-traffic.UDPHeaderSize])
				emit(flow.Datagram(frame, payload[:size-traffic.UDPHeaderSize]))
			}
		}
		return ctx.Err()
	}
}
