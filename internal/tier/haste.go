package tier

import "time"

// A link that holds nothing up, while its worker sheds work or takes new bytes faster than hasteRate, is short of processor
// time and not of savings. Saving them all would cost a worker a quarter of its speed, if it shares a core with the tier's thread.
const (
	hasteRate = 512 << 20 // bytes a second, for each worker
	hasteSpan = 5 * time.Millisecond
	// It then saves only a stretch of so many segments now and then, so that repeats still come to be found.
	hasteStretch, hasteEvery = 16, 32 * 16
)

// A Load says what limits a link just now.
type Load struct{ IsPaced, Sheds bool }

type haste struct {
	since    time.Duration
	bytes    int
	wasPaced bool
	isOn     bool
	segments int
}

func (h *haste) follow(now time.Duration, load Load) {
	h.wasPaced = h.wasPaced || load.IsPaced
	if span := now - h.since; span >= hasteSpan {
		isOn := !h.wasPaced && (load.Sheds || float64(h.bytes) > hasteRate*span.Seconds())
		*h = haste{since: now, isOn: isOn, segments: h.segments}
	}
}

// skips is asked once for each segment.
func (h *haste) skips() bool {
	if h.isOn {
		h.segments++
	}
	return h.isOn && h.segments%hasteEvery >= hasteStretch
}
