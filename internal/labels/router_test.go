package labels

import (
	"bytes"
	"net/netip"
	"testing"

	"refrain/internal/tcp"
)

func TestARouterKeepsToTheWindowAndThePromise(t *testing.T) {
	r := newRig(4, false)
	r.open()
	r.deliver(50_000, 50_000)
	r.open()
	r.send(false, header(1, 1, tcp.ACK, 125), timeOptions, nil)
	r.deliver(13_000, 30_001)
	for _, step := range []struct {
		ack    uint32
		window uint16
		end    uint32
	}{{13_001, 20, 13_001 + 1428}, {14_429, 1, 14_429 + 128}, {14_557, 1000, 30_002}} {
		toClient, _ := r.send(false, header(1, step.ack, tcp.ACK, step.window), timeOptions, nil)
		last := segmentOf(toClient[len(toClient)-1])
		if end := last.End(); end > step.end || step.window != 1000 && end != step.end || !bytes.HasSuffix(content50k[:end-1], last.Payload) {
			t.Errorf("after an ACK of %d, the client has been sent up to %d, not %d", step.ack, end, step.end)
		}
	}
	r.send(false, header(1, 25_000, tcp.ACK, 1000), timeOptions, nil)
	if served := r.Counters().ServedBytes; served != 17_001 {
		t.Errorf("%d bytes have been served", served)
	}
}

func TestARouterStoresOnlyWhatAClientIsTaking(t *testing.T) {
	for name, prepare := range map[string]func(r *rig){
		"no handshake, and no ACK": func(r *rig) { r.open(); r.port++ },
		"no offer of labels": func(r *rig) {
			r.open()
			r.port++
			r.send(false, header(0, 0, tcp.SYN, 60000), synOptions, nil)
			r.send(true, header(0, 1, tcp.SYN|tcp.ACK, 60000), synOptions, nil)
		},
		"an answer to another call": func(r *rig) {
			r.send(false, header(99, 0, tcp.SYN, 60000), synOptions, nil)
			r.send(true, header(0, 1, tcp.SYN|tcp.ACK, 60000), labelledSYNACK, nil)
		},
		"outside the window": func(r *rig) {
			r.send(false, header(0, 0, tcp.SYN, 60000), synOptions, nil)
			r.send(true, header(1<<20, 1, tcp.SYN|tcp.ACK, 60000), labelledSYNACK, nil)
		},
		"from the LAN": func(r *rig) { r.open(); r.serverOnLAN = true },
		"after a host on the LAN has posed as the server": func(r *rig) {
			r.open()
			r.serverOnLAN = true
			r.deliver(1000, 1000)
			r.serverOnLAN = false
		},
		"a bypass rule":                    func(r *rig) { r.Exempt(func(_, _ netip.AddrPort) bool { return true }); r.open() },
		"a table full of busy connections": func(r *rig) { r.open(); r.open(); r.open() },
	} {
		r := newRig(2, false)
		prepare(r)
		r.deliver(1000, 1000)
		if stored := r.Counters().StoredBytes; stored > 0 || len(r.lan.frames)+len(r.link.frames) != 1 {
			t.Errorf("%s: %d bytes are stored, or the segment has not passed", name, stored)
		}
	}
}

func TestASegmentThatWasCutUpIsNotStored(t *testing.T) {
	r := newRig(2, false)
	r.open()
	r.send(true, header(501, 1, tcp.ACK, 500), dataOption{label: 7, length: 1000}.appendTo(nil), content50k[:500])
	if stored := r.Counters().StoredBytes; stored > 0 {
		t.Errorf("%d bytes are stored", stored)
	}
}

func TestAStatelessRouterAnswersOnlyMarkedACKs(t *testing.T) {
	r := newRig(0, false)
	r.deliver(3000, 50_000)
	ask := ackOption{label: 7, next: 1000, credit: 5000}.appendTo(appendTime(nil, 5, 6))
	if toClient, _ := r.send(false, header(1, 1, tcp.ACK, 1000), ask, nil); len(toClient) > 0 {
		t.Error("an ACK without STATE is answered")
	}
	toClient, toServer := r.send(false, header(1, 1, tcp.ACK, 1000), stateOption{1000, 500, 1424}.appendTo(ask), nil)
	left, last := readAck(segmentOf(toServer[0]).ack), segmentOf(toClient[1])
	if left != (ackOption{label: 7, next: 3000, credit: 3000, answered: true}) || last.End() != 3001 || last.Time != 6 || !last.Sound() {
		t.Errorf("the client is sent up to %d, and the server %+v", last.End(), left)
	}
}

