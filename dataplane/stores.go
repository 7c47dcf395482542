package dataplane

import (
	"encoding/binary"
	"time"

	"refrain/internal/disk"
	"refrain/internal/tunnel"
)

// StoreStats describe the memory of both directions. The arrays have bytes: of what was sent, then of what was received.
type StoreStats struct {
	Used     [2]int
	BothWays bool // both ends have that on

	// The rest needs store-dir, at either end.
	Saves           bool   // this end has it
	OnDisk, Dormant [2]int // dormant pages wait for the ends to agree on them
	Restoring       bool
	WrittenBytes    uint64
	RestoredBytes   uint64
	DamagedPages    uint64
	DiskErrors      uint64
	Warning         string
}

func (p *peer) storeStats() (s StoreStats, removing bool) {
	var kept disk.Stats
	if p.keeper != nil {
		kept = p.keeper.Stats()
	}
	s = StoreStats{
		BothWays: p.session.Shares, Saves: p.config.Settings.StoreDir != "", OnDisk: kept.OnDisk, Dormant: kept.Suspended, Restoring: kept.Restoring,
		WrittenBytes: kept.WrittenBytes, RestoredBytes: kept.RestoredBytes, DamagedPages: kept.DamagedPages, DiskErrors: kept.DiskErrors,
		Warning: kept.Warning,
	}
	s.Used[0], _ = p.store.Fill()
	s.Used[1], _ = p.mirror.Fill()
	return s, kept.Removing
}

// resetStores begins an epoch. The lanes are closed.
func (p *peer) resetStores(session tunnel.Terms) {
	if p.keeper == nil && session.Restores && session.Saves {
		_ = p.startKeeper(nil) // without one, nothing is offered or answered, and the stores start empty
	}
	if p.keeper != nil {
		p.keeper.Begin(disk.Epoch{Number: p.epochs, Size: session.StoreSize, Restores: session.Restores && session.Saves, Flushed: session.Flushed})
		p.keeper.loop.Wake()
	} else {
		p.store.Reset(session.StoreSize)
		p.mirror.Reset(session.StoreSize)
	}
	if session.Shares {
		p.store.Share(p.mirror)
	}
}

// flushStores leaves the workers paused.
func (p *peer) flushStores() {
	p.each(func(c *tunnelCarrier) {
		c.paused = true
		c.encoder.Flush()
		c.claimAt = 0
	})
	flush := func() {
		p.store.Flush()
		p.mirror.Flush()
	}
	if p.keeper == nil {
		flush()
		return
	}
	p.keeper.Flush(flush)
	p.keeper.loop.Wake()
}

// The first byte of a message between the ends' stores. The keeper has the higher ones.
const (
	leaseClaim = 1 + iota // with a uvarint, as is the next
	leaseGrant
)

// storeTalk is a worker's part in those messages.
type storeTalk struct {
	shares, claiming bool
	claimAt          time.Duration
	owed             uint64 // a grant, or zero

	keeper *storeKeeper // for the first worker only
	epoch  uint64
	tellAt time.Duration
}

// Hear takes a message from the peer's stores.
func (d *laneCodec) Hear(message []byte) {
	c := d.carrier
	switch turn, _ := binary.Uvarint(message[1:]); {
	case message[0] == leaseClaim && c.shares:
		c.owed = max(c.owed, c.peer.store.Yield(turn))
	case message[0] == leaseGrant:
		c.peer.store.Grant(turn)
	case message[0] > leaseGrant && c.keeper != nil:
		c.keeper.fromPeer.post(c.epoch, message)
		c.keeper.loop.Wake()
	}
}

const leaseDatagrams = 1 // that keepLease can send

// keepLease renews this end's lease, and answers for the peer's: see cache.Store.Share.
func (c *tunnelCarrier) keepLease() (due time.Duration) {
	const leastPause = 2 * time.Millisecond
	l := c.lanes[0]
	tell := func(kind byte, turn uint64) {
		message := [1 + binary.MaxVarintLen64]byte{kind}
		l.Tell(binary.AppendUvarint(message[:1], turn))
	}
	if c.owed != 0 {
		tell(leaseGrant, c.owed)
		c.owed = 0
	}
	if c.paused || c.claimAt != 0 && !l.Up() {
		return never
	}
	if c.now >= c.claimAt {
		turn := c.peer.store.Shard(c.id).Claim()
		c.claimAt, c.claiming = c.now+max(l.RoundTrip()/2, leastPause), turn != 0
		if c.claiming {
			tell(leaseClaim, turn)
		}
	}
	if c.claiming {
		return c.claimAt
	}
	return never
}

// tellForKeeper gives the keeper's messages up to a quarter of a paced link.
func (c *tunnelCarrier) tellForKeeper() (due time.Duration) {
	for c.up() && c.keeper.toPeer.Backlog() > 0 {
		if c.now < c.tellAt || !c.wan.Fits(1+tunnel.TickDatagrams) {
			return max(c.tellAt, c.now+queuePoll)
		}
		if epoch, message := c.keeper.toPeer.take(); epoch == c.epoch {
			c.lanes[0].Tell(message)
			if c.rate > 0 {
				c.tellAt = c.now + time.Duration(4*8*len(message))*time.Second/time.Duration(c.rate)
			}
		}
	}
	return never
}
