package protocol

// A Leeway is what the path and the processor allow the records of one batch.
type Leeway struct {
	TCP, Others Allowance
	// Lossy says that records often wait for a repair, so that short ones should not depend on long ones.
	Lossy bool
	// Spare is how much time there is for compression, up to MostSpare.
	Spare int
	// Passing is for frames that overtake a record which is partly sent. They change nothing at the peer.
	Passing bool
}

// MostSpare is the Spare of an idle processor.
const MostSpare = 2

// An Allowance is that for one kind of frame.
type Allowance struct {
	// Trusts lets a record depend on others that are still under way.
	Trusts bool
	// Span is about how many bytes a record of several frames may take. At zero, each frame has its own.
	Span int
}

// A LAN takes the frames of records.
type LAN interface {
	// Buffer returns where the next frame is to be rebuilt, or nil.
	Buffer(accelerated bool) []byte
	// Deliver takes that frame, which lies elsewhere if it did not fit, and what it has cost on the link.
	Deliver(frame []byte, cost int, accelerated bool)
}

// An Output is where a decoder's frames go.
type Output struct {
	LAN
	// Drop takes the reason why so many cannot be rebuilt.
	Drop func(frames int, reason error)
}
