package httpcache

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"refrain/internal/httpcache/intercept"
)

// An object is all of a stored response but its body. It does not change once it is made.
type object struct {
	Name     intercept.Name
	Server   string
	URL      string
	Status   int
	Header   http.Header
	Size     int64
	Variant  uint64
	Born     time.Time
	Lifetime time.Duration
	// Anonymous says that it was fetched without credentials of any kind. The first release of the cache did not check.
	Anonymous bool
}

func (o *object) expires() time.Time { return o.Born.Add(o.Lifetime) }

// newObject returns nil unless the response may be stored, and is fresh or a plain file.
func newObject(r *request, response *http.Response, now time.Time) *object {
	header := response.Header
	if r.Method != http.MethodGet || !r.cacheable() || !mayStore(r, response.StatusCode, header) {
		return nil
	}
	o := &object{
		Name:      r.name,
		Server:    r.server.Address().String(),
		URL:       r.location(),
		Anonymous: r.anonymous(),
		Status:    response.StatusCode,
		Header:    storedFields(header),
		Variant:   variantOf(r.Header, varyOf(header)),
		Born:      birthOf(header, r.at),
		Lifetime:  lifetimeOf(header, now),
	}
	if len(header["Date"]) == 0 {
		o.Header.Set("Date", now.UTC().Format(http.TimeFormat))
	}
	if !now.Before(o.expires()) && (statesLifetime(header) || !isPlainFile(r, response, now)) {
		return nil
	}
	return o
}

// refreshed returns the object as a 304 leaves it, and whether it may still be stored.
func (o *object) refreshed(r *request, update http.Header, now time.Time) (_ *object, keep bool) {
	fresh, fields := *o, storedFields(update)
	for _, name := range ofTheContent {
		fields.Del(name)
	}
	fresh.Header = o.Header.Clone()
	fresh.Header.Set("Date", now.UTC().Format(http.TimeFormat))
	maps.Copy(fresh.Header, fields)
	fresh.Born = birthOf(update, r.at)
	fresh.Lifetime = lifetimeOf(fresh.Header, now)
	return &fresh, mayStore(r, o.Status, fresh.Header) && varyOf(fresh.Header) == varyOf(o.Header) && fresh.headerSize() <= maxHead
}

func (o *object) headerSize() (size int) {
	for name, values := range o.Header {
		for _, value := range values {
			size += len(name) + len(value) + 4
		}
	}
	return size
}

func weak(tag string) string { return strings.TrimPrefix(tag, "W/") }

// confirmedBy reports whether a 304 to the client's own request is about this object.
func (o *object) confirmedBy(r *request, update http.Header) bool {
	tag, modified := o.Header.Get("Etag"), o.Header.Get("Last-Modified")
	switch {
	case update.Get("Etag") != "":
		return weak(update.Get("Etag")) == weak(tag)
	case r.has("If-None-Match"):
		return tag != "" && slices.Equal(items(r.Header, "If-None-Match"), []string{tag})
	}
	return modified != "" && cmp.Or(update.Get("Last-Modified"), r.Header.Get("If-Modified-Since")) == modified
}

// validators returns the fields that ask the origin whether the object has changed.
func (o *object) validators() (fields string) {
	if o.Status != http.StatusOK {
		return ""
	}
	if tag := o.Header.Get("Etag"); tag != "" {
		fields = "If-None-Match: " + tag + "\r\n"
	}
	if modified := o.Header.Get("Last-Modified"); modified != "" && (o.Anonymous || statesLifetime(o.Header)) { // two users' pages may have one date
		fields += "If-Modified-Since: " + modified + "\r\n"
	}
	return fields
}

// strongValidator returns what names these very bytes, if anything does.
func (o *object) strongValidator() string {
	if tag := o.Header.Get("Etag"); strings.HasPrefix(tag, `"`) {
		return tag
	}
	modified, ok := dateOf(o.Header, "Last-Modified")
	if date, _ := dateOf(o.Header, "Date"); ok && o.Header.Get("Etag") == "" && date.Sub(modified) >= time.Minute {
		return o.Header.Get("Last-Modified")
	}
	return ""
}

