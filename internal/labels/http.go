package labels

import (
	"bytes"
	"crypto/sha256"
)

const (
	maxLine      = 1024
	maxPipelined = 16
)

// A digest is a hash of the fields that tell one body from another.
type digest [sha256.Size]byte

func (d *digest) mix(tag byte, value []byte) {
	var buffer [sha256.Size + 1 + maxLine]byte
	*d = sha256.Sum256(append(append(append(buffer[:0], d[:]...), tag), value...))
}

// A lineReader cuts one direction of a connection into lines. It passes over a body by moving next.
type lineReader struct {
	next   int64
	buffer [maxLine]byte
	size   int // which may be more than the buffer holds
}

// line returns the next whole line of a payload that starts at or before next. Of a long one it returns the start.
func (r *lineReader) line(start int64, payload []byte) (line []byte, long, ok bool) {
	if r.next-start >= int64(len(payload)) {
		return nil, false, false
	}
	text, _, ends := bytes.Cut(payload[r.next-start:], []byte("\n"))
	copy(r.buffer[min(r.size, maxLine):], text)
	r.size = min(r.size+len(text), maxLine+1)
	r.next += int64(len(text)) + bit(ends)
	if !ends {
		return nil, false, false
	}
	line, long = r.buffer[:min(r.size, maxLine)], r.size > maxLine
	r.size = 0
	return bytes.TrimSuffix(line, []byte("\r")), long, true
}

// A head is what matters of a request's or a response's.
type head struct {
	digest        digest
	method        method
	status        int64
	length        int64
	first, total  int64 // of a range
	rangeLength   int64
	hosts, etags  int
	hasLength     bool
	chunked, shut bool // shut says that the body must not be labelled
}

type method uint8

const (
	otherMethod method = iota
	get
	headOnly
)

// field reports false if the line leaves it in doubt where the message ends, or what it is.
func (h *head) field(line []byte, long bool) bool {
	name, value, ok := bytes.Cut(line, []byte(":"))
	if !ok || bytes.ContainsAny(name, " \t") || bytes.IndexByte(line, '\r') >= 0 {
		return false
	}
	value = bytes.Trim(value, " \t")
	switch string(lower(name)) {
	case "content-length":
		repeated := h.hasLength
		h.length, h.hasLength = number(value, 10)
		return h.hasLength && !repeated && !long
	case "transfer-encoding":
		h.chunked = true
		return string(lower(value)) == "chunked" && !long
	case "host":
		h.hosts++
		h.digest.mix('h', value)
	case "etag":
		h.etags++
		h.digest.mix('t', value)
		h.shut = h.shut || len(value) < 2 || value[0] != '"'
	case "content-encoding":
		h.digest.mix('e', value)
	case "content-range":
		h.readRange(value)
	case "cache-control":
		value = lower(value)
		h.shut = h.shut || bytes.Contains(value, []byte("private")) || bytes.Contains(value, []byte("no-store"))
	case "vary": // some servers give one ETag to all variants
		h.shut = h.shut || string(lower(value)) != "accept-encoding"
	default:
		return true
	}
	h.shut = h.shut || long
	return true
}

func (h *head) readRange(value []byte) {
	value, inBytes := bytes.CutPrefix(value, []byte("bytes "))
	firstText, value, _ := bytes.Cut(value, []byte("-"))
	lastText, totalText, _ := bytes.Cut(value, []byte("/"))
	first, hasFirst := number(firstText, 10)
	last, hasLast := number(lastText, 10)
	total, hasTotal := number(totalText, 10)
	sound := inBytes && hasFirst && hasLast && hasTotal && first <= last && last < total
	h.shut = h.shut || !sound || h.rangeLength != 0
	h.first, h.total = first, total
	h.rangeLength = last - first + 1
}

// lower works in place, on ASCII alone.
func lower(text []byte) []byte {
	for i, c := range text {
		if 'A' <= c && c <= 'Z' {
			text[i] = c - 'A' + 'a'
		}
	}
	return text
}

// number reads up to 14 digits. Strconv would allocate its errors.
func number(text []byte, base int) (n int64, ok bool) {
	for _, c := range lower(text) {
		digit := bytes.IndexByte([]byte("0123456789abcdef")[:base], c)
		if digit < 0 {
			return 0, false
		}
		n = n*int64(base) + int64(digit)
	}
	return n, 0 < len(text) && len(text) <= 14
}
