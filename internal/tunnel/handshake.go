package tunnel

import (
	"bytes"
	"cmp"
	"io"
	"net/netip"
	"slices"
	"time"

	"github.com/flynn/noise"

	"refrain/internal/protocol"
)

const (
	retryEvery   = 250 * time.Millisecond
	attemptLimit = 5 * time.Second // for one ephemeral key
	suspectAt    = 2 * time.Second // of silence, a restart of the peer
	rotateAfter  = 2 * time.Minute
	rotateIdle   = time.Hour // if no frame has been sent
	rotateAt     = 1 << 28   // datagrams
	keyGrace     = 10 * time.Second
	maxOffers    = 8
)

// HandshakeConfig describes this end.
type HandshakeConfig struct {
	Credentials Credentials // at the start
	Random      io.Reader
	Version     int // the newest that it speaks
	Lanes       int
	StoreSize   int
	Waits       bool // it has no peer to call
	Routed      bool // it carries IP packets
	Slot        int  // of the peer, if it is routed
	// Patience, if set, is how long the pause between two calls may grow, from Now on. It is for a node with many to call.
	Patience, Now time.Duration
	Features                // that it has
	Origin        time.Time // the wall clock's reading at time zero

	// Send transmits a handshake message.
	Send func(to netip.AddrPort, message []byte)
	// Install is called whenever the terms change.
	Install func(Terms, Change)
}

// Terms are what the two ends have agreed.
type Terms struct {
	Keys      Keys
	Version   int
	Peer      netip.AddrPort // where the handshake came from
	Lanes     int            // the greater of the two ends' numbers
	StoreSize int            // the smaller
	Leader    bool           // this end chooses the lanes' ports, and the other follows
	Flushed   bool           // the epoch must begin with nothing from the last
	RoundTrip time.Duration  // about, as the handshake has had it
	Pooled    bool           // the peer is a hub, and says what room it has for this end
	Features                 // that both ends have

	epoch, instance uint64
}

// A Change says what an end must do with new Terms, besides using its keys.
type Change uint8

// The changes.
const (
	NewKeys  Change = iota
	Flush           // stop using what the store holds
	NewEpoch        // reset the stores and the lanes
	Expired         // the keys are of no use to anybody
)

// A Refusal is a reason why a handshake message was refused.
type Refusal uint8

// The refusals.
const (
	NotRefused   Refusal = iota
	Garbled              // or not meant for this end at this time
	WrongKey             // or forged
	WrongVersion         // the peer speaks no protocol that this end does, or carries another kind of frame
	Reflected            // it is this end's own
	Stale                // a replay, or from a peer whose clock has gone back
	Throttled            // under load
	Refusals             // counts them
)

// A Handshake makes sessions and replaces them. Nothing that a stranger sends,
// recorded or made up, changes the link.
type Handshake struct {
	HandshakeConfig
	instance         uint64
	terms            Terms
	since            time.Duration // of the current session
	lanes, lanesThen Activity      // now, and at its start
	flush            bool          // wanted
	ranks            int

	attempt  *attempt
	calledAt time.Duration
	calledAs uint32 // the last attempt's session: a late response to it must not pass for a wrong key
	twins    twinWatch
	offers   []*offer

	id         identity
	names      [2]string // its public keys
	outdated   bool      // the session is from earlier credentials
	outdatedAt time.Duration
	otherPeer  bool // those had another public key of the peer

	// These are for key pairs.
	gate        gate
	jar         cookieJar
	newestStamp uint64 // of the peer's initiations
	vouched     int    // for so many of those, in a second
	vouchedIn   time.Duration
}

// An attempt is a handshake that this end began.
type attempt struct {
	ephemeral [32]byte
	own, peer hello
	session   *Session // once the peer has responded
	from      netip.AddrPort
	message   []byte
	began     time.Duration
	sentAt    time.Duration
	firstTrip time.Duration // until the response
	slot      int           // which a cookie names
}

// initiate gives the same result each time, so each response can be tried on a
// state that no forged one has changed.
func (a *attempt) initiate(id *identity) (*noise.HandshakeState, []byte) {
	state := id.newNoise(bytes.NewReader(a.ephemeral[:]), true)
	message, _, _, _ := state.WriteMessage(messageHeader(id.initiationKind(), uint32(a.slot)), a.own.bytes()) // nothing here can fail
	return state, message
}

