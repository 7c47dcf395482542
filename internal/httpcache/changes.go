package httpcache

import (
	"cmp"
	"crypto/sha256"
	"hash/crc32"
	"net/http"
	"net/url"
	"strings"
	"time"
)

// This file finds out what has changed at an origin, and removes what that makes obsolete.

// A urlKey stands for a URL, however it is spelt and at whichever of its host's addresses it is asked for.
type urlKey uint64

func keyOf(location string) urlKey {
	if u, err := url.Parse(location); err == nil {
		location = hostOf(u) + cmp.Or(u.Path, "/") + "?" + u.RawQuery
	}
	sum := sha256.Sum256([]byte(location))
	return urlKey(be.Uint64(sum[:]))
}

func hostOf(u *url.URL) string {
	return strings.TrimSuffix(strings.ToLower(u.Hostname()), ".") + ":" + cmp.Or(strings.TrimLeft(u.Port(), "0"), "80")
}

// location returns the request's whole URL.
func (r *request) location() string {
	if r.URL.IsAbs() {
		return r.RequestURI
	}
	return "http://" + cmp.Or(r.Host, r.server.Address().String()) + r.RequestURI
}

// A version is the sums of a response's validators. Zero is none.
type version struct{ tag, modified uint32 }

func versionOf(header http.Header) version {
	sum := func(text string) uint32 { return crc32.Checksum([]byte(text), castagnoli) }
	return version{sum(weak(header.Get("Etag"))), sum(header.Get("Last-Modified"))}
}

// differs reports whether two responses are known to be of different content.
func (v version) differs(other version) bool {
	if v.tag != 0 && other.tag != 0 {
		return v.tag != other.tag
	}
	return v.modified != 0 && other.modified != 0 && v.modified != other.modified
}

// supersedes reports whether a response to a GET or HEAD shows that an object is no longer the origin's.
func supersedes(r *request, response *http.Response, old *entry) bool {
	if r.authorized() && !old.authorized || !r.anonymous() && !old.stated {
		return false // it may be for this user alone
	}
	switch response.StatusCode {
	case http.StatusOK, http.StatusPartialContent, http.StatusNotModified:
		return old.version.differs(versionOf(response.Header))
	case http.StatusNotFound, http.StatusGone:
		return !old.missing
	}
	return false
}

// invalidated returns the URLs that a response to any other request makes obsolete.
func invalidated(r *request, response *http.Response) (urls []urlKey) {
	if r.safe() || response.StatusCode >= http.StatusBadRequest {
		return nil
	}
	urls = append(urls, keyOf(r.location()))
	base, err := url.Parse(r.location())
	if err != nil {
		return urls
	}
	for _, field := range []string{"Location", "Content-Location"} {
		target, err := base.Parse(response.Header.Get(field))
		if err == nil && len(response.Header[field]) > 0 && hostOf(target) == hostOf(base) {
			urls = append(urls, keyOf(target.String()))
		}
	}
	return urls
}

// A change makes a URL's objects from before its time obsolete.
type change struct {
	url urlKey
	at  time.Time
}

const maxChanges = 1 << 14

// A changeLog has the latest changes, for responses that were under way at the time, and for the neighbours.
type changeLog struct {
	ring      []change
	count     uint64
	latest    map[urlKey]time.Time
	forgotten time.Time // the latest of those that there was no room for
}

// add reports whether the change is news.
func (l *changeLog) add(c change) bool {
	if !c.at.After(l.latest[c.url]) {
		return false
	}
	if len(l.ring) < maxChanges {
		l.ring = append(l.ring, change{})
	}
	place := &l.ring[l.count%maxChanges]
	if l.latest[place.url].Equal(place.at) {
		delete(l.latest, place.url)
	}
	if place.at.After(l.forgotten) {
		l.forgotten = place.at
	}
	*place, l.latest[c.url] = c, c.at
	l.count++
	return true
}

// since reports whether a URL may have changed at or after the given time.
func (l *changeLog) since(url urlKey, t time.Time) bool {
	return !t.After(l.latest[url]) || !t.After(l.forgotten)
}

// invalidate takes a change that this node has seen.
func (c *Cache) invalidate(url urlKey, at time.Time) {
	c.remove(url, forever)
	if c.log.add(change{url, at}) && c.peers != nil {
		c.peers.announce()
	}
}

// remove takes out a URL's objects that were born by the given second, and those on their way to the disk.
func (c *Cache) remove(url urlKey, bornBy uint32) {
	for _, f := range c.fills {
		if f.url == url && unixSeconds(f.object.Born) <= bornBy {
			f.finish(false)
		}
	}
	if n := c.index.removeBornBy(url, bornBy); n > 0 {
		c.stats.Invalidated += uint64(n)
		c.syncSoon()
	}
	if !c.loaded && len(c.obsolete) < maxObjects {
		c.obsolete = append(c.obsolete, url)
	}
}
