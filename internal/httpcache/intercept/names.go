package intercept

import (
	"bytes"
	"crypto/sha256"
	"net/netip"
	"sync/atomic"
)

// A Server is an address, a port and the VLANs. It is part of every name, or any
// client could give a host name the content of a server of its own.
type Server [22]byte

// ServerOf returns the server at an address.
func ServerOf(address netip.AddrPort, vlans uint32) (s Server) {
	ip := address.Addr().As16()
	be.AppendUint32(be.AppendUint16(append(s[:0], ip[:]...), address.Port()), vlans)
	return s
}

// Address leaves the VLANs out.
func (s *Server) Address() netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom16([16]byte(s[:])).Unmap(), be.Uint16(s[16:]))
}

// A Name stands for a server, a host and a target.
type Name [16]byte

// maxNamed is the most bytes of host and target.
const maxNamed = 2000

// NameOf reports false if the host and target are too long to have a name.
func NameOf(server *Server, host, target []byte) (Name, bool) {
	if len(host)+len(target) > maxNamed {
		return Name{}, false
	}
	var room [len(server) + maxNamed + 1]byte
	text := append(room[:0], server[:]...)
	for _, b := range host {
		if 'A' <= b && b <= 'Z' {
			b += 'a' - 'A'
		}
		text = append(text, b)
	}
	sum := sha256.Sum256(append(append(text, '\n'), target...))
	return Name(sum[:]), true
}

var crlf, space = []byte("\r\n"), []byte(" ")

// ReadName names the request that text starts with, and returns what follows its head, if that is all there.
// It only has to agree with itself: whether the request is well formed is judged off the packet path.
func ReadName(server *Server, text []byte) (name Name, rest []byte, ok bool) {
	line, rest, ok := bytes.Cut(text, crlf)
	_, line, _ = bytes.Cut(line, space)
	target, version, _ := bytes.Cut(line, space)
	if !ok || !bytes.HasPrefix(version, []byte("HTTP/1.")) {
		return name, nil, false
	}
	var host []byte
	for {
		line, rest, ok = bytes.Cut(rest, crlf)
		if !ok && host == nil {
			return name, nil, false
		}
		if !ok || len(line) == 0 {
			break
		}
		if len(line) >= 5 && bytes.EqualFold(line[:5], []byte("host:")) {
			host = bytes.Trim(line[5:], " \t")
		}
	}
	name, ok = NameOf(server, host, target)
	return name, rest, ok
}

const (
	nameWays    = 16
	nameBuckets = 1 << 17
)

// Names is the table that tells the workers which requests are worth a question. One goroutine
// writes it. It may lack a name, which costs a miss, or have one too many, which costs a question.
type Names struct {
	// Now is in the seconds that names expire by.
	Now atomic.Uint32
	// Busy says that the source cannot answer soon.
	Busy atomic.Bool
	// Nearby, if set, has the names that neighbours may have.
	Nearby atomic.Pointer[Digest]

	buckets [nameBuckets][nameWays]atomic.Uint64 // a tag and an expiry
}

func (t *Names) bucket(name *Name) (*[nameWays]atomic.Uint64, uint32) {
	return &t.buckets[be.Uint32(name[:])%nameBuckets], be.Uint32(name[4:]) | 1
}

// Set lists a name until the given time, or removes it if that is zero.
func (t *Names) Set(name Name, expiry uint32) {
	bucket, tag := t.bucket(&name)
	place := 0
	for i := range bucket {
		entry := bucket[i].Load()
		if uint32(entry>>32) == tag {
			bucket[i].Store(uint64(tag)<<32 | uint64(expiry))
			return
		}
		if uint32(entry) < uint32(bucket[place].Load()) {
			place = i
		}
	}
	if expiry != 0 {
		bucket[place].Store(uint64(tag)<<32 | uint64(expiry))
	}
}

func (t *Names) has(name *Name) bool {
	bucket, tag := t.bucket(name)
	for i := range bucket {
		if entry := bucket[i].Load(); uint32(entry>>32) == tag && uint32(entry) > t.Now.Load() {
			return true
		}
	}
	nearby := t.Nearby.Load()
	return nearby != nil && nearby.Has(*name)
}

// hasAny reports whether one of the requests at the start of a payload is a GET or HEAD of a listed name.
func (t *Names) hasAny(server *Server, payload []byte) bool {
	for bytes.HasPrefix(payload, []byte("GET ")) || bytes.HasPrefix(payload, []byte("HEAD ")) {
		name, rest, ok := ReadName(server, payload)
		if ok && t.has(&name) {
			return true
		}
		payload = rest
	}
	return false
}
