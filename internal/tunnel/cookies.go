package tunnel

import (
	"crypto/subtle"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/crypto/blake2s"
	"golang.org/x/crypto/chacha20poly1305"
)

// An initiation by key pairs ends in two MACs, as WireGuard's does. The first shows that its sender knows whom
// it calls, so that a stranger costs one hash. The second shows that it hears what is sent to its address.
// That is asked for only under load, and then each address gets a share of the time.

const (
	macSize    = blake2s.Size128
	cookieSize = 4 + chacha20poly1305.NonceSizeX + macSize + tagSize // of its message
	cookieLife = 2 * time.Minute

	// These count initiations in a second.
	calmRate    = 20
	addressRate = 5
	// maxAddresses may have a share in one second.
	maxAddresses = 256
)

type mac = [macSize]byte

func macOf(key []byte, message []byte) mac {
	hash, _ := blake2s.New128(key) // the key has a valid length
	_, _ = hash.Write(message)
	return mac(hash.Sum(nil))
}

func labelledKey(label string, public [32]byte) []byte {
	key := blake2s.Sum256(append([]byte(label), public[:]...))
	return key[:]
}

func macKey(public [32]byte) []byte    { return labelledKey("refrain mac 1", public) }
func cookieKey(public [32]byte) []byte { return labelledKey("refrain cookie 1", public) }

// A cookieJar is the caller's side.
type cookieJar struct {
	cookie mac
	until  time.Duration
}

// sign appends both MACs to an initiation for the holder of a public key.
func (j *cookieJar) sign(now time.Duration, callee [32]byte, message []byte) []byte {
	first := macOf(macKey(callee), message)
	message = append(slices.Clip(message), first[:]...)
	var second mac
	if now < j.until {
		second = macOf(j.cookie[:], message)
	}
	return append(message, second[:]...)
}

// take reports whether a message has a cookie in answer to the initiation.
func (j *cookieJar) take(now time.Duration, callee [32]byte, initiation, message []byte) bool {
	if len(message) != cookieSize {
		return false
	}
	aead, _ := chacha20poly1305.NewX(cookieKey(callee))
	first := macOf(macKey(callee), initiation)
	nonce, sealed := message[4:][:aead.NonceSize()], message[4+aead.NonceSize():]
	cookie, err := aead.Open(nil, nonce, sealed, first[:])
	if err == nil {
		j.cookie, j.until = mac(cookie), now+cookieLife
	}
	return err == nil
}

// A gate is the called end's side.
type gate struct {
	public [32]byte
	macKey []byte
	fill   func([]byte) // with random bytes

	secret      [32]byte
	secretUntil time.Duration

	second      time.Duration // in which these have been counted
	initiations int
	byAddress   map[netip.Prefix]int
	loadedUntil time.Duration
}

func newGate(public [32]byte, fill func([]byte)) gate {
	return gate{public: public, macKey: macKey(public), fill: fill, byAddress: map[netip.Prefix]int{}}
}

// admit returns an initiation without its MACs, or else why not and perhaps a cookie to send.
func (g *gate) admit(now time.Duration, from netip.AddrPort, message []byte) (initiation, answer []byte, _ Refusal) {
	if len(message) < cookieSize+2*macSize { // no answer is longer than its cause
		return nil, nil, Garbled
	}
	signed, second := message[:len(message)-macSize], message[len(message)-macSize:]
	initiation, first := signed[:len(signed)-macSize], signed[len(signed)-macSize:]
	if !isSame(macOf(g.macKey, initiation), first) {
		return nil, nil, WrongKey
	}
	if !g.isLoaded(now) {
		return initiation, nil, NotRefused
	}
	cookie := g.cookieFor(now, from)
	if !isSame(macOf(cookie[:], signed), second) {
		return nil, g.sealCookie(cookie, first, SlotOf(message)), Throttled
	}
	if !g.hasShare(from.Addr()) {
		return nil, nil, Throttled
	}
	return initiation, nil, NotRefused
}

func isSame(wanted mac, got []byte) bool { return subtle.ConstantTimeCompare(wanted[:], got) == 1 }

// isLoaded counts an initiation.
func (g *gate) isLoaded(now time.Duration) bool {
	if second := now.Truncate(time.Second); second != g.second {
		g.second, g.initiations = second, 0
		clear(g.byAddress)
	}
	g.initiations++
	if g.initiations > calmRate {
		g.loadedUntil = now + time.Second
	}
	return now < g.loadedUntil
}

// networkOf takes an IPv6 network for one address, since any host there can have many.
func networkOf(address netip.Addr) netip.Prefix {
	network, _ := address.WithZone("").Prefix(min(address.BitLen(), 64))
	return network
}

func (g *gate) refund(address netip.Addr) {
	network := networkOf(address)
	g.byAddress[network]--
	if g.byAddress[network] <= 0 {
		delete(g.byAddress, network)
	}
}

func (g *gate) hasShare(address netip.Addr) bool {
	network := networkOf(address)
	used, known := g.byAddress[network]
	if used >= addressRate || !known && len(g.byAddress) >= maxAddresses {
		return false
	}
	g.byAddress[network]++
	return true
}

func (g *gate) cookieFor(now time.Duration, from netip.AddrPort) mac {
	if now >= g.secretUntil {
		g.fill(g.secret[:])
		g.secretUntil = now + cookieLife
	}
	address, _ := from.MarshalBinary() // which never fails
	return macOf(g.secret[:], address)
}

func (g *gate) sealCookie(cookie mac, firstMAC []byte, slot int) []byte {
	aead, _ := chacha20poly1305.NewX(cookieKey(g.public))
	nonce := make([]byte, aead.NonceSize())
	g.fill(nonce)
	return aead.Seal(append(messageHeader(cookieReply, uint32(slot)), nonce...), nonce, cookie[:], firstMAC)
}
