package httpcache

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// This file is RFC 9111, for a shared cache.

const maxSeconds = 1 << 31

// items returns the members of a field's lists. A comma within quotes parts none.
func items(header http.Header, name string) (list []string) {
	for _, value := range header.Values(name) {
		start, quoted := 0, false
		for i := 0; i <= len(value); i++ {
			switch {
			case i == len(value) || value[i] == ',' && !quoted:
				if item := strings.Trim(value[start:i], " \t"); item != "" {
					list = append(list, item)
				}
				start = i + 1
			case value[i] == '"':
				quoted = !quoted
			case value[i] == '\\' && quoted && i+1 < len(value):
				i++
			}
		}
	}
	return list
}

// directives are those of Cache-Control. The first of each name counts.
type directives map[string]string

func directivesOf(header http.Header, field string) directives {
	d := directives{}
	for _, item := range slices.Backward(items(header, field)) {
		name, value, _ := strings.Cut(item, "=")
		d[strings.ToLower(strings.TrimSpace(name))] = strings.Trim(value, `"`)
	}
	return d
}

func (d directives) has(names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool {
		_, ok := d[name]
		return ok
	})
}

func parseSeconds(text string) (time.Duration, bool) {
	n, err := strconv.ParseUint(text, 10, 64)
	return time.Duration(min(n, maxSeconds)) * time.Second, err == nil || errors.Is(err, strconv.ErrRange)
}

// seconds returns zero for a directive that makes no sense.
func (d directives) seconds(name string) time.Duration {
	n, _ := parseSeconds(d[name])
	return n
}

func dateOf(header http.Header, name string) (time.Time, bool) {
	t, err := http.ParseTime(header.Get(name))
	return t, err == nil
}

// statesLifetime reports whether the origin has said how long a response is fresh. That is never guessed:
// a guess serves a mirror's old signature beside its new index, and asking costs only a round trip.
func statesLifetime(header http.Header) bool {
	return directivesOf(header, "Cache-Control").has("s-maxage", "max-age") || len(header["Expires"]) > 0
}

func lifetimeOf(header http.Header, received time.Time) time.Duration {
	switch control := directivesOf(header, "Cache-Control"); {
	case control.has("s-maxage"):
		return control.seconds("s-maxage")
	case control.has("max-age"):
		return control.seconds("max-age")
	case len(header["Expires"]) > 0:
		expires, _ := dateOf(header, "Expires")
		return min(max(expires.Sub(sentAt(header, received)), 0), maxSeconds*time.Second)
	}
	return 0
}

func sentAt(header http.Header, received time.Time) time.Time {
	if date, ok := dateOf(header, "Date"); ok {
		return date
	}
	return received
}

// isPlainFile reports whether a response without a stated lifetime is worth keeping, to ask the origin about.
// One that was changed in the second that it was sent may change again under the same date.
func isPlainFile(r *request, response *http.Response, received time.Time) bool {
	header := response.Header
	modified, dated := dateOf(header, "Last-Modified")
	settled := dated && sentAt(header, received).Sub(modified) >= time.Second
	return settled && response.StatusCode == http.StatusOK && r.anonymous() && len(header["Set-Cookie"]) == 0
}

// harmless are the fields of a request that do not tell one user from another.
var harmless = []string{
	"Accept", "Accept-Charset", "Accept-Encoding", "Accept-Language", "User-Agent", "Dnt", "Sec-Gpc", "Upgrade-Insecure-Requests", "Priority",
	"Cache-Control", "Pragma", "Range", "If-Range", "If-None-Match", "If-Modified-Since",
	"Host", "Connection", "Keep-Alive", "Proxy-Connection", "Te",
}

// anonymous reports whether a request has no other. Any could be a credential: the origin never agreed to a shared cache.
func (r *request) anonymous() bool {
	for name := range r.Header {
		if !slices.Contains(harmless, name) {
			return false
		}
	}
	return true
}

// birthOf returns when a response's age was zero. One whose Age makes no sense counts as stale.
func birthOf(header http.Header, asked time.Time) time.Time {
	age, ok := time.Duration(0), true
	if ages := header["Age"]; len(ages) > 0 {
		age, ok = parseSeconds(strings.Join(ages, ","))
	}
	if !ok {
		age = maxSeconds * time.Second
	}
	born := asked.Add(-age)
	// Date is cut to whole seconds, which would make a response up to one older than it is.
	if date, ok := dateOf(header, "Date"); ok && date.Add(time.Second).Before(born) {
		return date
	}
	return born
}

