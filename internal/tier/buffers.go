package tier

import (
	"time"

	"refrain/internal/disk"
)

// So many segments may wait for the disk to take them, and be on their way from it.
const (
	mostWriting, mostReading = 48, 12
	bufferSize               = disk.BoxHead + mostSegment + disk.BoxTag
)

// buffers are those that are not in use. Each has room for a segment in its box.
type buffers struct {
	free             [][]byte
	writing, reading int
	taken            bool // since the last trim
	trimAt           time.Duration
}

func (b *buffers) take() []byte {
	b.taken = true
	last := len(b.free) - 1
	if last < 0 {
		return make([]byte, bufferSize)
	}
	buffer := b.free[last]
	b.free[last], b.free = nil, b.free[:last]
	return buffer
}

func (b *buffers) put(buffer []byte) { b.free = append(b.free, buffer) }

// trim gives them up once they have been idle.
func (b *buffers) trim(now time.Duration) (due time.Duration) {
	const idleAfter = 10 * time.Second
	if b.taken {
		b.taken, b.trimAt = false, now+idleAfter
	}
	if now < b.trimAt {
		return b.trimAt
	}
	b.free = nil
	return never
}

// plainIn returns the part of a buffer that has so many bytes of a segment.
func plainIn(buffer []byte, size int) []byte { return buffer[disk.BoxHead:][:size] }

func boxSize(plain int) int { return disk.BoxHead + plain + disk.BoxTag }