// suits reports whether the object is the one for a request, freshness aside.
func (o *object) suits(r *request) bool {
	shared := (!r.authorized() || sharesAuthorized(o.Header)) && (r.anonymous() || statesLifetime(o.Header))
	return shared && o.Name == r.name && o.Variant == variantOf(r.Header, varyOf(o.Header))
}

func (o *object) notModified(r *request) bool {
	if r.has("If-None-Match") {
		tag := weak(o.Header.Get("Etag"))
		return slices.ContainsFunc(items(r.Header, "If-None-Match"), func(t string) bool { return t == "*" || weak(t) == tag })
	}
	since, asked := dateOf(r.Header, "If-Modified-Since")
	modified, known := dateOf(o.Header, "Last-Modified")
	if !known {
		modified, known = dateOf(o.Header, "Date")
	}
	return asked && known && !modified.After(since)
}

// rangeOf returns the bytes that a request asks for. They are none if it cannot be satisfied.
func (o *object) rangeOf(r *request) (from, to int64, ranged bool) {
	spec, ranged := strings.CutPrefix(r.Header.Get("Range"), "bytes=")
	first, last, dashed := strings.Cut(spec, "-")
	if !ranged || !dashed || o.Size == 0 || r.Method != http.MethodGet {
		return 0, o.Size, false
	}
	if r.has("If-Range") && (o.strongValidator() == "" || r.Header.Get("If-Range") != o.strongValidator()) {
		return 0, o.Size, false
	}
	start, noStart := strconv.ParseUint(first, 10, 62)
	end, noEnd := strconv.ParseUint(last, 10, 62)
	switch {
	case first == "" && noEnd == nil:
		return max(o.Size-int64(end), 0), o.Size, true
	case noStart == nil && last == "":
		return min(int64(start), o.Size), o.Size, true
	case noStart == nil && noEnd == nil && start <= end:
		return min(int64(start), o.Size), min(int64(end)+1, o.Size), true
	}
	return 0, o.Size, false
}

// answer returns the head of the response to a request, with any fields that are for this client alone, and the part of the body that follows it.
func (o *object) answer(r *request, own http.Header, now time.Time) (head []byte, from, to int64) {
	status, header := o.Status, o.Header.Clone()
	to = o.Size
	if status == http.StatusOK {
		var ranged bool
		from, to, ranged = o.rangeOf(r)
		switch {
		case o.notModified(r):
			status = http.StatusNotModified
			for _, name := range []string{"Content-Type", "Content-Encoding", "Content-Language", "Content-Md5"} {
				header.Del(name)
			}
		case ranged && from == to:
			status = http.StatusRequestedRangeNotSatisfiable
			header = http.Header{"Date": header["Date"], "Content-Range": {fmt.Sprint("bytes */", o.Size)}}
		case ranged:
			status = http.StatusPartialContent
			header.Set("Content-Range", contentRange(from, to, o.Size))
		}
	}
	maps.Copy(header, own)
	header.Set("Age", strconv.Itoa(int(max(now.Sub(o.Born), 0)/time.Second)))
	header.Add("Cache-Status", "refrain; hit")
	if hasBody(status) {
		header.Set("Content-Length", strconv.FormatInt(to-from, 10))
	}
	if r.Close {
		header.Set("Connection", "close")
	} else if r.ProtoMinor == 0 {
		header.Set("Connection", "keep-alive")
	}
	if !hasBody(status) || r.Method == http.MethodHead {
		from = to
	}
	var text bytes.Buffer
	fmt.Fprintf(&text, "HTTP/1.1 %03d %s\r\n", status, http.StatusText(status))
	_ = header.Write(&text) // to memory
	return append(text.Bytes(), crlf...), from, to
}

func contentRange(from, to, size int64) string {
	return fmt.Sprintf("bytes %d-%d/%d", from, to-1, size)
}