// An offer is a response that awaits its confirmation.
type offer struct {
	initiation, response []byte
	own, peer            hello
	session              *Session
	from                 netip.AddrPort
	made                 time.Duration
}

// NewHandshake returns a handshake with a new instance id.
func NewHandshake(config HandshakeConfig) *Handshake {
	h := &Handshake{HandshakeConfig: config, since: config.Now, calledAt: -never}
	h.instance = h.random()
	h.useCredentials(config.Credentials)
	return h
}

func (h *Handshake) fill(secret []byte) { fill(h.Random, secret) }

func fill(random io.Reader, secret []byte) {
	if _, err := io.ReadFull(random, secret); err != nil {
		panic("no random numbers: " + err.Error()) // as crypto/rand itself would
	}
}

func (h *Handshake) random() uint64 {
	var word [8]byte
	h.fill(word[:])
	return be.Uint64(word[:])
}

func (h *Handshake) hello(now time.Duration) hello {
	own := hello{features: h.Features, payload: ethernetPayload, greeting: greeting{
		MinVersion: protocol.OldestVersion, MaxVersion: uint8(h.Version), Lanes: uint8(h.Lanes), Instance: h.instance, Epoch: h.terms.epoch,
		StoreSize: uint64(h.StoreSize), Stamp: uint64(h.Origin.Add(now).UnixNano()),
	}}
	own.features.Blocks = h.Blocks && h.Version > 1
	for own.Session == 0 || own.Session == h.calledAs || h.terms.Keys.find(own.Session) != nil {
		own.Session = uint32(h.random()) & sessionMask
		if h.Version > 1 {
			own.Session %= 1 << pathShift
		}
		if h.Routed {
			own.Session = own.Session&^(Slots-1) | uint32(h.Slot)
		}
	}
	if h.Routed {
		own.payload = ipPayload
	}
	if h.Waits {
		own.Flags |= waitsForCall
	}
	if h.flush {
		own.Flags |= wantsFlush
	}
	return own
}

// RequestFlush has both ends flush their stores with the next handshake, which starts at once.
func (h *Handshake) RequestFlush() { h.flush = true }

// Flushing reports whether a requested flush has yet to happen.
func (h *Handshake) Flushing() bool { return h.flush }

// Activity is what all the lanes have done.
type Activity struct {
	Heard    time.Duration // when data last came
	HeardOld time.Duration // and when under keys that have been replaced
	Sent     uint64        // datagrams
	Frames   uint64
}

// Tick starts and repeats handshakes with peer, which may be unknown.
func (h *Handshake) Tick(now time.Duration, peer netip.AddrPort, lanes Activity) {
	h.lanes = lanes
	h.expire(now)
	h.offers = slices.DeleteFunc(h.offers, func(o *offer) bool { return now-o.made > 2*attemptLimit })
	age := now - h.since
	if age > keyGrace && h.terms.Keys.forgetOlder() {
		h.Install(h.terms, NewKeys)
	}
	if !h.terms.Leader {
		age -= keyGrace // lets the leader go first
	}
	silence := now - max(lanes.Heard, h.since)
	worn := age > rotateAfter && lanes.Frames > h.lanesThen.Frames || age > rotateIdle || lanes.Sent-h.lanesThen.Sent > rotateAt
	// Two handshakes that cross can each win at one end. That must be mended before the other's keys are forgotten.
	split := lanes.HeardOld > h.since+keyGrace/2
	needed := h.terms.epoch == 0 || h.flush || h.outdated || silence > suspectAt || worn || split
	if h.attempt != nil && now-h.attempt.began > attemptLimit {
		h.attempt = nil
	}
	if !peer.IsValid() {
		return
	}
	if h.outdated {
		silence = max(silence, now-h.outdatedAt)
	}
	pause := min(max(silence/64, retryEvery), time.Second)
	if h.Patience > 0 {
		pause = min(max(silence/8, retryEvery), h.Patience)
	}
	if h.attempt == nil && needed && (h.Patience == 0 || now-h.calledAt >= pause) {
		a := &attempt{own: h.hello(now), began: now, sentAt: -never, slot: h.Slot}
		h.fill(a.ephemeral[:])
		_, a.message = a.initiate(&h.id)
		h.attempt, h.calledAs = a, a.own.Session
	}
	if a := h.attempt; a != nil && now-a.sentAt >= pause {
		h.call(now, cmp.Or(a.from, peer))
	}
}

