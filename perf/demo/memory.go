package demo

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"refrain/dataplane"
	"refrain/perf/internal/pair"
	"refrain/perf/internal/traffic"
)

type memory struct {
	*pair.Pair
	flows int
}

func inMemory() (stage, string, error) {
	p := pair.New(dataplane.DefaultSettings(), 1)
	if err := p.Connect(); err != nil {
		p.Close()
		return nil, "", err
	}
	return &memory{Pair: p}, fmt.Sprintf("Two ends on in-memory ports, with %s fingerprints.", p.Sites[0].Stats().Kernel), nil
}

func (m *memory) carry(ctx context.Context, files [][]byte, into io.Writer) (_ pass, err error) {
	m.Sites[1].Receive = func(frame []byte) {
		_, refused := into.Write(frame[traffic.HeaderSize:])
		err = cmp.Or(err, refused)
	}
	m.flows++
	flow, stream := traffic.Flow{Number: m.flows}, bytes.Join(files, nil)
	before, start := m.Sites[0].Stats(), time.Now()
	var frame []byte
	for payload := range slices.Chunk(stream, traffic.MSS) {
		if ctx.Err() != nil {
			return pass{}, ctx.Err()
		}
		frame = flow.Segment(frame[:0], payload)
		m.Send(0, frame)
		m.RunUntil(m.Now + 2*time.Microsecond)
	}
	m.RunUntil(m.Now + 50*time.Millisecond)
	after := m.Sites[0].Stats()
	return pass{after.LANIn.Bytes - before.LANIn.Bytes, after.WANOut.Bytes - before.WANOut.Bytes, time.Since(start)}, err
}

func (m *memory) close() { m.Close() }
