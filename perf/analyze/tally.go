package analyze

import (
	"cmp"
	"fmt"
	"slices"

	"refrain"
	"refrain/internal/human"
	"refrain/internal/packet"
)

const shownPorts = 8

var (
	sizeLimits = [...]int{128, 256, 512, 1024, 1280}
	// These are the paper's bands.
	textinessLimits = [...]float64{0.2, 0.3, 0.5, 0.8}
)

// A tally sorts frames by what might explain their savings. Its size is fixed.
type tally struct {
	all         sum
	bySite      [2]sum
	byPort      [2][1 << 16]sum // TCP, UDP
	portless    [2]sum          // not IP, IP
	bySize      [len(sizeLimits) + 1]sum
	byTextiness [len(textinessLimits) + 2]sum // the last is for frames without payload
	opaque      uint64

	sampler  *refrain.Sampler
	layout   packet.Layout
	chunks   chunks
	timeline timeline
}

type sum struct{ Frames, FrameBytes, RecordBytes uint64 }

func (s *sum) add(o sum) {
	s.Frames += o.Frames
	s.FrameBytes += o.FrameBytes
	s.RecordBytes += o.RecordBytes
}

func newTally() *tally { return &tally{sampler: refrain.NewSampler("", 0)} }

// band returns how many of the limits the value has reached.
func band[T cmp.Ordered](limits []T, value T) int {
	n, exactly := slices.BinarySearch(limits, value)
	if exactly {
		n++
	}
	return n
}

func (t *tally) add(site int, frame []byte, recordSize int) {
	layout := &t.layout
	layout.Parse(frame)
	one := sum{1, uint64(len(frame)), uint64(recordSize)}
	t.all.add(one)
	t.bySite[site].add(one)
	t.bySize[band(sizeLimits[:], len(frame))].add(one)

	switch source, destination := layout.Ports(frame); {
	case !layout.HasPorts():
		t.portless[min(layout.Version, 1)].add(one)
	case layout.Protocol == packet.TCP:
		t.byPort[0][human.ServicePort(source, destination)].add(one)
	default:
		t.byPort[1][human.ServicePort(source, destination)].add(one)
	}

	if census := t.sampler.Census(frame[layout.Payload:layout.End]); census.Bytes == 0 {
		t.byTextiness[len(t.byTextiness)-1].add(one)
	} else {
		t.byTextiness[band(textinessLimits[:], census.Textiness())].add(one)
		if census.Opaque() {
			t.opaque += uint64(len(frame) - max(census.Bytes-recordSize, 0))
		}
	}
}

func shares(sums []sum, names ...string) []Share {
	list := []Share{}
	for i, s := range sums {
		if s.Frames > 0 {
			list = append(list, Share{Name: names[i], Frames: s.Frames, FrameBytes: s.FrameBytes, RecordBytes: s.RecordBytes})
		}
	}
	return list
}

func (t *tally) finish(r *Report) {
	r.Frames = t.all.Frames
	r.FrameBytes = t.all.FrameBytes
	r.RecordBytes = t.all.RecordBytes
	r.OpaqueBytes = t.opaque
	if r.Stores == 2 {
		r.ByDirection = shares(t.bySite[:], r.directionNames()...)
	}
	r.ByPort = t.busiestPorts()
	r.BySize = shares(t.bySize[:], "under 128", "128 to 255", "256 to 511", "512 to 1023", "1024 to 1279", "1280 and up")
	r.ByTextiness = shares(t.byTextiness[:], "under 20%", "20% to 30%", "30% to 50% (random)", "50% to 80%", "80% and up (text)", "no payload")
	r.ByKind = t.chunks.byKind()
	r.charts = t.timeline.charts()
}

func (t *tally) busiestPorts() []Share {
	list := shares(t.portless[:], "not IP", "other IP")
	for i, protocol := range []string{"tcp", "udp"} {
		for port := range t.byPort[i] {
			if t.byPort[i][port].Frames > 0 {
				list = append(list, shares(t.byPort[i][port:port+1], fmt.Sprintf("%s/%d", protocol, port))...)
				if name, known := human.Service(protocol, uint16(port)); known {
					list[len(list)-1].Service = name
				}
			}
		}
	}
	slices.SortStableFunc(list, func(a, b Share) int { return cmp.Compare(b.FrameBytes, a.FrameBytes) })
	if len(list) <= shownPorts+1 {
		return list
	}
	var rest sum
	for _, s := range list[shownPorts:] {
		rest.add(sum{s.Frames, s.FrameBytes, s.RecordBytes})
	}
	return append(list[:shownPorts], shares([]sum{rest}, "all others")...)
}
