package tunnel

import (
	"encoding/binary"
	"time"

	"refrain/internal/repair"
)

// maxReport bounds a report, which covers all that the sender waits for.
const maxReport = 1000

// reports are acknowledgements that also say what repair needs to know. They are sent while there is loss.
type reports struct {
	until, last time.Duration
	floor       uint64 // the first datagram that the peer wants news of
	rebuilt     uint64 // datagrams that the peer has made from parity, as it last said
	uncounted   uint64 // of those, how many have yet to be counted as lost
}

func (r *reports) prolong(now time.Duration) { r.until = now + repair.LossMemory }

func (l *Lane) reporting() bool {
	return l.repair != nil && l.now < l.repair.reports.until || l.holds()
}

func (l *Lane) putReport() {
	var buffer [maxReport]byte
	r, highest := &l.repair.reports, l.in.window.Highest
	body := binary.AppendUvarint(append(buffer[:0], report), l.out.number-l.ledger.released)
	body = binary.AppendUvarint(body, l.repair.decoder.Rebuilt)
	body = binary.AppendUvarint(body, l.repair.reorder.Span())
	wanted := min(highest+1-min(r.floor, highest), wide)
	l.putMessage(extension, l.appendAck(body, wanted, wide))
	r.last = l.now
}

func (l *Lane) readReport(body []byte, number uint64) (ok bool) {
	var fields [3]uint64
	for i := range fields {
		var size int
		if fields[i], size = binary.Uvarint(body); size <= 0 {
			return false
		}
		body = body[size:]
	}
	awaited := fields[0]
	rebuilt := fields[1]
	span := fields[2]
	r := &l.repair.reports
	// The report may have moved on to the datagram after the one that it counted from.
	r.floor = max(r.floor, number-min(awaited+1, number))
	if rebuilt > r.rebuilt {
		more := min(rebuilt-r.rebuilt, wide)
		l.noteLoss(more)
		l.feedback.Arrived -= int64(more) * l.wireSize(l.ledger.entry(l.ledger.acked)) // they are acknowledged, but the link has lost them
		r.uncounted += more
		r.rebuilt = rebuilt
	}
	highest, _ := binary.Uvarint(body)
	return l.readAck(body, wide, highest+1-min(span, highest))
}
