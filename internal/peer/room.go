package peer

import (
	"time"

	"refrain/cache"
	"refrain/internal/protocol"
	"refrain/shim"
)

// A hub cannot remember for every peer what a lone end does. So it tells each lane what room it has: how many flows'
// headers, whether a zstd history, and from which position on the stored bytes. More room is there before it is offered.
// Less is only once the peer has taken the offer and has nothing older under way, or has failed to for too long.

const (
	// tendEvery is how often a link gives up the memory that it does not use.
	tendEvery = 2 * time.Second
	// demandSpan is how long a room must have been too large to shrink.
	demandSpan = 10 * time.Second
	// A peer that is heard may take so long to agree to less or, while the others will soon be refused, so long and two round trips.
	takeWithin, takeSoon = 10 * time.Second, 200 * time.Millisecond
	// worthHistory is how many bytes zstd must have packed.
	worthHistory = 32 << 10
)

// These are what a room takes of memory, for each flow and for a history.
var (
	encoderCost = roomCost{640, 4 << 20}
	decoderCost = roomCost{384, 3 << 20}
)

type roomCost struct{ flow, history int }

// of leaves out the least room, which every lane has.
func (c roomCost) of(r protocol.Room) int {
	return (r.Flows-protocol.LeastRoom.Flows)*c.flow + r.History/protocol.ShortHistory*c.history
}

// A demandMeter has the totals from which a coder's demand is counted.
type demandMeter struct {
	from  protocol.Demand
	since time.Duration
}

// wish returns the room that would suit the demand.
func (m *demandMeter) wish(now time.Duration, d protocol.Demand, r protocol.Room) protocol.Room {
	packs := d.Packed-m.from.Packed >= worthHistory
	if packs {
		r.History = protocol.ShortHistory
	}
	if d.Flows-m.from.Flows > 2*uint64(r.Flows) {
		r.Flows, m.from.Flows = min(4*r.Flows, protocol.MostRoom.Flows), d.Flows
	}
	if now-m.since < demandSpan {
		return r
	}
	if d.Records-m.from.Records < uint64(r.Flows) {
		r.Flows = max(r.Flows/4, protocol.LeastRoom.Flows)
	}
	if !packs {
		r.History = 0
	}
	m.from, m.since = d, now
	return r
}

// afford returns as much of a wish as there is memory to spare for.
func (l *Link) afford(wish, has protocol.Room, cost roomCost) protocol.Room {
	if wish.Flows > has.Flows && !l.account.TakeSpare((wish.Flows-has.Flows)*cost.flow) {
		wish.Flows = has.Flows
	}
	if wish.History > has.History && !l.account.TakeSpare(cost.history) {
		wish.History = has.History
	}
	return wish
}

// linkRoom is a link's part in this.
type linkRoom struct {
	// Towards a hub, the last offer that has come:
	allowed      protocol.Room
	serial       uint64
	owesAnswer   bool
	lastOld      uint64 // the last record from before it
	lastReleased uint64

	// At a hub:
	own            protocol.Room // of the encoder
	meter          demandMeter
	floor, dropped cache.Position // that has been offered, and below which the mirror has nothing
	tendAt         time.Duration
	records        uint64 // of both directions, when it was last tended
}

// An offer is what a hub has for one lane's decoder.
type offer struct {
	has, offered protocol.Room
	meter        demandMeter
	serial       uint64
	open         bool // the peer has yet to take it
	lapsed       bool // and is waited for no longer
	madeAt       time.Duration
	repeatAt     time.Duration
}

// openRoom starts an epoch.
func (l *Link) openRoom(towardsHub bool) {
	l.room = linkRoom{allowed: fullRoom, own: fullRoom, meter: demandMeter{l.Encoder.Demand(), l.now}}
	if towardsHub {
		l.room.allowed = protocol.LeastRoom
	}
	if l.account != nil {
		l.room.own = protocol.LeastRoom
	}
	l.fitEncoder()
}

var fullRoom = protocol.Room{Flows: shim.MaxFlows, History: protocol.LongHistory}

func (l *Link) fitEncoder() {
	own, allowed := l.room.own, l.room.allowed
	l.Encoder.Fit(protocol.Room{Flows: min(own.Flows, allowed.Flows), History: min(own.History, allowed.History)})
}