// call sends the attempt's message.
func (h *Handshake) call(now time.Duration, to netip.AddrPort) {
	a := h.attempt
	a.sentAt, h.calledAt = now, now
	if a.message[0] == pairInitiation {
		h.Send(to, h.jar.sign(now, h.id.Peer, a.message))
	} else {
		h.Send(to, a.message)
	}
}

// Receive acts on a message from the handshake socket.
func (h *Handshake) Receive(now time.Duration, from netip.AddrPort, message []byte) Refusal {
	if len(message) < 4+tagSize || len(message) > maxMessage {
		return Garbled
	}
	switch message[0] {
	case initiation, pairInitiation:
		return h.admit(now, from, message)
	case cookieReply:
		if a := h.attempt; a != nil && h.jar.take(now, h.id.Peer, a.message, message) {
			return NotRefused
		}
	case response:
		return h.confirm(now, from, message)
	case confirmation:
		return h.complete(now, from, message)
	case completion:
		if a := h.attempt; a != nil && a.session.proves(message) {
			h.terms.RoundTrip = min(a.firstTrip, now-a.began)
			h.install(now, a.session, &a.own, &a.peer, a.peer.Epoch, a.from)
			return NotRefused
		}
	}
	return Garbled
}

// admit keeps the costly part of an initiation from strangers.
func (h *Handshake) admit(now time.Duration, from netip.AddrPort, message []byte) Refusal {
	switch {
	case message[0] != h.id.initiationKind():
		return WrongKey
	case !h.id.paired():
		return h.respond(now, from, message)
	}
	message, cookie, refusal := h.gate.admit(now, from, message)
	if cookie != nil {
		h.Send(from, cookie)
	}
	if refusal != NotRefused {
		return refusal
	}
	return h.respond(now, from, message)
}

// mayAnswerAgain keeps an end with a key pair silent to whoever replays a message of its peer's.
func (h *Handshake) mayAnswerAgain(from, firstFrom netip.AddrPort) bool {
	return from == firstFrom || !h.id.paired()
}

// answersAgain reports whether an initiation has had a response, which is then repeated.
func (h *Handshake) answersAgain(from netip.AddrPort, message []byte) bool {
	i := slices.IndexFunc(h.offers, func(o *offer) bool { return bytes.Equal(o.initiation, message) && h.mayAnswerAgain(from, o.from) })
	if i >= 0 {
		h.Send(from, h.offers[i].response)
	}
	return i >= 0
}

func (h *Handshake) respond(now time.Duration, from netip.AddrPort, message []byte) Refusal {
	if h.answersAgain(from, message) {
		return NotRefused
	}
	call, refusal := h.id.read(h.Random, message)
	if refusal != NotRefused {
		return refusal
	}
	return h.Answer(now, from, call)
}

// Answer responds to a call, if that is from the peer.
func (h *Handshake) Answer(now time.Duration, from netip.AddrPort, call *Call) Refusal {
	message, state := call.message, call.state
	if call.Peer != h.id.Peer || state.SetPresharedKey(h.id.Shared[:]) != nil {
		return WrongKey
	}
	if h.answersAgain(from, message) {
		return NotRefused
	}
	peer, ok := parseHello(call.hello)
	own := h.hello(now)
	compatible := own.version(&peer) > 0
	switch {
	case !ok || compatible && !peer.sane():
		return Garbled
	case peer.Instance == h.instance:
		return Reflected
	case h.id.paired() && peer.Stamp <= h.newestStamp:
		return Stale
	}
	// Recorded initiations are older than the one that the peer is making now, so they cannot crowd it out.
	if len(h.offers) == maxOffers {
		oldest := slices.MinFunc(h.offers, func(a, b *offer) int { return cmp.Compare(a.peer.Stamp, b.peer.Stamp) })
		if peer.Stamp <= oldest.peer.Stamp {
			return Garbled
		}
		h.offers = slices.DeleteFunc(h.offers, func(o *offer) bool { return o == oldest })
	}
	o := &offer{initiation: bytes.Clone(message), own: own, peer: peer, from: from, made: now}
	if peer.Epoch != h.terms.epoch || peer.Instance != h.terms.instance || peer.Epoch == 0 {
		o.own.Epoch = h.random() | 1
	}
	var open, seal *noise.CipherState
	var err error
	if o.response, open, seal, err = state.WriteMessage(messageHeader(response, peer.Session&sessionMask), o.own.bytes()); err != nil {
		return Garbled
	}
	h.Send(from, o.response)
	if !compatible {
		return WrongVersion
	}
	h.newestStamp = peer.Stamp
	o.session = newSession(o.own.Session, peer.Session, seal.UnsafeKey(), open.UnsafeKey(), own.common(&peer).ChaCha)
	h.offers = append(h.offers, o)
	return NotRefused
}

