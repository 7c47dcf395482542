package httpcache

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"refrain/internal/httpcache/intercept"
	"refrain/internal/tcp"
)

var noon = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)

// head joins lines that are parted by bars.
func head(text string) []byte {
	return []byte(strings.ReplaceAll(strings.TrimSuffix(text, "|"), "|", "\r\n") + "\r\n\r\n")
}

func get(t testing.TB, fields string) *request {
	r, err := parseRequest(head("GET /a HTTP/1.1|Host: h|"+fields), &server{}, noon)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func stored(t testing.TB, requestFields, responseFields string) *object {
	r := get(t, requestFields)
	response, err := parseResponse(head("HTTP/1.1 200 OK|"+responseFields), r)
	if err != nil {
		t.Fatal(err)
	}
	return newObject(r, response, noon)
}

func TestWhatIsStoredAndForHowLong(t *testing.T) {
	const monthAgo = "Last-Modified: Sat, 01 Dec 2029 12:00:00 GMT"
	for _, c := range []struct {
		request, response string
		fresh             time.Duration
	}{
		{"", "Cache-Control: max-age=60", time.Minute},
		{"", "Cache-Control: max-age=60|Age: 20", 40 * time.Second},
		{"", "Cache-Control: max-age=60|Date: Tue, 01 Jan 2030 11:59:30 GMT", 30 * time.Second},
		{"", `Cache-Control: x="a, max-age=9", max-age=60, s-maxage=5`, 5 * time.Second},
		{"", "Expires: Tue, 01 Jan 2030 13:00:00 GMT", time.Hour},
		{"", monthAgo + "|Expires: 0", 0},
		{"", "Cache-Control: max-age=60, private", 0},
		{"", `Cache-Control: max-age=60|Cache-Control: No-Cache="a"`, 0},
		{"", "Cache-Control: max-age=60|Vary: a, *", 0},
		{"Cache-Control: no-store", "Cache-Control: max-age=60", 0},
		{"Authorization: x", "Cache-Control: max-age=60", 0},
		{"Authorization: x", "Cache-Control: max-age=60, public", time.Minute},
		{"Authorization: NTLM x", "Cache-Control: max-age=60, public", 0},
		{"Content-Length: 3", "Cache-Control: max-age=60", 0},
	} {
		var fresh time.Duration
		if o := stored(t, c.request, c.response); o != nil {
			fresh = o.expires().Sub(noon)
		}
		if fresh != c.fresh {
			t.Errorf("%+v: %v", c, fresh)
		}
	}
}

func TestAResponseWithoutALifetimeIsKeptOnlyToAskAbout(t *testing.T) {
	const monthAgo = "Last-Modified: Sat, 01 Dec 2029 12:00:00 GMT"
	for _, c := range []struct {
		request, response string
		kept              bool
	}{
		{"User-Agent: apt|Accept: */*|Cache-Control: max-age=0", monthAgo, true},
		{"", "Last-Modified: Tue, 01 Jan 2030 12:00:00 GMT", false},
		{"", `Etag: "x"`, false},
		{"", monthAgo + "|Set-Cookie: a=b", false},
		{"Cookie: a=b", monthAgo, false},
		{"Cookie: a=b", monthAgo + "|Cache-Control: public", false},
		{"X-Api-Key: a", monthAgo, false},
	} {
		o := stored(t, c.request, c.response)
		if (o != nil) != c.kept || o != nil && (o.Lifetime != 0 || o.validators() == "" || o.suits(get(t, "Cookie: a=b"))) {
			t.Errorf("%+v: %+v", c, o)
		}
	}
}

// The first release guessed a lifetime, and may have stored a user's own page.
func TestAnOldObjectWithAGuessedLifetimeIsNeverServedByItsDate(t *testing.T) {
	old := stored(t, "", "Last-Modified: Sat, 01 Dec 2029 12:00:00 GMT")
	old.Lifetime, old.Anonymous = 24*time.Hour, false
	if o, err := decodeObject(old.encode()); err != nil || o.Lifetime != 0 || o.validators() != "" {
		t.Errorf("%+v: %v", o, err)
	}
}

func TestAURLHasOneKeyHoweverItIsSpelt(t *testing.T) {
	for url, same := range map[string]bool{
		"http://H:80/a~?q": true, "http://h./%61%7e?q": true, "http://h:/a~?q": true, "http://h:81/a~?q": false, "http://h/A~?q": false, "http://h/a~": false,
	} {
		if keyOf(url) == keyOf("http://h/a~?q") != same {
			t.Error(url)
		}
	}
}

func TestTheLogOfChangesIsBoundedAndErrsTowardsChange(t *testing.T) {
	log := changeLog{latest: map[urlKey]time.Time{}}
	at := func(n int) time.Time { return noon.Add(time.Duration(n)) }
	for n := range 3 * maxChanges {
		log.add(change{urlKey(n / 2), at(n)})
	}
	_, all, err := readChanges(bytes.NewReader(log.appendChanges(nil, logPlace{}, 0)))
	if err != nil || len(all) != maxChanges || len(log.latest) > maxChanges || log.add(all[0]) {
		t.Errorf("%d changes are told, and %d known: %v", len(all), len(log.latest), err)
	}
	if !log.since(0, at(1)) || log.since(0, at(2*maxChanges)) {
		t.Error("a change that there was no room for is overlooked, or lasts too long")
	}
}

func TestAnswers(t *testing.T) {
	o := stored(t, "", `Cache-Control: max-age=60|Etag: "x"|Set-Cookie: a=b|Connection: close, secret|Secret: 1`)
	o.Size = 100
	for fields, want := range map[string]string{
		"":                                  "200 0 100",
		"Range: bytes=10-19":                "206 10 20",
		"Range: bytes=90-500":               "206 90 100",
		"Range: bytes=-500":                 "206 0 100",
		"Range: bytes=100-":                 "416 100 100",
		"Range: bytes=-0":                   "416 100 100",
		"Range: bytes=9-3":                  "200 0 100",
		`Range: bytes=5-|If-Range: "x"`:     "206 5 100",
		`Range: bytes=5-|If-Range: W/"x"`:   "200 0 100",
		`If-None-Match: "y", W/"x"`:         "304 100 100",
		`If-None-Match: "y"|Range: bytes=1`: "200 0 100",
	} {
		text, from, to := o.answer(get(t, fields), nil, noon)
		if got := fmt.Sprint(string(text[9:12]), " ", from, " ", to); got != want || bytes.Contains(text, []byte("ecret")) || bytes.Contains(text, []byte("Cookie")) {
			t.Errorf("%s: %s\n%s", fields, got, text)
		}
	}
}

// A recorder is an observer that keeps the whole bodies.
type recorder struct {
	bodies  []string
	body    []byte
	waiting int
}

func (r *recorder) passed(*request)     { r.waiting++ }
func (r *recorder) unanswered(*request) { r.waiting-- }

func (r *recorder) answered(*request, *http.Response) sink {
	r.waiting--
	r.body = nil
	return r
}

func (r *recorder) write(content []byte) bool {
	r.body = append(r.body, content...)
	return true
}

func (r *recorder) finish(whole bool) {
	if whole {
		r.bodies = append(r.bodies, string(r.body))
	}
}

// watch plays the responses in segments that come late, twice and overlapping.
func watch(requests, responses string, seed uint64) (*recorder, *watcher) {
	const start = 1<<32 - 50
	random, r := rand.New(rand.NewPCG(seed, 0)), &recorder{}
	w := newWatcher(&server{}, r, 0, start)
	w.add(intercept.Client, &tcp.Segment{Payload: []byte(requests)}, noon)
	var segments []tcp.Segment
	for at := 0; at < len(responses); at += 1 + random.IntN(30) {
		segment := tcp.Segment{Header: tcp.Header{Seq: start + uint32(at)}, Payload: []byte(responses[at:min(at+30, len(responses))])}
		segments = append(segments, slices.Repeat([]tcp.Segment{segment}, 1+random.IntN(2))...)
	}
	random.Shuffle(len(segments), func(i, j int) { segments[i], segments[j] = segments[j], segments[i] })
	for i := range segments {
		w.add(intercept.Origin, &segments[i], noon)
	}
	w.close()
	return r, w
}

const (
	plainGet = "GET / HTTP/1.1\r\nHost: h\r\n\r\n"
	ok       = "HTTP/1.1 200 OK\r\n"
	chunked  = ok + "Transfer-Encoding: chunked\r\n\r\n"
)

func TestBodiesArePutTogether(t *testing.T) {
	requests := plainGet + "HEAD / HTTP/1.1\r\n\r\nPOST / HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi" + plainGet
	responses := ok + "Content-Length: 5\r\n\r\nfirst" + ok + "Content-Length: 9\r\n\r\n" + "HTTP/1.1 100 Continue\r\n\r\n" +
		chunked + "3;x=y\r\nthi\r\n2\r\nrd\r\n0\r\nTrailer: 1\r\n\r\n" + ok + "Content-Length: 9\r\n\r\ncut"
	for seed := range uint64(200) {
		if r, w := watch(requests, responses, seed); w.lost || !slices.Equal(r.bodies, []string{"first", "", "third"}) {
			t.Fatalf("seed %d: %q", seed, r.bodies)
		}
	}
}

func TestAmbiguousFramingEndsTheWatch(t *testing.T) {
	const fine = ok + "Content-Length: 1\r\n\r\nx"
	for _, c := range [][2]string{
		{plainGet, ok + "Content-Length: 1\r\nContent-Length: 1\r\n\r\nx"},
		{plainGet, ok + "Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n"},
		{plainGet, ok + "Content-Length : 1\r\n\r\nx"},
		{plainGet, ok + "A: b\r\n c\r\nContent-Length: 1\r\n\r\nx"},
		{plainGet, ok + "Content-Length: 1\n\r\nx"},
		{plainGet, ok + "\r\nuntil the end"},
		{plainGet, "HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n"},
		{plainGet, chunked + "+1\r\nx\r\n0\r\n\r\n"},
		{plainGet, chunked + "1\r\nxy\r\n0\r\n\r\n"},
		{plainGet, ok + "A: " + strings.Repeat("a", maxHead) + "\r\nContent-Length: 1\r\n\r\nx"},
		{"", fine},
		{"GET / HTTP/1.1\r\nContent-Length: 1\r\n\r\nx", fine},
		{"POST /HTTP/1.1 HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n", fine},
		{"GET / HTTP/1.1\r\nHost: a\r\nHost: b\r\n\r\n", fine},
		{"POST / HTTP/1.1\r\nContent-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", fine},
		{"GET / HTTP/1.1\r\nUpgrade: websocket\r\n\r\n", fine},
	} {
		if r, w := watch(c[0], c[1], 1); !w.lost || len(r.bodies) > 0 {
			t.Errorf("%.100q: %q", c, r.bodies)
		}
	}
}

func TestTwoVersionsOfARequestEndTheWatch(t *testing.T) {
	w := newWatcher(&server{}, &recorder{}, 0, 0)
	for i, request := range []string{plainGet, plainGet, strings.Replace(plainGet, "h", "e", 1)} {
		w.add(intercept.Client, &tcp.Segment{Payload: []byte(request)}, noon)
		if w.lost != (i == 2) {
			t.Errorf("after %d segments, lost is %v", i+1, w.lost)
		}
	}
}

func FuzzWatcher(f *testing.F) {
	f.Add(plainGet+plainGet, ok+"Content-Length: 1\r\n\r\nx"+chunked+"1\r\nx\r\n0\r\n\r\n", uint64(1))
	f.Fuzz(func(t *testing.T, requests, responses string, seed uint64) {
		if r, _ := watch(requests, responses, seed); r.waiting != 0 {
			t.Errorf("%d requests are not accounted for", r.waiting)
		}
	})
}

func FuzzAnswer(f *testing.F) {
	f.Add(`Range: bytes=5-|If-Range: "x"`, `Cache-Control: max-age=60|Etag: "x"|Vary: a`, uint16(100))
	f.Fuzz(func(t *testing.T, requestFields, responseFields string, size uint16) {
		r, err := parseRequest(head("GET / HTTP/1.1|"+requestFields), &server{}, noon)
		if err != nil {
			return
		}
		response, err := parseResponse(head("HTTP/1.1 200 OK|"+responseFields), r)
		if err != nil {
			return
		}
		if o := newObject(r, response, noon); o != nil {
			o.Size = int64(size)
			if _, from, to := o.answer(r, nil, noon); from < 0 || from > to || to > o.Size {
				t.Errorf("bytes %d to %d of %d", from, to, o.Size)
			}
		}
	})
}

func TestTheLeastRecentlyUsedGoesFirst(t *testing.T) {
	var gone []uint64
	x := newIndex(3*fileGrain, func(e *entry) { gone = append(gone, e.nonce) })
	var entries []*entry
	for n := range 5 {
		o := stored(t, "", "Cache-Control: max-age=60")
		o.Name[0] = byte(n)
		entries = append(entries, newEntry(o, uint64(n)))
		x.add(entries[n])
		x.touch(entries[0])
	}
	if !slices.Equal(gone, []uint64{1, 2}) || x.used != 3*fileGrain {
		t.Errorf("%v have gone, and %d bytes are used", gone, x.used)
	}
}

func TestVariantsLiveSideBySide(t *testing.T) {
	x := newIndex(1<<30, func(*entry) {})
	for n := range 20 {
		x.add(newEntry(stored(t, fmt.Sprint("A: ", n), "Cache-Control: max-age=60|Vary: A"), uint64(n)))
	}
	newest := get(t, "A:  19")
	oldest := get(t, "A: 0")
	without := get(t, "")
	if e := x.find(newest.name, newest.Header); x.count != maxVariants || e == nil || e.nonce != 19 || x.find(oldest.name, oldest.Header) != nil || x.find(without.name, without.Header) != nil {
		t.Errorf("%d variants, and %+v", x.count, e)
	}
}

func readWhole(dir string, r ref) (*object, []byte, error) {
	f, o, err := openFile(dir, r, os.O_RDONLY)
	if err != nil {
		return nil, nil, err
	}
	defer f.close()
	body, err := f.read(nil, 0, int(o.Size))
	return o, body, err
}

// The file in testdata is never written anew.
func TestVersion1ObjectsStillOpen(t *testing.T) {
	o, body, err := readWhole("testdata/v1", ref{get(t, "").name, 1})
	if err != nil || o.URL != "http://h/a" || o.Header.Get("Odd") != "\xff" || string(body) != strings.Repeat("0123456789", 1700) || !o.expires().Equal(noon.Add(time.Minute)) {
		t.Errorf("%+v, %d bytes: %v", o, len(body), err)
	}
}

func TestAnyDamageToAFileIsFound(t *testing.T) {
	r, dir := ref{get(t, "").name, 1}, t.TempDir()
	sound, err := os.ReadFile(r.path("testdata/v1"))
	if _, created := createFile(dir, r); err != nil || created != nil {
		t.Fatal(err, created)
	}
	for at := 0; at < len(sound); at += 1 + min(at, len(sound)-at)/100 {
		flipped := bytes.Clone(sound)
		flipped[at] ^= 4
		for _, content := range [][]byte{flipped, sound[:at]} {
			if err := os.WriteFile(r.path(dir), content, 0o600); err != nil {
				t.Fatal(err)
			}
			if _, _, err := readWhole(dir, r); !errors.Is(err, errDamaged) && !errors.Is(err, errNewer) {
				t.Fatalf("damage at %d of %d bytes: %v", at, len(content), err)
			}
		}
	}
}

func FuzzNeighboursAndRecords(f *testing.F) {
	f.Add(stored(f, "", "Cache-Control: max-age=60").encode())
	f.Add(appendSized(appendSized(nil, intercept.NewDigest(1)), nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		if o, err := decodeObject(data); err == nil {
			if _, from, to := o.answer(get(t, ""), nil, noon); from > to {
				t.Errorf("bytes %d to %d", from, to)
			}
		}
		if _, changes, err := readChanges(bytes.NewReader(data)); err == nil && len(changes) != len(data)/changeSize-1 {
			t.Errorf("%d changes", len(changes))
		}
		if digests, err := readDigests(bytes.NewReader(data)); err == nil {
			union := intercept.Union(digests[:]...)
			if neighbour, _ := Nearest([]Lookaround{digests}, intercept.Name{}, mostHops); neighbour == 0 && !union.Has(intercept.Name{}) {
				t.Error("the union lacks a name")
			}
		}
	})
}

func TestOneFolderHasOneOwner(t *testing.T) {
	options := Options{Dir: t.TempDir(), Size: 1 << 20, Radius: 1, Now: time.Now}
	first, err := Open(options)
	if err != nil {
		t.Fatal(err)
	}
	defer first.Close()
	if _, err := Open(options); err == nil || !strings.Contains(err.Error(), "other refrain") {
		t.Error(err)
	}
}

// BenchmarkMillionNames reports the memory of a full index, with the workers' table.
func BenchmarkMillionNames(b *testing.B) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	names, x := new(intercept.Names), newIndex(1<<50, func(*entry) {})
	o := stored(b, "", "Cache-Control: max-age=60")
	for n := range maxObjects + 1000 {
		o.Name, _ = intercept.NameOf(&intercept.Server{}, nil, binary.AppendUvarint(nil, uint64(n)))
		o.URL = fmt.Sprint("http://h/", n)
		x.add(newEntry(o, 1))
		names.Set(o.Name, 1)
	}
	runtime.GC()
	runtime.ReadMemStats(&after)
	b.ReportMetric(float64(x.count), "objects")
	b.ReportMetric(float64(after.HeapAlloc-before.HeapAlloc)/(1<<20), "MiB")
	b.ReportMetric(0, "ns/op")
	runtime.KeepAlive(names)
	runtime.KeepAlive(x)
}

func TestWhichPassingResponsesAreStored(t *testing.T) {
	now := noon
	c, err := Open(Options{Dir: t.TempDir(), Size: 1 << 20, Radius: 1, Now: func() time.Time { return now }, Stepped: true})
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	put, _ := parseRequest(head("PUT /a HTTP/1.1|Host: h"), &server{}, noon)
	for _, step := range []struct {
		name, fields      string
		overtaken, stored bool
	}{{"overtaken by a change", "", true, false}, {"new", "", false, true}, {"known", "", false, false}, {"reloaded", "Pragma: no-cache", false, true}} {
		now = now.Add(time.Millisecond)
		r := get(t, step.fields)
		r.at = now
		response, _ := parseResponse(head("HTTP/1.1 200 OK|Cache-Control: max-age=60|Content-Length: 0"), r)
		c.locked(func() {
			c.asked(r)
			if step.overtaken {
				c.unanswered(put)
			}
			sink := c.answered(r, response)
			if sink != nil {
				sink.finish(true)
			}
			if sink != nil != step.stored || c.index.count == 0 != step.overtaken {
				t.Errorf("%s: stored is %v, with %d objects", step.name, sink != nil, c.index.count)
			}
		})
	}
}