// mayStore says whether anything but its freshness keeps a response from being stored.
func mayStore(r *request, status int, header http.Header) bool {
	control := directivesOf(header, "Cache-Control")
	switch {
	case status == http.StatusPartialContent || status == http.StatusNotModified:
	case status == http.StatusPreconditionFailed || status == http.StatusRequestedRangeNotSatisfiable: // these answer one request's fields
	case control.has("no-store", "private", "no-cache") || directivesOf(r.Header, "Cache-Control").has("no-store"):
	case directivesOf(header, "Surrogate-Control").has("no-store"): // it is meant for the origin's own caches, but surely holds for strangers
	case control.has("must-understand") && http.StatusText(status) == "":
	case slices.Contains(items(header, "Vary"), "*"):
	case r.authorized() && !sharesAuthorized(header):
	default:
		return true
	}
	return false
}

func sharesAuthorized(header http.Header) bool {
	return directivesOf(header, "Cache-Control").has("public", "s-maxage", "must-revalidate")
}

// personal are the fields that concern one connection or one user.
var personal = []string{
	"Connection", "Keep-Alive", "Proxy-Connection", "TE", "Trailer", "Transfer-Encoding", "Upgrade", "Content-Length", "Age",
	"Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization", "Set-Cookie", "Set-Cookie2",
}

func storedFields(header http.Header) http.Header {
	stored := header.Clone()
	for _, name := range slices.Concat(personal, items(header, "Connection")) {
		stored.Del(name)
	}
	return stored
}

// ofTheContent are the fields that a 304 cannot change, since they describe the stored bytes.
var ofTheContent = []string{"Content-Encoding", "Content-Md5", "Content-Range", "Etag"}

// varyOf returns the names of the fields that a response depends on.
func varyOf(header http.Header) string {
	return strings.ToLower(strings.Join(slices.Sorted(slices.Values(items(header, "Vary"))), ","))
}

// variantOf stands for the values that a request has in the given fields.
func variantOf(header http.Header, vary string) uint64 {
	if vary == "" {
		return 0
	}
	sum := sha256.New()
	for name := range strings.SplitSeq(vary, ",") {
		value := strings.Join(items(header, name), ",")
		if name == "accept-language" {
			value = strings.ToLower(value)
		}
		sum.Write([]byte(name + strconv.FormatBool(len(header.Values(name)) > 0) + value + "\n"))
	}
	return binary.BigEndian.Uint64(sum.Sum(nil))
}

func (r *request) has(fields ...string) bool {
	return slices.ContainsFunc(fields, func(name string) bool { return len(r.Header[name]) > 0 })
}

func (r *request) authorized() bool { return r.has("Authorization", "Proxy-Authorization") }

func (r *request) conditional() bool { return r.has("If-None-Match", "If-Modified-Since") }

func (r *request) safe() bool {
	return slices.Contains([]string{http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace}, r.Method)
}

// bindsConnection reports whether the connection may stop being HTTP or become one user's, or the server may take a body for a request.
func (r *request) bindsConnection() bool {
	scheme, _, _ := strings.Cut(strings.ToLower(r.Header.Get("Authorization")+r.Header.Get("Proxy-Authorization")), " ")
	oddBody := r.safe() && (r.ContentLength != 0 || len(r.TransferEncoding) > 0)
	return oddBody || r.Method == http.MethodConnect || r.has("Upgrade") || scheme == "ntlm" || scheme == "negotiate"
}

// cacheable reports whether the request is of a kind that the cache stores responses to, or answers.
func (r *request) cacheable() bool {
	return r.named && !r.bindsConnection() && (r.Method == http.MethodGet || r.Method == http.MethodHead)
}

// answerable reports whether the client will take a stored response.
func (r *request) answerable() bool {
	// net/http has already turned Pragma into Cache-Control.
	refuses := directivesOf(r.Header, "Cache-Control").has("no-cache", "no-store")
	return r.cacheable() && !refuses && !r.has("If-Match", "If-Unmodified-Since") && len(items(r.Header, "Range")) <= 1
}

// takes reports whether a response is fresh enough for the request.
func (r *request) takes(born, expires, now time.Time) bool {
	control := directivesOf(r.Header, "Cache-Control")
	tooOld := control.has("max-age") && now.Sub(born) >= control.seconds("max-age")
	return !tooOld && now.Add(control.seconds("min-fresh")).Before(expires)
}
