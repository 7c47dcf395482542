package tunnel

import (
	"time"

	"refrain/internal/protocol"
)

const (
	probesPerRound = 8
	searchEvery    = 30 * time.Second // while the path takes less than the interface
	worthSearching = 100              // records since the last search, so that an idle lane stays cheap
	suspectAfter   = 3                // long datagrams lost in a row
)

// mtuSearch finds the longest datagram that the path takes, from acknowledgements
// alone. Each round sends padded probes of sizes between low and high, then a ping.
type mtuSearch struct {
	size      int // in use
	low, high int // the longest known to pass, and the longest that may
	step      int // between this round's probes
	searching bool
	closer    uint64        // this round's ping
	next      time.Duration // when the round ends, or the next search starts
	beganAt   time.Duration
	lostLong  int
	records   uint64 // that had been sent at the last search
	largest   int    // the interface's limit at the last search
}

// arrived is told by how much full datagrams are kept short.
func (p *mtuSearch) arrived(e *sent, headroom int) {
	size := int(e.size)
	if e.probe && p.searching {
		p.low, p.size = max(p.low, size), max(p.size, size)
	}
	if size < p.size-headroom {
		return
	}
	p.lostLong = 0
	if p.searching && (e.at >= p.beganAt || e.resent) { // so that congestion, which takes probes too, does not pass for a small MTU
		p.low = max(p.low, p.size)
	}
}

func (p *mtuSearch) lost(e *sent, now time.Duration) {
	if e.size > protocol.MinDatagram && !p.searching {
		p.lostLong++
		if p.lostLong >= suspectAfter {
			p.next = now
		}
	}
}

func (l *Lane) searchMTU() (due time.Duration) {
	p := &l.mtu
	switch {
	case !l.Up() || !l.ledger.measured:
		return never
	case p.largest == l.Options.Largest && !p.searching && p.lostLong < suspectAfter && l.out.records < p.records+worthSearching:
		return never
	case p.largest != l.Options.Largest || !p.searching && l.now >= p.next:
		p.records, p.beganAt = l.out.records, l.now
		p.largest, p.lostLong = l.Options.Largest, 0
		p.low = protocol.MinDatagram
		p.high = p.largest
		p.step = 0
		p.searching = true
	case !p.searching || l.now < p.next && p.low < p.high:
		return p.next
	case l.ledger.acked >= p.closer && p.low < p.high:
		// The ping has been answered, so the probes that have not were too long.
		p.size = p.low
		if p.step > 0 {
			p.high = min(p.high, p.low+p.step-1)
		}
		p.step = (p.high - p.low + probesPerRound - 1) / probesPerRound
	}
	if p.low >= p.high {
		p.searching, p.next = false, l.now+searchEvery
		if p.size >= p.largest {
			p.next = never
		}
		return p.next
	}
	l.probeMTU()
	return p.next
}

func (l *Lane) probeMTU() {
	p := &l.mtu
	l.Flush()
	// Most paths take all that the interface does, so the first round asks only that, twice.
	size, count := p.high, 2
	if p.step > 0 {
		count = (p.high - p.low + p.step - 1) / p.step
	}
	for i := range count {
		if p.step > 0 {
			size = min(p.low+(i+1)*p.step, p.high)
		}
		l.out.length, l.out.open.probe = size-protocol.Overhead, true
		clear(l.out.plain[:l.out.length])
		l.seal()
	}
	l.putPing()
	p.closer, p.next = l.out.number, l.now+min(l.ackTimeout(), max(2*l.ledger.roundTrip+calling/2, calling))
}