func TestAStatelessRouterSendsNothingOfALabelThatHasLied(t *testing.T) {
	r := newRig(0, false)
	r.deliver(3000, 50_000)
	r.send(true, header(1, 1, tcp.ACK, 500), dataOption{label: 7, length: 5}.appendTo(nil), []byte("other"))
	ask := stateOption{1000, 500, 1424}.appendTo(ackOption{label: 7, next: 1000, credit: 5000}.appendTo(nil))
	if toClient, _ := r.send(false, header(1, 1, tcp.ACK, 1000), ask, nil); len(toClient) > 0 {
		t.Error("it sends the old bytes")
	}
}

func TestARouterAssumesNothingBetweenTwoRunsOfALabel(t *testing.T) {
	r := newRig(4, false)
	r.open()
	r.deliver(5000, 5000)
	r.open()
	// The server's bytes from 1000 to 2000 are for this client alone, and are lost.
	for _, offset := range []int64{0, 2000} {
		stub := dataOption{label: 7, offset: offset, promised: 1000}
		r.send(true, header(uint32(1+offset), 1, tcp.ACK, 500), stub.appendTo(nil), nil)
	}
	if served := r.Counters().ServedBytes; served != 1000 {
		t.Errorf("%d bytes have been served", served)
	}
}

func TestARouterJoinsAConnectionAndAsksForItsTerms(t *testing.T) {
	r := newRig(2, false)
	data := func(at int64) {
		d := dataOption{label: 7, offset: at, length: 1000, promised: 49_000 - at}
		r.send(true, header(uint32(1+at), 1, tcp.ACK, 500), d.appendTo(bytes.Clone(timeOptions)), content50k[at:at+1000])
	}
	data(0)
	if _, toServer := r.send(false, header(1, 90_000, tcp.ACK, 1000), timeOptions, nil); segmentOf(toServer[0]).query != nil {
		t.Error("an ACK of what has not passed is believed")
	}
	_, toServer := r.send(false, header(1, 1001, tcp.ACK, 100), timeOptions, nil)
	data(1000)
	if s := segmentOf(toServer[0]); s.query == nil || s.ack != nil || r.Counters().StoredBytes != 1000 {
		t.Errorf("the server hears %x; %+v", s.OptionBytes(), r.Counters())
	}
	r.send(true, header(2001, 1, tcp.ACK, 500), termsOption{7, true, 1000}.appendTo(bytes.Clone(timeOptions)), nil)
	for at := int64(2000); at < 12_000; at += 1000 {
		data(at)
	}
	_, toServer = r.send(false, header(1, 12_001, tcp.ACK, 100), timeOptions, nil)
	if a := readAck(segmentOf(toServer[0]).ack); a.next != 12_000 || a.credit != 100<<7 {
		t.Errorf("with the terms, it asks for %+v", a)
	}
}

func TestAStaleSegmentPlantsNothing(t *testing.T) {
	r := newRig(2, false)
	r.open()
	r.send(false, header(1, 1, tcp.ACK, 1000), tcp.AppendTime(nil, 2, 500), nil)
	r.deliver(1000, 1000)
	if stored := r.Counters().StoredBytes; stored > 0 {
		t.Errorf("%d bytes are stored", stored)
	}
}

func TestAStatelessRoutersOldTimestampIsRenewed(t *testing.T) {
	for label, renewed := range map[uint64]bool{7: true, 6: false} { // the second is from before the numbers wrapped
		r := newRig(2, false)
		r.open()
		r.deliver(1000, 5000)
		r.send(true, header(1001, 1, tcp.ACK, 500), tcp.AppendTime(nil, 500, 1), nil)
		r.send(false, header(1, 1001, tcp.ACK, 1000), tcp.AppendTime(nil, 2, 500), nil)
		d := dataOption{label: label, offset: 1000, length: 1000, cached: true}
		toClient, _ := r.send(true, header(1001, 1, tcp.ACK, 500), d.appendTo(tcp.AppendTime(nil, 400, 2)), content50k[1000:2000])
		if got := segmentOf(toClient[0]).Time; (got == 500) != renewed {
			t.Errorf("bytes of label %d reach the client with timestamp %d", label, got)
		}
	}
}