func (h *Handshake) confirm(now time.Duration, from netip.AddrPort, message []byte) Refusal {
	a := h.attempt
	if a == nil || a.session != nil || be.Uint32(message)&sessionMask != a.own.Session {
		return Garbled
	}
	state, _ := a.initiate(&h.id)
	payload, seal, open, err := state.ReadMessage(nil, message[4:])
	peer, ok := parseHello(payload)
	switch {
	case err == nil && ok && a.own.version(&peer) == 0:
		return WrongVersion
	case err != nil && h.id.paired(): // the responder has had no way to check the preshared key
		return WrongKey
	case err != nil || !ok || !peer.sane() || peer.Epoch == 0:
		return Garbled
	}
	a.peer = peer
	a.from = from
	a.session = newSession(a.own.Session, peer.Session, seal.UnsafeKey(), open.UnsafeKey(), a.own.common(&peer).ChaCha)
	a.message = a.session.proof(confirmation)
	a.firstTrip, a.began = now-a.began, now
	a.sentAt = now
	if peer.Epoch == h.terms.epoch {
		h.terms.Keys.keep(h.ranked(a.session))
		h.Install(h.terms, NewKeys)
	}
	h.Send(from, a.message)
	return NotRefused
}

func (h *Handshake) complete(now time.Duration, from netip.AddrPort, message []byte) Refusal {
	if current := h.terms.Keys.Current; current.proves(message) && h.mayAnswerAgain(from, h.terms.Peer) {
		h.Send(from, current.proof(completion)) // the first one was lost
		return NotRefused
	}
	i := slices.IndexFunc(h.offers, func(o *offer) bool { return o.session.proves(message) })
	if i < 0 {
		return Garbled
	}
	o := h.offers[i]
	// When both ends are confirming, the one with the higher id has its way.
	if a := h.attempt; a != nil && a.session != nil && a.peer.Instance == o.peer.Instance && h.instance > o.peer.Instance {
		return NotRefused
	}
	h.terms.RoundTrip = now - o.made
	h.install(now, o.session, &o.own, &o.peer, o.own.Epoch, from)
	h.Send(from, o.session.proof(completion)) // only now may the peer use the new keys
	return NotRefused
}

// ranked returns a copy, because the workers may be reading the original.
func (h *Handshake) ranked(s *Session) *Session {
	h.ranks++
	return &Session{s.local, s.remote, s.seal, s.open, h.ranks}
}

func (h *Handshake) install(now time.Duration, session *Session, own, peer *hello, epoch uint64, from netip.AddrPort) {
	change := NewKeys
	if (own.Flags|peer.Flags)&wantsFlush != 0 {
		change, h.flush = Flush, false
	}
	session = h.ranked(session)
	h.terms.Keys.keep(h.terms.Keys.Current)
	h.terms.Keys.Current = session
	if epoch != h.terms.epoch {
		leader := h.instance > peer.Instance
		if (own.Flags^peer.Flags)&waitsForCall != 0 {
			leader = !h.Waits
		}
		flushed := change == Flush || h.flush // if the hello was made too early to ask, another handshake follows
		change = NewEpoch
		h.twins.noteEpoch(now, &h.terms, peer.Instance, from)
		h.newestStamp = min(h.newestStamp, peer.Stamp) // the peer's clock may have gone back with its restart
		h.terms = Terms{
			Keys: Keys{Current: session}, Leader: leader, Flushed: flushed, epoch: epoch, instance: peer.Instance,
			Lanes: int(max(own.Lanes, peer.Lanes)), StoreSize: int(min(own.StoreSize, peer.StoreSize)),
			RoundTrip: h.terms.RoundTrip, Version: own.version(peer), Features: own.common(peer), Pooled: peer.features.Pools,
		}
	}
	// Every other handshake under way assumed the link as it was.
	h.terms.Peer = from
	h.since = now
	h.lanesThen = h.lanes
	h.attempt = nil
	h.offers = nil
	h.outdated = false
	h.Install(h.terms, change)
}
