package labels

import "bytes"

type expecting uint8

const (
	startLine expecting = iota
	fields
	chunkSize
	chunkEnd
	trailers
)

// A direction reads one host's messages.
type direction struct {
	lineReader
	expects expecting
	head    head
}

// A request is what is kept of one until its response comes.
type request struct {
	digest digest
	method method
	shut   bool
}

// An exchange follows a connection's HTTP/1 messages, to find the bodies that may be labelled. When in doubt it stops for good.
type exchange struct {
	stopped             bool
	requests, responses direction
	open                [maxPipelined]request
	asked, answered     int
}

// A body is a response's, or a range of it.
type body struct {
	span
	offset int64
	digest digest
}

// readRequests takes the client's bytes. They must come once and in order: the server might keep other bytes than the node has read.
func (e *exchange) readRequests(start int64, payload []byte, seen int64) {
	r := &e.requests
	e.stopped = e.stopped || start > r.next || start < min(seen, r.next)
	for !e.stopped {
		line, long, ok := r.line(start, payload)
		switch {
		case !ok:
			return
		case r.expects == startLine:
			e.stopped = long || !r.head.readRequestLine(line)
			r.expects = fields
		case len(line) > 0:
			e.stopped = !r.head.field(line, long)
		default:
			e.endRequest()
		}
	}
}

func (h *head) readRequestLine(line []byte) bool {
	name, rest, _ := bytes.Cut(line, []byte(" "))
	target, version, _ := bytes.Cut(rest, []byte(" "))
	*h = head{}
	h.digest.mix('u', target)
	switch string(name) {
	case "GET":
		h.method = get
	case "HEAD":
		h.method = headOnly
	case "CONNECT":
		return false
	}
	return isVersion(version)
}

func isVersion(text []byte) bool { return string(text) == "HTTP/1.1" || string(text) == "HTTP/1.0" }

func (e *exchange) endRequest() {
	r, h := &e.requests, &e.requests.head
	if h.chunked || e.asked-e.answered == maxPipelined {
		e.stopped = true
		return
	}
	e.open[e.asked%maxPipelined] = request{h.digest, h.method, h.shut || h.hosts > 1 || h.length > 0}
	e.asked++
	r.next += h.length
	r.expects = startLine
}

// nextBody takes the server's bytes, up to the start of the next body that may be labelled.
func (e *exchange) nextBody(start int64, payload []byte) (b body, found bool) {
	r := &e.responses
	e.stopped = e.stopped || start > r.next
	for !e.stopped && !found {
		line, long, ok := r.line(start, payload)
		switch {
		case !ok:
			return b, false
		case r.expects == startLine:
			e.stopped = e.answered == e.asked || !r.head.readStatusLine(line)
			r.expects = fields
		case r.expects != fields:
			e.stopped = !r.readChunkLine(line)
		case len(line) > 0:
			e.stopped = !r.head.field(line, long)
		default:
			b, found = e.endResponse()
		}
	}
	return b, found
}

func (h *head) readStatusLine(line []byte) (ok bool) {
	version, rest, _ := bytes.Cut(line, []byte(" "))
	code, _, _ := bytes.Cut(rest, []byte(" "))
	*h = head{}
	h.status, ok = number(code, 10)
	return ok && isVersion(version)
}

func (r *direction) readChunkLine(line []byte) bool {
	switch {
	case r.expects == chunkSize:
		digits, _, _ := bytes.Cut(line, []byte(";"))
		size, ok := number(digits, 16)
		if !ok {
			return false
		}
		r.next += size
		r.expects = chunkEnd
		if size == 0 {
			r.expects = trailers
		}
	case r.expects == chunkEnd:
		r.expects = chunkSize
		return len(line) == 0
	case len(line) == 0:
		r.expects = startLine
	}
	return true
}

func (e *exchange) endResponse() (b body, found bool) {
	const switching, whole, noContent, partial, notModified = 101, 200, 204, 206, 304
	r, h := &e.responses, &e.responses.head
	r.expects = startLine
	if h.status < whole {
		e.stopped = h.status == switching
		return b, false
	}
	asked := &e.open[e.answered%maxPipelined]
	e.answered++
	switch {
	case asked.method == headOnly || h.status == noContent || h.status == notModified:
		return b, false
	case h.chunked:
		r.expects = chunkSize
		return b, false
	case !h.hasLength:
		e.stopped = true
		return b, false
	}
	b.span = span{r.next, r.next + h.length}
	r.next = b.end
	if h.status == whole && h.rangeLength == 0 {
		h.total = h.length
	} else if h.status != partial || h.rangeLength != h.length {
		return b, false
	}
	var total [8]byte
	be.PutUint64(total[:], uint64(h.total))
	b.offset, b.digest = h.first, asked.digest
	b.digest.mix('r', h.digest[:])
	b.digest.mix('l', total[:])
	return b, asked.method == get && !asked.shut && !h.shut && h.etags == 1 && h.length > 0
}