// takeOffer is for a message from a hub.
func (l *Link) takeOffer(message []byte) {
	r := &l.room
	offer, ok := protocol.ParseOffer(message, shim.MaxFlows)
	if !ok || offer.Serial < r.serial {
		return
	}
	r.owesAnswer = true
	if offer.Serial == r.serial {
		return
	}
	r.serial, r.allowed = offer.Serial, offer.Room
	r.lastOld = l.shard.Withdraw(cache.Position(offer.Floor))
	l.fitEncoder()
}

// keepRoom answers a hub's offer, and makes and repeats a hub's own.
func (l *Link) keepRoom() (due time.Duration) {
	r := &l.room
	if r.owesAnswer && r.lastReleased >= r.lastOld {
		r.owesAnswer = false
		l.lanes[0].tell(roomTaken, r.serial)
	}
	if l.account == nil {
		return never
	}
	if wish := l.afford(r.meter.wish(l.now, l.Encoder.Demand(), r.own), r.own, encoderCost); wish != r.own {
		r.own = wish
		l.fitEncoder()
	}
	due = never
	awaited := false
	for _, lane := range l.lanes {
		due = min(due, lane.keepOffer())
		awaited = awaited || lane.offer.open && !lane.offer.lapsed
	}
	if r.floor != r.dropped && !awaited {
		l.peer.mirror.Drop(r.floor)
		r.dropped = r.floor
	}
	return due
}

func (l *Link) raiseFloor(floor cache.Position) {
	if floor > l.room.floor {
		l.room.floor = floor
		for _, lane := range l.lanes {
			lane.makeOffer(lane.offer.offered)
		}
	}
}

func (l *lane) makeOffer(room protocol.Room) {
	o := &l.offer
	if !o.open { // or one offer after another would give a peer that takes none for ever
		o.madeAt = l.link.now
	}
	o.serial++
	o.open, o.repeatAt = true, 0
	o.offered = room
	l.fitDecoder(protocol.Room{Flows: max(o.has.Flows, room.Flows), History: max(o.has.History, room.History)})
}

func (l *lane) fitDecoder(room protocol.Room) {
	l.offer.has = room
	l.decoder.Fit(room)
}

func (l *lane) keepOffer() (due time.Duration) {
	const leastPause, longestPause = 50 * time.Millisecond, time.Second
	o, now := &l.offer, l.link.now
	if !o.open { // the peer must not miss a step down, or it would go on with headers that are gone
		wish := l.link.afford(o.meter.wish(now, l.decoder.Demand(), o.has), o.has, decoderCost)
		if wish == o.has {
			return never
		}
		l.makeOffer(wish)
	}
	if waited := now - o.madeAt; !l.Up() || waited > takeWithin || waited > takeSoon+2*l.RoundTrip() && l.link.peer.config.Hub.pool.Use().Pressed {
		o.lapsed = true
		l.fitDecoder(o.offered)
	}
	if !l.Up() && now-l.Heard() > longestPause {
		return never
	}
	if now >= o.repeatAt {
		l.tell(roomOffer, o.serial, uint64(o.offered.Flows), uint64(o.offered.History), uint64(l.link.room.floor))
		l.Prompt() // so that a peer which has gone is soon known to have
		o.repeatAt = now + max(2*l.RoundTrip(), min((now-o.madeAt)/4+leastPause, longestPause))
	}
	return o.repeatAt
}

// offerTaken is for the peer's answer.
func (l *lane) offerTaken(serial uint64) {
	if o := &l.offer; o.open && serial == o.serial {
		o.open, o.lapsed = false, false
		l.fitDecoder(o.offered)
	}
}

// tend is for a link of a hub, between two steps. It does not wake one that has nothing to give up.
func (l *Link) tend(now time.Duration) {
	r := &l.room
	records := l.Encoder.Demand().Records
	for _, lane := range l.lanes {
		lane.SetTime(max(now, l.now))
		records += lane.decoder.Demand().Records
	}
	l.describeTenant(now, records != r.records)
	r.records = records
	if now < r.tendAt {
		return
	}
	r.tendAt = now + tendEvery
	rooms := encoderCost.of(r.own)
	tables := l.lan.Trim() + l.Shaper.Queue.Trim(now) + l.shard.Trim() + l.sending.outbox.trim()
	for _, lane := range l.lanes {
		rooms += decoderCost.of(lane.offer.has)
		tables += lane.Trim()
	}
	if l.tier != nil {
		l.tier.Trim()
	}
	if rooms > 0 || l.account.Refused {
		l.lan.Wake()
	}
	l.account.Settle(rooms + tables)
}
