package dataplane

import (
	"cmp"
	"time"

	"refrain/internal/peer"
	"refrain/internal/tier"
	"refrain/workers"
)

// DiskStats describe store-disk. All are bytes, unless they say otherwise.
type DiskStats struct {
	Size, Used, IndexSize int
	Reach                 time.Duration // back to when it has all that it was given
	Loading               bool
	Removing              bool // files, for a flush
	Peers                 int  // that are up and have store-disk too

	Saved         uint64 // that have crossed as references to what came from the disk
	Written, Read uint64
	Recalled      uint64 // by both ends, for this one to send
	// These were not written: the disk had them; they were TLS, SSH or QUIC; there was no time or room.
	Known, Encrypted, Skipped uint64
	PeerLacked                uint64
	Damaged                   uint64 // segments
	Errors                    uint64 // of calls to the disk
	Warning                   string
}

func (e *End) loops() (loops []*workers.Loop) {
	for _, w := range e.workers {
		loops = append(loops, w.loop)
	}
	return loops
}

func (e *End) openTier() (err error) {
	if e.tier, err = peer.NewTier(e.peerConfig(&e.config.Settings), e.loops(), e.clock); e.tier != nil {
		for _, w := range e.workers {
			w.tier = e.tier.Port(w.id)
		}
	}
	return err
}

func (d *DiskStats) addLink(c tier.LinkCounters) {
	d.Saved += c.Saved
	d.Encrypted += c.Encrypted
	d.Skipped += c.Skipped
}

func (e *End) describeTier(s *Stats) {
	t, d := e.tier.Stats(), &s.Disk
	d.Size, d.Used = t.Size, t.Used
	d.IndexSize, d.Reach = t.IndexSize, t.Reach
	d.Loading, d.Warning = t.Loading, cmp.Or(t.Warning, d.Warning)
	d.Written, d.Read = t.Written, t.Read
	d.Recalled, d.PeerLacked = t.Recalled, t.Refused
	d.Known, d.Skipped = t.Known, d.Skipped+t.Skipped
	d.Damaged, d.Errors = t.Damaged, t.Errors
	d.Removing, s.Flushing = t.Removing, s.Flushing || t.Removing
}

// addPeer is for a node that has store-disk.
func (d *DiskStats) addPeer(p *peer.Status) {
	d.Used += p.OnTier
	switch {
	case p.State != peer.Up:
	case p.Terms.Tiered:
		d.Peers++
	default:
		d.Warning = "The peer has no store-disk, so this end's is not used for it: set it there too, with store-dir."
	}
}
