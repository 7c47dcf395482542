package httpcache

import (
	"bufio"
	"bytes"
	"errors"
	"net/http"
	"strconv"
	"time"

	"refrain/internal/httpcache/intercept"
)

const (
	maxHead      = 64 << 10
	maxChunkLine = 4 << 10
)

// errAmbiguous is for a message that two readers might end in different places.
var errAmbiguous = errors.New("ambiguous framing")

var crlf = []byte("\r\n")

type place uint8

const (
	inHead place = iota
	inBody
	inChunkSize
	inChunk
	afterChunk
	inTrailer
	untilClose
)

// A parser finds the heads and bodies in one direction of a connection.
type parser struct {
	place place
	text  []byte // of the head or line so far
	left  int64
}

func (p *parser) idle() bool { return p.place == inHead && len(p.text) == 0 }

// readLine adds to p.text up to the end of a line, and reports whether it got there.
func (p *parser) readLine(data []byte, limit int) (n int, whole bool, err error) {
	n = bytes.IndexByte(data, '\n') + 1
	whole = n > 0
	if !whole {
		n = len(data)
	}
	p.text = append(p.text, data[:n]...)
	if len(p.text) > limit || whole && !bytes.HasSuffix(p.text, crlf) {
		return n, false, errAmbiguous
	}
	return n, whole, nil
}

// readHead returns how much of data it has taken, and the head once that is whole. After an error, head is all that was taken.
func (p *parser) readHead(data []byte) (n int, head []byte, err error) {
	for n < len(data) {
		more, whole, err := p.readLine(data[n:], maxHead)
		n += more
		if err != nil || whole && (len(p.text) == len(crlf) || bytes.HasSuffix(p.text, []byte("\r\n\r\n"))) {
			head, p.text = p.text, nil
			return n, head, err
		}
	}
	return n, nil, nil
}

// expect starts a body. A length of -1 is one that only the connection's end marks.
func (p *parser) expect(length int64, chunked bool) {
	switch {
	case chunked:
		p.place = inChunkSize
	case length < 0:
		p.place = untilClose
	case length > 0:
		p.place, p.left = inBody, length
	}
}

// readBody returns how much of data it has taken, and the content in that. The body is over when p is in a head again.
func (p *parser) readBody(data []byte) (n int, content []byte, err error) {
	switch p.place {
	case untilClose:
		return len(data), data, nil
	case inBody, inChunk:
		n = int(min(p.left, int64(len(data))))
		p.skip(int64(n))
		return n, data[:n], nil
	}
	n, whole, err := p.readLine(data, maxChunkLine)
	if !whole {
		return n, nil, err
	}
	line := p.text[:len(p.text)-len(crlf)]
	p.text = nil
	switch {
	case bytes.ContainsRune(line, '\r'), p.place == afterChunk && len(line) > 0:
		return n, nil, errAmbiguous
	case p.place == afterChunk:
		p.place = inChunkSize
	case p.place == inChunkSize:
		err = p.startChunk(line)
	case len(line) == 0:
		p.place = inHead
	}
	return n, nil, err
}

func (p *parser) startChunk(line []byte) error {
	digits, _, _ := bytes.Cut(line, []byte(";"))
	size, err := strconv.ParseUint(string(digits), 16, 62)
	if err != nil {
		return errAmbiguous
	}
	p.place, p.left = inChunk, int64(size)
	if size == 0 {
		p.place = inTrailer
	}
	return nil
}

func (p *parser) skip(n int64) {
	p.left -= n
	if p.left == 0 && p.place == inChunk {
		p.place = afterChunk
	} else if p.left == 0 {
		p.place = inHead
	}
}

// checkFraming refuses what net/http would quietly put right, and a server might read otherwise.
func checkFraming(head []byte, minorVersion int) error {
	lengths := 0
	_, fields, _ := bytes.Cut(head[:len(head)-len(crlf)], crlf)
	for line := range bytes.Lines(fields) {
		name, _, _ := bytes.Cut(line, []byte(":"))
		encoded := bytes.EqualFold(name, []byte("Transfer-Encoding"))
		if encoded || bytes.EqualFold(name, []byte("Content-Length")) {
			lengths++
		}
		if bytes.ContainsAny(name, " \t") || lengths > 1 || encoded && minorVersion == 0 {
			return errAmbiguous
		}
	}
	return nil
}

// A request is a parsed head.
type request struct {
	*http.Request
	head   []byte
	server *server
	name   intercept.Name
	named  bool
	at     time.Time
}

// A server is the far end of a connection.
type server intercept.About

func readerOf(head []byte) *bufio.Reader {
	return bufio.NewReaderSize(bytes.NewReader(head), len(head))
}

func parseRequest(head []byte, s *server, now time.Time) (*request, error) {
	parsed, err := http.ReadRequest(readerOf(head))
	if err != nil || parsed.ProtoMajor != 1 || checkFraming(head, parsed.ProtoMinor) != nil {
		return nil, errAmbiguous
	}
	r := &request{Request: parsed, head: head, server: s, at: now}
	r.name, _, r.named = intercept.ReadName(&s.Server, head)
	return r, nil
}

func parseResponse(head []byte, r *request) (*http.Response, error) {
	response, err := http.ReadResponse(readerOf(head), r.Request)
	if err != nil || response.ProtoMajor != 1 || response.StatusCode < 100 || checkFraming(head, response.ProtoMinor) != nil {
		return nil, errAmbiguous
	}
	if response.StatusCode == http.StatusSwitchingProtocols {
		return nil, errAmbiguous
	}
	// net/http has removed the field if it says close, but what else it names must not be stored.
	for line := range bytes.Lines(head) {
		if name, value, _ := bytes.Cut(line, []byte(":")); bytes.EqualFold(name, []byte("Connection")) {
			response.Header.Add("Connection", string(bytes.TrimSpace(value)))
		}
	}
	return response, nil
}

func (p *parser) expectRequest(r *request) { p.expect(r.ContentLength, len(r.TransferEncoding) > 0) }

func (p *parser) expectResponse(response *http.Response) {
	if hasBody(response.StatusCode) && response.Request.Method != http.MethodHead {
		p.expect(response.ContentLength, len(response.TransferEncoding) > 0)
	}
}

func hasBody(status int) bool {
	return status >= http.StatusOK && status != http.StatusNoContent && status != http.StatusNotModified
}
