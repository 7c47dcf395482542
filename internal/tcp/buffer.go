package tcp

// A buffer is a list of chunks. The zero buffer is empty.
type buffer struct {
	head, tail     int32
	chunks         int
	start          int // in the first chunk
	reader, writer cursor
}

// A cursor is the chunk that was last used, and its place in the list, so that using the next is quick.
type cursor struct{ chunk, place int32 }

// size returns the bytes that there is room for.
func (b *buffer) size() int { return b.chunks*ChunkSize - b.start }

// extend adds a chunk, if one is free.
func (b *buffer) extend(p *Pool) bool {
	chunk, ok := p.chunks.take()
	switch {
	case !ok:
		return false
	case b.chunks == 0:
		*b = buffer{head: chunk, reader: cursor{chunk: chunk}, writer: cursor{chunk: chunk}}
	default:
		p.chunks.next[b.tail].Store(chunk)
	}
	b.tail = chunk
	b.chunks++
	return true
}

// at returns the bytes from an offset to the end of their chunk.
func (b *buffer) at(p *Pool, c *cursor, offset int) []byte {
	offset += b.start
	place := int32(offset / ChunkSize)
	if place < c.place {
		*c = cursor{chunk: b.head}
	}
	for ; c.place < place; c.place++ {
		c.chunk = p.chunks.next[c.chunk].Load()
	}
	return p.bytes[int(c.chunk)*ChunkSize:][offset%ChunkSize : ChunkSize]
}

// write copies data to an offset, up to which there must be room.
func (b *buffer) write(p *Pool, offset int, data []byte) {
	for done := 0; done < len(data); {
		done += copy(b.at(p, &b.writer, offset+done), data[done:])
	}
}

// read fills dst from an offset.
func (b *buffer) read(p *Pool, offset int, dst []byte) {
	for done := 0; done < len(dst); {
		done += copy(dst[done:], b.at(p, &b.reader, offset+done))
	}
}

// consume frees the first n bytes.
func (b *buffer) consume(p *Pool, n int) {
	for b.start += n; b.start >= ChunkSize; b.start -= ChunkSize {
		chunk := b.head
		b.head = p.chunks.next[chunk].Load()
		b.chunks--
		b.reader.place--
		b.writer.place--
		p.chunks.give(chunk)
	}
	for _, c := range [...]*cursor{&b.reader, &b.writer} {
		if c.place < 0 {
			*c = cursor{chunk: b.head}
		}
	}
}

// release frees all of it.
func (b *buffer) release(p *Pool) {
	b.consume(p, b.size())
	*b = buffer{}
}
