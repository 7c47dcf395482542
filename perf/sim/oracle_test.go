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
	genuine   map[uint64]datagramID        // those, by their hashes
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
	deliveredAt  time.Duration
	rank         int  // among those that were delivered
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
	at      time.Duration
	excused bool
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

// noteDeparture forgets an earlier datagram with the same number: until a restart has settled, two epochs share an era.
func (d *direction) noteDeparture(era int, datagram []byte) {
	if datagram[0] >= 0xc0 && !isResent(datagram) {
		delete(d.firstTry, idIn(era, datagram))
	}
}

func idIn(era int, datagram []byte) datagramID {
	return idOf(era, int(datagram[0]%64), uint64(binary.BigEndian.Uint32(datagram[4:])))
}

func isResent(datagram []byte) bool { return datagram[0] >= 0xc0 && datagram[4] >= 0x80 }

func (d *direction) noteArrival(era int, datagram []byte, at time.Duration) {
	if datagram[0] < 0x80 {
		return
	}
	id := idIn(era, datagram)
	d.arrivals = append(d.arrivals, arrival{datagramID: id, at: at})
	d.repaired = d.repaired || datagram[0] >= 0xc0
	if !isResent(datagram) {
		d.firstTry[id] = at
		d.genuine[maphash.Bytes(hashSeed, datagram)] = id
	}
}

// noteKeyless takes a datagram for lost that has passed the last message of its handshake.
func (d *direction) noteKeyless(datagram []byte) {
	if id, ok := d.genuine[maphash.Bytes(hashSeed, datagram)]; ok {
		delete(d.firstTry, id)
	}
}

// noteDelivered checks the first promise.
func (d *direction) noteDelivered(now time.Duration, frame []byte, ordered bool) error {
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
	f.deliveredAt, f.rank = now, d.delivered
	d.delivered++
	return nil
}

// excuse is for the datagrams that a restart has caught on their way, or waiting for repair.
func (d *direction) excuse(now time.Duration) {
	if d.repaired {
		now -= 4 * time.Second
	}
	for i := range d.arrivals {
		a := &d.arrivals[i]
		a.excused = a.excused || a.at >= now
	}
}

// audit checks the second promise, and returns for how many frames it was made.
func (d *direction) audit() (promised int, _ error) {
	slices.SortStableFunc(d.arrivals, func(a, b arrival) int { return cmp.Compare(a.at, b.at) })
	inTime, newest := map[datagramID]bool{}, map[datagramID]uint32{}
	for _, a := range d.arrivals {
		if a.excused {
			continue
		}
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
