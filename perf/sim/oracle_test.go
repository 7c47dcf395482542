package sim

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"hash/maphash"
	"slices"
	"time"

	"refrain/internal/packet"
)

// reorderingLimit is the protocol's window, less the most datagrams that a frame takes.
const reorderingLimit = 1024 - 16

var hashSeed = maphash.MakeSeed()

// A direction follows every frame from one site to the other. A frame's number is in its source address.
type direction struct {
	frames    []fate
	arrivals  []arrival
	firstTry  map[datagramID]time.Duration // when those came that needed no repair
	repaired  bool                         // some datagram has been kept for repair
	delivered int
	latest    map[int]int    // frame delivered, by flow
	ends      map[int]uint32 // of the TCP segments encoded in this era, by flow
	saved     int            // bytes
}

type fate struct {
	hash         uint64
	flow         int
	tcp, encoded bool
	delivered    bool
	late         bool // a later one of its flow came first
	promised     bool // if its datagrams come in time
	first, last  datagramID
}

// A datagramID is unique because the era changes with every restart.
type datagramID struct {
	era, lane int
	number    uint32 // twice the low bits, since a kept datagram has only 31 of them
}

func idOf(era, lane int, number uint64) datagramID { return datagramID{era, lane, uint32(number << 1)} }

type arrival struct {
	datagramID
	at time.Duration
}

func numberOf(frame []byte) int { return int(binary.BigEndian.Uint32(frame[8:])) }

func (d *direction) noteSent(frame []byte, flow int) {
	frame[6] = 6
	binary.BigEndian.PutUint32(frame[8:], uint32(len(d.frames)))
	var layout packet.Layout
	layout.Parse(frame)
	d.frames = append(d.frames, fate{hash: maphash.Bytes(hashSeed, frame), flow: flow, tcp: layout.Protocol == packet.TCP})
}

// retransmits reports whether the frame is a TCP segment that starts before the end of an earlier one.
func (d *direction) retransmits(frame []byte, flow int) bool {
	var l packet.Layout
	l.Parse(frame)
	if flow == 0 || l.Protocol != packet.TCP || l.End == l.Payload {
		return false
	}
	sequence := binary.BigEndian.Uint32(frame[l.Transport+4:])
	if sequence < d.ends[flow] {
		return true
	}
	d.ends[flow] = sequence + uint32(l.End-l.Payload)
	return false
}

func (d *direction) noteArrival(era int, datagram []byte, at time.Duration) {
	if datagram[0] < 0x80 {
		return
	}
	id := idOf(era, int(datagram[0]%64), uint64(binary.BigEndian.Uint32(datagram[4:])))
	d.arrivals = append(d.arrivals, arrival{id, at})
	d.repaired = d.repaired || datagram[0] >= 0xc0
	if resent := datagram[0] >= 0xc0 && datagram[4] >= 0x80; !resent {
		d.firstTry[id] = at
	}
}

// noteDelivered checks the first promise.
func (d *direction) noteDelivered(frame []byte, ordered bool) error {
	if len(frame) < packet.EthernetSize || numberOf(frame) >= len(d.frames) || d.frames[numberOf(frame)].hash != maphash.Bytes(hashSeed, frame) {
		return fmt.Errorf("a wrong frame of %d bytes was delivered", len(frame))
	}
	number := numberOf(frame)
	f := &d.frames[number]
	if f.delivered {
		return fmt.Errorf("frame %d was delivered twice", number)
	}
	f.late = ordered && f.flow != 0 && number < d.latest[f.flow]
	f.delivered, d.latest[f.flow] = true, max(number, d.latest[f.flow])
	d.delivered++
	return nil
}

// auditOrder checks that a frame was overtaken only if a wait has expired, or it was real-time and had to be mended.
func (d *direction) auditOrder(expired bool) error {
	for number, f := range d.frames {
		mended := false
		for id := f.first; f.late && !mended && id.number != f.last.number+2; id.number += 2 {
			_, came := d.firstTry[id]
			mended = !came
		}
		if f.late && !f.promised && !mended { // it may have waited for bytes that it refers to
			mended = d.followsAGap(f.first) || d.overtakesAResend(f.first)
		}
		if f.late && (!expired || !d.repaired) && (f.tcp || !mended || !d.repaired) {
			return fmt.Errorf("frame %d was delivered after a later one of its flow", number)
		}
	}
	return nil
}

// followsAGap reports whether one of the datagrams shortly before another has not come at its first try.
func (d *direction) followsAGap(id datagramID) bool {
	gap := false
	for range reorderingLimit {
		id.number -= 2
		_, came := d.firstTry[id]
		if came && gap {
			return true
		}
		gap = gap || !came
	}
	return false
}

// overtakesAResend reports whether an earlier datagram, however far back, was lost and came only after this one.
func (d *direction) overtakesAResend(id datagramID) bool {
	return slices.ContainsFunc(d.arrivals, func(a arrival) bool {
		_, came := d.firstTry[a.datagramID]
		earlier := a.era == id.era && a.lane == id.lane && int32(id.number-a.number) > 0
		return earlier && !came && a.at > d.firstTry[id]
	})
}

// excuse forgets the datagrams that a restart has caught on their way, or waiting for repair.
func (d *direction) excuse(now time.Duration) {
	if d.repaired {
		now -= 4 * time.Second
	}
	d.arrivals = slices.DeleteFunc(d.arrivals, func(a arrival) bool { return a.at >= now })
}

// audit checks the second promise, and returns for how many frames it was made.
func (d *direction) audit() (promised int, _ error) {
	slices.SortStableFunc(d.arrivals, func(a, b arrival) int { return cmp.Compare(a.at, b.at) })
	inTime, newest := map[datagramID]bool{}, map[datagramID]uint32{}
	for _, a := range d.arrivals {
		lane := datagramID{a.era, a.lane, 0}
		if highest, seen := newest[lane]; !seen || int32(a.number-highest) > 0 {
			newest[lane] = a.number
		}
		inTime[a.datagramID] = (newest[lane]-a.number)/2 < reorderingLimit
	}
	for number, f := range d.frames {
		came := f.promised && inTime[f.last]
		for id := f.first; came && id != f.last; id.number += 2 {
			came = inTime[id]
		}
		if !came {
			continue
		}
		promised++
		if !f.delivered {
			return 0, fmt.Errorf("loss spread: frame %d was lost, though its datagrams %v to %v came in time", number, f.first, f.last)
		}
	}
	return promised, nil
}
