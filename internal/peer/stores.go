package peer

import (
	"encoding/binary"
	"time"

	"refrain/internal/disk"
	"refrain/internal/tier"
	"refrain/internal/tunnel"
)

// resetStores begins an epoch. The lanes are closed.
func (p *Peer) resetStores(terms tunnel.Terms) {
	restores := terms.Restores && terms.Saves
	if p.disk == nil && restores {
		_ = p.startDisk(nil) // without it, nothing is offered or answered, and the stores start empty
	}
	if p.disk != nil {
		p.disk.Begin(disk.Epoch{
			Number: p.session.epochs, Size: terms.StoreSize, Restores: restores, Flushed: terms.Flushed, Hub: terms.Pooled, Tiered: terms.Tiered,
		})
		p.disk.loop.Wake()
	} else {
		p.store.Reset(terms.StoreSize)
		p.mirror.Reset(terms.StoreSize)
	}
	if p.account != nil && terms.Flushed {
		p.account.Flush()
	}
	if terms.Shares {
		p.store.Share(p.mirror)
	}
}

// Flush asks both ends to empty their stores.
func (p *Peer) Flush() {
	p.session.handshake.RequestFlush()
	if p.disk != nil || p.account != nil { // the files go even if the peer is away
		p.flushStores()
		p.each(func(l *Link) { l.paused = false })
	}
}

// flushStores leaves the links paused.
func (p *Peer) flushStores() {
	p.each(func(l *Link) {
		l.paused = true
		l.Encoder.Flush()
		l.stores.renewAt = 0
		l.endRound()
	})
	flush := func() {
		p.store.Flush()
		p.mirror.Flush()
	}
	if p.disk == nil {
		flush()
	} else {
		p.disk.Flush(flush)
		p.disk.loop.Wake()
	}
	if p.account != nil {
		p.account.Flush()
		p.beginRound()
	}
}

// The first byte of a message between the ends' stores. Package disk has those between the lease and the room, and package tier those after it.
const (
	leaseRequest = 1 + iota // with a uvarint, as is the next
	leaseGrant

	roomOffer = 16 // with four: see room.go
	roomTaken = 17
	limitTold = 18 // with three: see limit.go
)

// storeTalk is a link's part in those messages.
type storeTalk struct {
	renewing bool
	renewAt  time.Duration
	owed     uint64 // a grant, or zero

	limit     [3]uint64
	owesLimit bool

	disk   *storeDisk // for the first worker only
	epoch  uint64
	tellAt time.Duration
}

// Hear takes a message from the peer's stores.
func (c *codec) Hear(message []byte) {
	l, t := c.link, &c.link.stores
	switch until, _ := binary.Uvarint(message[1:]); {
	case message[0] == leaseRequest && l.features.Shares:
		t.owed = max(t.owed, l.peer.store.Yield(until))
	case message[0] == leaseGrant:
		l.peer.store.Grant(until)
	case message[0] == roomOffer && l.pooled && c.lane.id == l.id:
		l.takeOffer(message[1:])
	case message[0] == roomTaken:
		c.lane.offerTaken(until)
	case message[0] == limitTold:
		if told, ok := parseVerdict(message[1:]); ok {
			told.until = l.now + toldFor
			l.told = told
		}
	case tier.IsMessage(message) && l.tier.InUse():
		l.tier.Hear(message)
	case message[0] > leaseGrant && t.disk != nil:
		t.disk.fromPeer.post(t.epoch, message)
		t.disk.loop.Wake()
	}
}

const toldDatagrams = 1 // that the messages of keepLease, keepRoom and keepLimit can add

func (l *lane) tell(kind byte, values ...uint64) {
	message := append(make([]byte, 0, 1+4*binary.MaxVarintLen64), kind)
	for _, value := range values {
		message = binary.AppendUvarint(message, value)
	}
	l.Tell(message)
}

// keepLease renews this end's lease, and answers for the peer's: see cache.Store.Share.
func (l *Link) keepLease() (due time.Duration) {
	const leastPause = 2 * time.Millisecond
	if !l.features.Shares {
		return never
	}
	lane, t := l.lanes[0], &l.stores
	if t.owed != 0 {
		lane.tell(leaseGrant, t.owed)
		t.owed = 0
	}
	if l.paused || t.renewAt != 0 && !lane.Up() {
		return never
	}
	if l.now >= t.renewAt {
		until := l.shard.Claim()
		t.renewAt, t.renewing = l.now+max(lane.RoundTrip()/2, leastPause), until != 0
		if t.renewing {
			lane.tell(leaseRequest, until)
		}
	}
	if t.renewing {
		return t.renewAt
	}
	return never
}

// portPoll is how soon a message that the WAN had no room for is tried again.
const portPoll = 2 * time.Millisecond

// tellForDisk gives the messages about restored pages up to a quarter of a paced link.
func (l *Link) tellForDisk() (due time.Duration) {
	t := &l.stores
	for t.disk != nil && l.Up() && t.disk.toPeer.Backlog() > 0 {
		if l.now < t.tellAt || !l.uplink.out.Fits(1+tunnel.TickDatagrams) {
			return max(t.tellAt, l.now+portPoll)
		}
		if epoch, message := t.disk.toPeer.take(); epoch == t.epoch {
			l.lanes[0].Tell(message)
			if rate := l.Shaper.Rate; rate > 0 {
				t.tellAt = l.now + time.Duration(4*8*len(message))*time.Second/time.Duration(rate)
			}
		}
	}
	return never
}
