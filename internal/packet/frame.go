package packet

// A Frame describes a frame. Stages pass these along in batches, so that what is known of one is found once.
type Frame struct {
	Bytes []byte
	Layout
	Flow uint64 // its FlowHash
	Cost int    // in bytes on the link, once it has been sent or has come
	// Accelerated says that it goes from one accelerating node to the other, and that no host may see it.
	Accelerated bool
}

// Parse makes f describe bytes.
func (f *Frame) Parse(bytes []byte) {
	f.Bytes, f.Accelerated = bytes, false
	f.Layout.Parse(bytes)
	f.Flow = f.FlowHash(bytes)
}

// Describe returns a Frame for bytes that have come by themselves.
func Describe(bytes []byte) *Frame {
	f := new(Frame)
	f.Parse(bytes)
	return f
}

// Order is the same for all frames that must stay in order. It ignores UDP
// ports, because the fragments of a UDP flow have none.
func (f *Frame) Order() uint64 {
	if f.Protocol == TCP && !f.Fragment {
		return f.Flow
	}
	return f.hostsHash(f.Bytes)
}

// Filter returns the frames that pass, moved to the front.
func Filter(frames []Frame, passes func(*Frame) bool) []Frame {
	kept := 0
	for i := range frames {
		if !passes(&frames[i]) {
			continue
		}
		if kept != i {
			frames[kept] = frames[i]
		}
		kept++
	}
	return frames[:kept]
}

// Traffic counts frames and their bytes.
type Traffic struct{ Frames, Bytes uint64 }

// Add counts one of n bytes.
func (t *Traffic) Add(n int) {
	t.Frames++
	t.Bytes += uint64(n)
}
