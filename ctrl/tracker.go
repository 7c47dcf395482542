package ctrl

import (
	"net/netip"
	"time"

	"refrain/shim"
)

// A tracker follows the workers' flows from one look to the next. It has no more than their tables do.
// It looks every 2 s while there is traffic, and what has grown is filed in the report, of which no worker knows.
type tracker struct {
	flows   map[flowKey]*trackedFlow
	scratch []shim.Flow
	looks   uint64
	lookAt  time.Time
	traffic uint64 // frames, at that look
	renamed bool   // the peers may have been since
}

type flowKey struct {
	received       bool
	protocol       uint8
	from, to       netip.AddrPort
	fromMAC, toMAC [6]byte // unless it is IP
}

type trackedFlow struct {
	shim.Flow
	before    usage
	look      uint64 // the last that has found it
	changedAt time.Time
	names     flowNames
}

// usage is bytes on the LAN, and what they became on the link.
type usage struct{ frameBytes, linkBytes uint64 }

func (u *usage) add(more usage) {
	u.frameBytes += more.frameBytes
	u.linkBytes += more.linkBytes
}

// since gives nothing for a total that has fallen, as when a worker has forgotten its part of a flow.
func (u usage) since(before usage) usage {
	return usage{u.frameBytes - min(u.frameBytes, before.frameBytes), u.linkBytes - min(u.linkBytes, before.linkBytes)}
}

func keyOf(f *shim.Flow, received bool) flowKey {
	key := flowKey{received: received, protocol: f.Protocol, from: f.From, to: f.To}
	if !f.From.IsValid() {
		key.fromMAC, key.toMAC = f.FromMAC, f.ToMAC
	}
	return key
}

// look tells grown what each flow has carried since the last look.
func (t *tracker) look(e end, now time.Time, grown func(*flowNames, usage)) {
	t.looks++
	t.lookAt = now
	if t.flows == nil {
		t.flows = map[flowKey]*trackedFlow{}
	}
	for _, received := range []bool{false, true} {
		t.scratch = e.AppendFlows(t.scratch[:0], received)
		for i := range t.scratch {
			t.merge(e, &t.scratch[i], received)
		}
	}
	t.renamed = false
	for key, f := range t.flows {
		if f.look != t.looks {
			delete(t.flows, key)
		} else if total := (usage{f.FrameBytes, f.RecordBytes}); total != f.before {
			grown(&f.names, total.since(f.before))
			f.before, f.changedAt = total, now
		}
	}
}

func (t *tracker) merge(e end, part *shim.Flow, received bool) {
	key := keyOf(part, received)
	f := t.flows[key]
	if f == nil {
		f = &trackedFlow{names: namesOf(part, received)}
		t.flows[key] = f
	}
	if f.look != t.looks && (f.look == 0 || t.renamed) {
		there := part.To
		if received {
			there = part.From
		}
		f.names.peer = e.PeerOf(there.Addr())
	}
	if f.look != t.looks {
		f.Flow, f.look = *part, t.looks
		return
	}
	f.Frames += part.Frames
	f.FrameBytes += part.FrameBytes
	f.RecordBytes += part.RecordBytes
}
