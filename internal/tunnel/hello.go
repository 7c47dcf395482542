package tunnel

import (
	"encoding/binary"
	"slices"
)

// The first byte of a handshake message. The three after it name the receiver's
// session, except in an initiation and its cookie, which have the caller's slot for the peer.
const (
	initiation     = 1 + iota // Noise: psk, e; then a hello
	response                  // Noise: e, ee; then a hello
	confirmation              // an empty sealed message, which proves that the initiation was no replay
	completion                // the same in return
	pairInitiation            // Noise: e, es, s, ss; then a hello and two MACs. Its response is: e, ee, se, psk.
	cookieReply               // asks for it again, with a cookie
)

const (
	sessionMask = 1<<24 - 1
	maxMessage  = 512
)

// A hello is what an end says of itself: a fixed part that every version has, and from version 2 on a list of features.
type hello struct {
	greeting
	features Features
	payload  uint8
}

type greeting struct {
	MinVersion, MaxVersion uint8
	Lanes                  uint8
	Flags                  uint8
	Session                uint32
	Instance               uint64 // random for each run
	Epoch                  uint64 // the initiator's present one; the responder's choice
	StoreSize              uint64
	Stamp                  uint64 // grows with each initiation
	MoreFlags              uint8  // which the first two releases leave out
}

// These flags are about one handshake. The others are in version1.go.
const (
	wantsFlush = 1 << iota
	waitsForCall
)

// Each feature in the list is its kind, the length of its value, and that. One that is unknown is skipped.
const (
	payloadFeature = 1 // what the frames are, in a byte
	blocksFeature  = 2
	chaChaFeature  = 3
	poolFeature    = 4
	tierFeature    = 5
	limitFeature   = 6
)

// The payloads. An IP packet crosses behind an Ethernet header with no addresses, which its flow's base makes free.
const (
	ethernetPayload = iota
	ipPayload
)

// Features are what has been added since the first release.
type Features struct {
	Repairs, Accelerates bool
	HandsBack            bool // it goes on with an accelerated connection that the other end has left
	Shares               bool // the stores work both ways
	Restores             bool // it can agree on pages from an earlier epoch
	Saves                bool // it keeps its stores on disk; of Terms, either end does
	Blocks               bool // it takes trains and blocks
	Pools                bool // it keeps the peer's bytes in a pool; Terms say that of the peer alone
	Tiered               bool // it has a larger store on a disk
	TellsLimit           bool // it says what limits the traffic that it sends
	ChaCha               bool // it has no instructions for AES, and seals with ChaCha20-Poly1305; of Terms, either end does
}

func (f Features) and(o Features) Features {
	return Features{
		Repairs: f.Repairs && o.Repairs, Accelerates: f.Accelerates && o.Accelerates, HandsBack: f.HandsBack && o.HandsBack,
		Shares: f.Shares && o.Shares, Restores: f.Restores && o.Restores, Saves: f.Saves || o.Saves, Blocks: f.Blocks && o.Blocks,
		Tiered: f.Tiered && o.Tiered, TellsLimit: f.TellsLimit && o.TellsLimit, ChaCha: f.ChaCha || o.ChaCha,
	}
}

func (h hello) bytes() []byte {
	h.setFlags(h.features)
	out, _ := binary.Append(nil, be, h.greeting) // a struct of numbers always encodes
	if h.MaxVersion == 1 {
		return shorten(out)
	}
	out = append(out, payloadFeature, 1, h.payload)
	if h.features.Blocks {
		out = append(out, blocksFeature, 0)
	}
	if h.features.ChaCha {
		out = append(out, chaChaFeature, 0)
	}
	if h.features.Pools {
		out = append(out, poolFeature, 0)
	}
	if h.features.Tiered {
		out = append(out, tierFeature, 0)
	}
	if h.features.TellsLimit {
		out = append(out, limitFeature, 0)
	}
	return out
}

func parseHello(payload []byte) (h hello, ok bool) {
	size, err := binary.Decode(append(slices.Clip(payload), 0), be, &h.greeting)
	if err != nil {
		return h, false
	}
	h.features = h.flagged()
	for list := payload[min(size, len(payload)):]; len(list) > 0 && h.MaxVersion > 1; {
		kind := list[0]
		var value []byte
		if value, list, ok = cut(list[1:]); !ok {
			return h, false
		}
		switch {
		case kind == payloadFeature && len(value) > 0:
			h.payload = value[0]
		case kind == blocksFeature:
			h.features.Blocks = true
		case kind == poolFeature:
			h.features.Pools = true
		case kind == tierFeature:
			h.features.Tiered = true
		case kind == limitFeature:
			h.features.TellsLimit = true
		case kind == chaChaFeature:
			h.features.ChaCha = true
		}
	}
	return h, true
}

// version returns the newest protocol that the two ends share, or zero if they cannot talk.
func (h *hello) version(peer *hello) int {
	newest := min(h.MaxVersion, peer.MaxVersion)
	if newest < max(h.MinVersion, peer.MinVersion) || h.payload != peer.payload {
		return 0
	}
	return int(newest)
}

// common returns the features that the two ends will use.
func (h *hello) common(peer *hello) Features {
	f := h.features.and(peer.features)
	f.ChaCha = f.ChaCha && h.version(peer) > 1
	f.Tiered = f.Tiered && h.version(peer) > 1
	f.TellsLimit = f.TellsLimit && h.version(peer) > 1
	return f
}

func (h *hello) sane() bool {
	return h.Lanes >= 1 && h.Lanes <= MaxLanes && h.Session <= sessionMask && h.StoreSize >= 64<<10
}

func messageHeader(kind byte, session uint32) []byte {
	return be.AppendUint32(nil, uint32(kind)<<24|session)
}
