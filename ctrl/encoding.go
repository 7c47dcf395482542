package ctrl

import (
	"refrain/dataplane"
	"refrain/shim"
)

var coderNames = [len(shim.Counters{}.ByCoder)]string{"fast", "zstd", "stream"}

func encodingStatus(now, recent *dataplane.Stats) *Encoding {
	c := &now.Encoder
	e := &Encoding{
		Protocol: now.Protocol, Coder: "none", PackedBytes: map[string]uint64{},
		Trains: c.Trains, TrainFrames: c.TrainFrames, Blocks: c.Blocks, Passed: c.Passed,
	}
	var most uint64
	for coder, name := range coderNames {
		e.PackedBytes[name] = c.ByCoder[coder]
		if lately := c.ByCoder[coder] - recent.Encoder.ByCoder[coder]; lately > most {
			e.Coder, most = name, lately
		}
	}
	return e
}

func writeEncodingMetrics(metric func(name, help string) family, s *dataplane.Stats) {
	c := &s.Encoder
	metric("peer_protocol", "Version of the protocol that both ends speak; 0 until they have met.").set(float64(s.Protocol))
	metric("trains_total", "Runs of one flow's segments that were coded as one.").count(c.Trains)
	metric("train_frames_total", "Frames in the runs that were coded as one.").count(c.TrainFrames)
	metric("blocks_total", "Blocks, in which frames are compressed together.").count(c.Blocks)
	metric("passed_frames_total", "Short frames that have overtaken a long record.").count(c.Passed)
	packed := metric("packed_bytes_total", "Bytes that were compressed, by coder: fast, zstd, or stream for zstd with a history.")
	for coder, name := range coderNames {
		packed.with("coder", name).count(c.ByCoder[coder])
	}
}
