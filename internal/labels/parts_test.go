package labels

import (
	"bytes"
	"encoding/hex"
	"math/rand/v2"
	"strings"
	"testing"
	"time"
)

func TestOptionsAreAsDocumented(t *testing.T) {
	const label = 0x0102030405060708
	d := dataOption{label: label, offset: 1 << 20, length: 1428, promised: 5, cached: true}
	a := ackOption{label: label, next: 1 << 20, credit: 2856, answered: true, router: 0xabcd}
	s := stateOption{ahead: 70000, window: 509, mss: 1424}
	for want, got := range map[string][]byte{
		"fd14 4d52 0102030405060708 0400000000005b29":   d.appendTo(nil),
		"fe14 4d52 0102030405060708 80100000 0b28 abcd": a.appendTo(nil),
		"fe0a 4d52 011170 b2 01fd":                      s.appendTo(nil),
	} {
		if hex.EncodeToString(got) != strings.ReplaceAll(want, " ", "") {
			t.Errorf("got %x, want %s", got, want)
		}
	}
	if readData(d.appendTo(nil)) != d || readAck(a.appendTo(nil)) != a || readState(s.appendTo(nil)) != s {
		t.Error("an option is not read as it was written")
	}
}

func TestTheStoreKeepsBytesWhateverTheirBoundaries(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	whole := make([]byte, 5*blockSize)
	for i := range whole {
		whole[i] = byte(random.Uint32())
	}
	s, held := newStore(make([]byte, len(whole))), make([]bool, len(whole)+1)
	for range 300 {
		from := random.IntN(len(whole))
		to := min(from+1+random.IntN(maxPayload), len(whole))
		if _, agrees := s.write(content{}, int64(from), whole[from:to]); !agrees {
			t.Fatal("the same bytes are said to differ")
		}
		for i := from; i < to; i++ {
			held[i] = true
		}
		at := random.IntN(len(whole))
		got, missing := s.read(make([]byte, 3000), content{}, int64(at)), s.stretch(content{}, int64(at), 3000, false)
		if !bytes.HasPrefix(whole[at:], got) || len(got) > 0 && !held[at+len(got)-1] || (len(got) == 0) == (missing == 0) {
			t.Fatalf("at %d, %d bytes are read and %d missing", at, len(got), missing)
		}
	}
	s.write(content{}, 0, whole)
	s.write(content{}, 0, whole)
	if got := s.read(make([]byte, len(whole)+1), content{}, 0); !bytes.Equal(got, whole) {
		t.Errorf("%d of %d bytes are there", len(got), len(whole))
	}
}

func TestTheStoreEvictsTheRunUsedLongestAgo(t *testing.T) {
	s := newStore(make([]byte, 3*blockSize))
	has := func(label uint64) bool { return s.stretch(content{label: label}, 0, 1, false) == 0 }
	for label := range uint64(3) {
		s.write(content{label: label}, 0, []byte("bytes"))
	}
	s.read(make([]byte, 1), content{label: 0}, 0)
	s.write(content{label: 3}, 0, []byte("bytes"))
	if !has(0) || has(1) || !has(2) || !has(3) {
		t.Error("the wrong run is gone")
	}
	if s.stretch(content{server: endpoint{port: 1}}, 0, 1, false) == 0 || s.stretch(content{vlans: 1}, 0, 1, false) == 0 {
		t.Error("a label means something beyond its server")
	}
}

func TestALongRunHasALabelForEachPart(t *testing.T) {
	r := run{span: span{100, 100 + 3*partSize}, label: 1<<64 - 1, offset: 70*partSize + 5}
	for _, position := range []int64{100, partSize + 94, partSize + 95, r.end - 1} {
		part := r.part(position)
		offset := part.offsetOf(position)
		back, ok := r.locate(part.label, offset)
		if !ok || back != position || offset != r.offsetOf(position)%partSize || part.offsetOf(part.end) > partSize {
			t.Errorf("%d lies in %+v, and is found at %d", position, part, back)
		}
	}
}

const (
	plainGet = "GET /a HTTP/1.1\r\nHost: h\r\n\r\n"
	plainOK  = "HTTP/1.1 200 OK\r\nETag: \"1\"\r\nContent-Length: 4\r\n\r\nbody"
)

// bodiesOf reads both directions in pieces of a size.
func bodiesOf(requests, responses string, size int) (bodies []body) {
	var e exchange
	for at := 0; at < len(requests); at += size {
		e.readRequests(int64(at), []byte(requests[at:min(at+size, len(requests))]), int64(at))
	}
	for at := 0; at < len(responses); at += size {
		payload := []byte(responses[at:min(at+size, len(responses))])
		for b, found := e.nextBody(int64(at), payload); found; b, found = e.nextBody(int64(at), payload) {
			bodies = append(bodies, b)
		}
	}
	return bodies
}

