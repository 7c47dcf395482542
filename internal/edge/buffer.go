package edge

import "sync/atomic"

// ChunkSize is the unit in which a Pool's memory is taken.
const ChunkSize = 4096

// A Pool is the memory of buffers, in chunks. Workers may share one.
type Pool struct {
	bytes []byte
	next  []atomic.Int32
	top   atomic.Uint64 // of a stack: the first free chunk, and above it a count of changes
	free  atomic.Int64
}

// NewPool returns a pool whose chunks are all free.
func NewPool(memory []byte) *Pool {
	p := &Pool{bytes: memory, next: make([]atomic.Int32, len(memory)/ChunkSize)}
	for i := range p.next {
		p.next[i].Store(int32(i + 1))
	}
	p.free.Store(int64(len(p.next)))
	return p
}

// Chunks returns how many there are in all.
func (p *Pool) Chunks() int { return len(p.next) }

// Free returns how many no buffer has.
func (p *Pool) Free() int { return int(p.free.Load()) }

func (p *Pool) take() (chunk int32, ok bool) {
	for {
		top := p.top.Load()
		chunk = int32(top)
		if int(chunk) == len(p.next) {
			return 0, false
		}
		if p.top.CompareAndSwap(top, (top>>32+1)<<32|uint64(p.next[chunk].Load())) {
			p.free.Add(-1)
			return chunk, true
		}
	}
}

func (p *Pool) give(chunk int32) {
	for {
		top := p.top.Load()
		p.next[chunk].Store(int32(top))
		if p.top.CompareAndSwap(top, (top>>32+1)<<32|uint64(chunk)) {
			p.free.Add(1)
			return
		}
	}
}

// spare returns the chunks that a buffer may take beyond its first two. The rest are kept so that every one can move.
func (p *Pool) spare() int { return max(p.Free()-p.Chunks()/2, 0) }

// A Buffer is a list of chunks. The zero Buffer is empty.
type Buffer struct {
	head, tail     int32
	chunks         int
	start          int // in the first chunk
	reader, writer cursor
}

// A cursor is the chunk that was last used, and its place in the list, so that using the next is quick.
type cursor struct{ chunk, place int32 }

// Size returns the bytes that there is room for.
func (b *Buffer) Size() int { return b.chunks*ChunkSize - b.start }

// Chunks returns how many it has.
func (b *Buffer) Chunks() int { return b.chunks }

// Extend adds a chunk, if one is free.
func (b *Buffer) Extend(p *Pool) bool {
	chunk, ok := p.take()
	switch {
	case !ok:
		return false
	case b.chunks == 0:
		*b = Buffer{head: chunk, reader: cursor{chunk: chunk}, writer: cursor{chunk: chunk}}
	default:
		p.next[b.tail].Store(chunk)
	}
	b.tail = chunk
	b.chunks++
	return true
}

// grow tries to make room for size bytes.
func (b *Buffer) grow(p *Pool, size int) {
	for b.Size() < size && (p.spare() > 0 || b.chunks < 2) {
		if !b.Extend(p) {
			return
		}
	}
}

// at returns the bytes from an offset to the end of their chunk.
func (b *Buffer) at(p *Pool, c *cursor, offset int) []byte {
	offset += b.start
	place := int32(offset / ChunkSize)
	if place < c.place {
		*c = cursor{chunk: b.head}
	}
	for ; c.place < place; c.place++ {
		c.chunk = p.next[c.chunk].Load()
	}
	return p.bytes[int(c.chunk)*ChunkSize:][offset%ChunkSize : ChunkSize]
}

// Write copies data to an offset, up to which there must be room.
func (b *Buffer) Write(p *Pool, offset int, data []byte) {
	for done := 0; done < len(data); {
		done += copy(b.at(p, &b.writer, offset+done), data[done:])
	}
}

// Read fills dst from an offset.
func (b *Buffer) Read(p *Pool, offset int, dst []byte) {
	for done := 0; done < len(dst); {
		done += copy(dst[done:], b.at(p, &b.reader, offset+done))
	}
}

// Consume frees the first n bytes.
func (b *Buffer) Consume(p *Pool, n int) {
	for b.start += n; b.start >= ChunkSize; b.start -= ChunkSize {
		chunk := b.head
		b.head = p.next[chunk].Load()
		b.chunks--
		b.reader.place--
		b.writer.place--
		p.give(chunk)
	}
	for _, c := range [...]*cursor{&b.reader, &b.writer} {
		if c.place < 0 {
			*c = cursor{chunk: b.head}
		}
	}
}

// Release frees all of it.
func (b *Buffer) Release(p *Pool) {
	b.Consume(p, b.Size())
	*b = Buffer{}
}
