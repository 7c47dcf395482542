package tunnel

import (
	"io"
	"net/netip"
	"time"

	"github.com/flynn/noise"
)

// A routed end names its sessions with the slot of their peer in the low bits, so that a datagram finds that without a table.
const (
	slotBits = 14
	// Slots counts them. Zero is that of a peer which the node has begun with, alone.
	Slots = 1 << slotBits
)

// SlotOf returns the slot that a datagram or handshake message claims. In an initiation, that is its sender's.
func SlotOf(message []byte) int {
	if len(message) < 4 {
		return 0
	}
	return int(be.Uint32(message) % Slots)
}

// IsInitiation reports whether a handshake message is one, of either kind.
func IsInitiation(message []byte) bool {
	return len(message) > 0 && (message[0] == initiation || message[0] == pairInitiation)
}

// A Door reads the initiations for a node with many peers, as far as it takes to tell whose they are. It belongs to one goroutine.
type Door struct {
	id     identity
	gate   gate
	random io.Reader
}

// NewDoor returns one for a private key.
func NewDoor(private [32]byte, random io.Reader) *Door {
	d := &Door{id: newIdentity(Credentials{Private: private, Peer: [32]byte{1}}), random: random}
	d.gate = newGate(d.id.public, func(secret []byte) { fill(random, secret) })
	return d
}

// A Call is an initiation that has been read.
type Call struct {
	Peer [32]byte // its sender's public key

	message, hello []byte
	state          *noise.HandshakeState
}

// Open returns a call, or else why not and perhaps a cookie to send.
func (d *Door) Open(now time.Duration, from netip.AddrPort, message []byte) (_ *Call, cookie []byte, _ Refusal) {
	switch {
	case len(message) < 4+tagSize || len(message) > maxMessage:
		return nil, nil, Garbled
	case message[0] != pairInitiation:
		return nil, nil, WrongKey
	}
	message, cookie, refusal := d.gate.admit(now, from, message)
	if refusal != NotRefused {
		return nil, cookie, refusal
	}
	call, refusal := d.id.read(d.random, message)
	return call, nil, refusal
}

// Vouch follows a call that a Handshake has answered. Its address then loses nothing of its share, since many peers may be behind one.
func (d *Door) Vouch(now time.Duration, from netip.AddrPort, by *Handshake) {
	if second := now.Truncate(time.Second); second != by.vouchedIn {
		by.vouchedIn, by.vouched = second, 0
	}
	by.vouched++
	if by.vouched <= addressRate {
		d.gate.refund(from.Addr())
	}
}

func (id *identity) read(random io.Reader, message []byte) (*Call, Refusal) {
	if !id.paired() && be.Uint32(message)&sessionMask != 0 || len(message) < 4+32+tagSize {
		return nil, Garbled
	}
	call := &Call{message: message, state: id.newNoise(random, false)}
	var err error
	if call.hello, _, _, err = call.state.ReadMessage(nil, message[4:]); err != nil {
		return nil, WrongKey
	}
	copy(call.Peer[:], call.state.PeerStatic())
	return call, NotRefused
}