func TestWhichResponsesAreLabelled(t *testing.T) {
	const none, same, other = "no label", "the same label", "another label"
	with := func(field string) string { return strings.Replace(plainOK, "\r\n", "\r\n"+field+"\r\n", 1) }
	partial := func(field string) string { return strings.Replace(with("Content-Range: "+field), "200", "206", 1) }
	plain := bodiesOf(plainGet, plainOK, 1000)[0]
	for _, c := range [][3]string{
		{plainGet, with("Cache-Control: no-cache"), same},
		{plainGet, with("Vary: Accept-Encoding"), same},
		{plainGet, with("X: " + strings.Repeat("x", 5000)), same},
		{plainGet, partial("bytes 0-3/4"), same},
		{plainGet, "HTTP/1.1 103 Early\r\n\r\n" + plainOK, same},
		{"HEAD" + plainGet[3:] + plainGet, strings.TrimSuffix(plainOK, "body") + plainOK, same},
		{plainGet + plainGet, "HTTP/1.1 304 Same\r\nContent-Length: 9\r\n\r\n" + plainOK, same},
		{plainGet + plainGet, "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nA;x\r\n0123456789\r\n0\r\nT: 1\r\n\r\n" + plainOK, same},
		{"POST /a HTTP/1.1\r\nContent-Length: 2\r\n\r\nab" + plainGet, plainOK + plainOK, same},
		{strings.Replace(plainGet, "/a", "/a?b", 1), plainOK, other},
		{strings.Replace(plainGet, ": h", ": i", 1), plainOK, other},
		{plainGet, strings.Replace(plainOK, `"1"`, `"2"`, 1), other},
		{plainGet, with("Content-Encoding: gzip"), other},
		{plainGet, partial("bytes 1-4/9"), other},
		{plainGet, partial("bytes 1-5/9"), none},
		{plainGet, partial("bytes 0-3/*"), none},
		{plainGet, with("cache-control: max-age=1, Private"), none},
		{plainGet, with("Cache-Control: no-store"), none},
		{plainGet, with("Cache-Control: " + strings.Repeat("x,", 600) + "private"), none},
		{plainGet, with("Cache-Control: x,\r\n private"), none},
		{plainGet, with("Vary: Cookie"), none},
		{plainGet, with("Content-Length: 4"), none},
		{plainGet, with(`ETag: "2"`), none},
		{plainGet, strings.Replace(plainOK, `"1"`, `W/"1"`, 1), none},
		{plainGet, strings.Replace(plainOK, "ETag", "X", 1), none},
		{plainGet, strings.Replace(plainOK, "200", "404", 1), none},
		{plainGet + plainGet, "HTTP/1.1 200 OK\r\n\r\n" + plainOK, none},
		{plainGet + plainGet, "HTTP/1.1 101 Switching\r\n\r\n" + plainOK, none},
		{"", plainOK, none},
	} {
		for _, size := range []int{1, 7, 10_000} {
			got, bodies := none, bodiesOf(c[0], c[1], size)
			if len(bodies) == 1 && c[1][bodies[0].start:bodies[0].end] == "body" {
				got = map[bool]string{true: same, false: other}[bodies[0].digest == plain.digest]
			}
			if got != c[2] || got == none && len(bodies) > 0 {
				t.Errorf("%.90q and %.90q in pieces of %d get %s, not %s", c[0], c[1], size, got, c[2])
			}
		}
	}
}

func TestARequestThatComesTwiceEndsLabelling(t *testing.T) {
	var e exchange
	e.readRequests(0, []byte(plainGet), 0)
	e.readRequests(0, []byte(strings.Replace(plainGet, "/a", "/b", 1)), int64(len(plainGet)))
	if _, found := e.nextBody(0, []byte(plainOK)); found {
		t.Error("the response is labelled, though it may be to either")
	}
}

func FuzzExchange(f *testing.F) {
	f.Add(plainGet+plainGet, plainOK+plainOK, uint8(3))
	f.Add(plainGet, "HTTP/1.1 206 x\nEtag: \"\"\nContent-Range: bytes 1-1/2\nContent-Length: 1\n\nx", uint8(0))
	f.Fuzz(func(t *testing.T, requests, responses string, size uint8) {
		whole, cut := bodiesOf(requests, responses, 1<<30), bodiesOf(requests, responses, int(size)+1)
		if len(whole) != len(cut) {
			t.Fatalf("%d bodies are found in one piece, and %d in many", len(whole), len(cut))
		}
		for i, b := range whole {
			if b != cut[i] || b.start >= b.end || i > 0 && b.start < whole[i-1].end {
				t.Fatalf("in one piece, body %d is %+v, and in many %+v", i, b, cut[i])
			}
		}
	})
}

func TestOnlyAServerThatBurstsCatchesUpAtOnce(t *testing.T) {
	const mss, roundTrip = 1000, 80 * time.Millisecond
	for gap, paces := range map[time.Duration]bool{10 * time.Microsecond: false, roundTrip / 29: true} {
		tempo, now := tempo{roundTrip: roundTrip}, time.Second
		for at := int64(10 * mss); at < 30*mss; at += mss {
			now += gap
			tempo.watch(now, span{at, at + mss}, mss)
			tempo.withhold(now, at)
		}
		held, _ := tempo.ceiling(now)
		late, _ := tempo.ceiling(now + roundTrip - 1)
		free, _ := tempo.ceiling(now + roundTrip + tempo.tick())
		if (held == 10*mss) != paces || (late < 30*mss) != paces || free != endless {
			t.Errorf("with %v between segments, ACKs are held at %d, %d and %d", gap, held, late, free)
		}
	}
}
