package shim

// An effort is what is left of the options at one step of shedding.
type effort struct {
	period, periodOpaque int         // at least
	compression          Compression // at most
	sampled, stride      int         // so many bytes of each so many in a body that is not opaque, or zero for all
	indexEvery           uint8       // of the pages that come from the peer, or zero for none

	// A flow is searched at every frame or train while its latest searches found this many sixteenths
	// of their bytes. Otherwise it rests between two searches.
	earning uint8
	rest    uint8 // frames or trains
	stores  bool  // what rests, and searches a new flow at once, so that it can earn later
}

// MaxShed is the last step of shedding.
const MaxShed = len(efforts) - 1

// efforts gives up first what saves least for its time. Following a repeat that has
// been found is never given up: it takes less time than sealing the bytes would.
var efforts = [...]effort{
	{indexEvery: 1, compression: Best},
	{indexEvery: 4, compression: Fast},
	{indexEvery: 8, period: 128, periodOpaque: 512, sampled: 512, stride: 2048, compression: Fast},
	{indexEvery: 8, period: 128, periodOpaque: 512, sampled: 512, stride: 4096, compression: Fast},
	{indexEvery: 8, period: 128, periodOpaque: 1024, sampled: 512, stride: 4096},
	{period: 128, periodOpaque: 1024, sampled: 512, stride: 8192},
	{period: 128, periodOpaque: 1024, sampled: 512, stride: 8192, earning: 2, rest: 1, stores: true},
	{period: 128, periodOpaque: 2048, sampled: 512, stride: 8192, earning: 8, rest: 7, stores: true},
	{period: 128, periodOpaque: 2048, sampled: 512, stride: maxBody, earning: 15, rest: 31},
}

// Shed makes the encoder do less than its options ask, by steps from 0 to MaxShed.
func (e *Encoder) Shed(steps int) { e.effort = &efforts[min(max(steps, 0), MaxShed)] }

// firstSearches is how many of a new flow's frames are searched before it has to earn.
const firstSearches = 2

// rests reports whether the flow's next frame goes unsearched.
func (f *flow) rests(at *effort) bool {
	onTrial := at.stores && f.Frames < firstSearches
	if onTrial || f.earned >= at.earning || f.rested >= at.rest {
		f.rested = 0
		return false
	}
	f.rested++
	return true
}

// earn notes what a search has found.
func (f *flow) earn(matched, size int) {
	f.earned = max(uint8(16*matched/size), f.earned/2)
}
