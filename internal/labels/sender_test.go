package labels

import (
	"bytes"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"refrain/internal/packet"
	"refrain/internal/tcp"
)

var getA, response = []byte(plainGet), fmt.Appendf(nil, "HTTP/1.1 200 OK\r\nETag: \"1\"\r\nContent-Length: 50000\r\n\r\n")

// respond has the server start a labelled body, and returns the numbers that the client and the server go on with.
func (r *rig) respond() (clientSeq, serverSeq uint32) {
	r.open()
	r.send(false, header(1, 1, tcp.ACK, 1000), timeOptions, getA)
	clientSeq = uint32(1 + len(getA))
	r.send(true, header(1, clientSeq, tcp.ACK, 500), timeOptions, response)
	return clientSeq, uint32(1 + len(response))
}

func TestDATAFitsBesideTimestampsAndSACK(t *testing.T) {
	r := newRig(0, true)
	if _, toServer := r.send(false, header(0, 0, tcp.SYN, 60000), synOptions, nil); segmentOf(toServer[0]).MSS != 1440 {
		t.Error("the server is not told to leave room")
	}
	ack, seq := r.respond()
	for _, c := range []struct {
		options      []byte
		size, frames int
	}{{timeOptions, 1428, 1}, {sackOptions, 1416, 1}, {timeOptions, 1448, 2}} {
		toClient, _ := r.send(true, header(seq, ack, tcp.ACK, 500), c.options, content50k[:c.size])
		seq += uint32(c.size)
		s := segmentOf(toClient[len(toClient)-1])
		if _, ok := s.labelled(); !ok || len(toClient) != c.frames || s.End() != seq || !s.Timed || len(s.packOptions(nil)) < len(c.options)-4+dataSize {
			t.Errorf("%d bytes with %d of options become %d frames, the last with %x", c.size, len(c.options), len(toClient), s.OptionBytes())
		}
	}
}

func TestTheServerCatchesUpBeforeItHearsOfTheClose(t *testing.T) {
	r := newRig(0, true)
	ack, seq := r.respond()
	_, toServer := r.send(false, header(ack, seq+50_000, tcp.ACK|tcp.FIN, 1000), timeOptions, nil)
	for sent := uint32(0); ; sent += 1000 {
		s := segmentOf(toServer[0])
		if s.Ack != seq+sent || s.Seq != ack || s.Has(tcp.FIN) != (sent == 50_000) || !s.Sound() {
			t.Fatalf("after %d bytes the server hears %+v", sent, s.Header)
		}
		if sent == 50_000 {
			return
		}
		var toClient [][]byte
		if toClient, toServer = r.send(true, header(seq+sent, ack, tcp.ACK, 500), timeOptions, content50k[:1000]); len(toClient) > 0 {
			t.Fatal("bytes that the client has cross the link")
		}
	}
}

func TestANarrowPathEndsLabelling(t *testing.T) {
	r := newRig(0, true)
	ack, seq := r.respond()
	toClient, _ := r.send(true, header(seq, ack, tcp.ACK, 500), timeOptions, content50k[:1428])
	r.offer(false, tooBigFor(toClient[0]))
	if toClient, _ = r.send(true, header(seq, ack, tcp.ACK, 500), timeOptions, content50k[:1300]); segmentOf(toClient[0]).data != nil {
		t.Error("a segment that fits the path is made longer")
	}
}

func tooBigFor(frame []byte) []byte {
	icmp := append(bytes.Clone(frame[:34]), 3, 4, 0, 0, 0, 0, 5, 0)
	icmp[16], icmp[17] = 0, 56
	icmp[23] = packet.ICMP
	return append(icmp, frame[14:42]...)
}

func TestMarksAreChecked(t *testing.T) {
	r := newRig(0, true)
	r.open()
	r.send(true, header(1, 1, tcp.ACK, 500), timeOptions, content50k[:10])
	to := netip.AddrPortFrom(client.Addr(), r.port)
	for _, c := range []struct {
		mark            Mark
		labelled, fails bool
	}{
		{Mark{to, netip.AddrPortFrom(server.Addr(), 81), 10, "a", 0, 0}, false, true},
		{Mark{to, server, 9, "a", 0, 0}, false, true},
		{Mark{to, server, 10, "a", -1, 0}, false, true},
		{Mark{client, server, 10, "a", 0, 0}, false, false},
		{Mark{to, server, 10, "a", 0, 0}, true, false},
		{Mark{to, server, 20, "b", 5, 100}, true, false},
		{Mark{to, server, 119, "", 0, 0}, false, true},
		{Mark{to, server, 120, "", 0, 0}, false, false},
	} {
		if labelled, err := r.Mark(c.mark); labelled != c.labelled || (err != nil) != c.fails {
			t.Errorf("%+v: %v, %v", c.mark, labelled, err)
		}
	}
	toClient, _ := r.send(true, header(11, 1, tcp.ACK, 500), timeOptions, content50k[:200])
	var lengths []int64
	for _, frame := range toClient {
		d, _ := segmentOf(frame).labelled()
		lengths = append(lengths, d.length)
	}
	if fmt.Sprint(lengths) != "[10 100 0]" {
		t.Errorf("the labelled lengths are %v", lengths)
	}
}

func TestAnAdoptedConnectionIsAcknowledgedOnlyAsTheClientHas(t *testing.T) {
	r := newRig(0, true)
	r.now = time.Hour
	marked := ackOption{label: 7}.appendTo(bytes.Clone(timeOptions))
	r.send(false, header(1, 5000, tcp.ACK, 1000), marked, nil)
	if _, toServer := r.send(true, header(9000, 1, tcp.ACK, 500), timeOptions, content50k[:1000]); len(toServer) > 0 {
		t.Errorf("the server hears %+v", segmentOf(toServer[0]).Header)
	}
	if toClient, _ := r.send(true, header(5000, 1, tcp.ACK, 500), timeOptions, content50k[:1000]); len(toClient) != 1 {
		t.Error("what the client lacks is not resent")
	}
	if _, toServer := r.send(false, header(1, 20_000, tcp.ACK, 1000), marked, nil); segmentOf(toServer[0]).Ack != 10_000 {
		t.Errorf("the server hears %+v", segmentOf(toServer[0]).Header)
	}
}

func TestAnEntryKeepsNothingOfItsLastConnection(t *testing.T) {
	r := newRig(0, true)
	r.send(false, header(1, 1, tcp.ACK, 1000), ackOption{}.appendTo(nil), nil)
	r.now += time.Minute
	r.Step(r.now)
	r.send(false, header(0, 0, tcp.SYN, 60000), synOptions, nil)
	if toClient, toServer := r.send(true, header(7, 7, tcp.ACK, 500), nil, content50k[:1]); len(toClient) != 1 || len(toServer) > 0 {
		t.Error("a segment of an older connection has not simply passed")
	}
}

func TestOnlyTheClientAnswersAKeepalive(t *testing.T) {
	r := newRig(0, true)
	ack, seq := r.respond()
	r.send(false, header(ack, seq, tcp.ACK, 1000), timeOptions, nil)
	if toClient, toServer := r.send(true, header(seq-1, ack, tcp.ACK, 500), timeOptions, nil); len(toClient) != 1 || len(toServer) > 0 {
		t.Error("the node has answered")
	}
}

func TestAClientThatIsAheadHearsOfAnAbort(t *testing.T) {
	for _, flag := range []uint8{tcp.FIN, tcp.RST} {
		r := newRig(0, true)
		ack, seq := r.respond()
		r.send(false, header(ack, seq+20_000, tcp.ACK, 1000), timeOptions, nil)
		toClient, _ := r.send(true, header(seq, ack, tcp.ACK|flag, 500), timeOptions, nil)
		if s := segmentOf(toClient[len(toClient)-1]); !s.Has(tcp.RST) || s.Seq != seq+20_000 {
			t.Errorf("after flag %d the client hears %+v", flag, s.Header)
		}
	}
}

func TestARequestThatTheNodeCannotReadEndsLabelling(t *testing.T) {
	r := newRig(0, true)
	r.open()
	r.send(false, header(1, 1, tcp.ACK|tcp.URG, 1000), timeOptions, getA)
	r.send(false, header(1, 1, tcp.ACK, 1000), timeOptions, getA)
	r.send(true, header(1, uint32(1+len(getA)), tcp.ACK, 500), timeOptions, response)
	if r.Counters().Labels > 0 {
		t.Error("the response is labelled")
	}
}

func TestAnAdoptedServerIsTriedAtBothOfItsPossiblePlaces(t *testing.T) {
	r := newRig(0, true)
	marked := ackOption{label: 7}.appendTo(bytes.Clone(timeOptions))
	r.send(false, header(1, 20_000, tcp.ACK, 1000), marked, nil)
	for _, want := range []uint32{9000, 9001, 9000} {
		r.send(true, header(9000, 1, tcp.ACK, 500), timeOptions, nil)
		if _, toServer := r.send(false, header(1, 20_000, tcp.ACK, 1000), marked, nil); segmentOf(toServer[0]).Ack != want {
			t.Errorf("the server hears %+v, not %d", segmentOf(toServer[0]).Header, want)
		}
	}
}

func TestAStaleFINIsNotSentOnInTheClientsName(t *testing.T) {
	r := newRig(0, true)
	ack, seq := r.respond()
	r.send(true, header(seq, ack, tcp.ACK, 500), tcp.AppendTime(nil, 1, 500), nil)
	r.send(false, header(ack, seq+1000, tcp.ACK|tcp.FIN, 1000), timeOptions, nil)
	_, toServer := r.send(true, header(seq, ack, tcp.ACK, 500), tcp.AppendTime(nil, 1, 500), content50k[:1000])
	if len(toServer) > 0 && segmentOf(toServer[0]).Has(tcp.FIN) {
		t.Error("the server gets it with a fresh timestamp")
	}
}

// A window is said in units of its scale, which must not round the last of a router's credit away.
func TestTheServerMayAlwaysSendWhatARouterWaitsFor(t *testing.T) {
	r := newRig(0, true)
	ack, seq := r.respond()
	var label uint64
	for at := uint32(0); at < 20_000; at += 1000 {
		toClient, _ := r.send(true, header(seq+at, ack, tcp.ACK, 500), timeOptions, content50k[:1000])
		label = readData(segmentOf(toClient[0]).data).label
	}
	asks := ackOption{label: label, next: 20_020}.appendTo(bytes.Clone(timeOptions))
	if _, toServer := r.send(false, header(ack, seq+20_000, tcp.ACK, 1000), asks, nil); segmentOf(toServer[0]).Window == 0 {
		t.Error("the window is closed 20 bytes short")
	}
}

func TestOneResendEndsTrustInWhatRoutersHaveSent(t *testing.T) {
	r := newRig(0, true)
	ack, seq := r.respond()
	push := func(offset uint32) (toClient [][]byte) {
		toClient, _ = r.send(true, header(seq+offset, ack, tcp.ACK, 500), timeOptions, content50k[:1428])
		return toClient
	}
	const granted = grantSegments * 1428
	d, _ := segmentOf(push(0)[0]).labelled()
	for offset := uint32(1428); offset < granted; offset += 1428 {
		push(offset)
	}
	answered := ackOption{label: d.label, next: 40_000, answered: true}.appendTo(bytes.Clone(timeOptions))
	r.send(false, header(ack, seq+granted, tcp.ACK, 1000), answered, nil)
	if len(push(granted)) > 0 {
		t.Fatal("what a router has sent crosses too")
	}
	r.now += time.Second
	if resent, next := push(granted), push(granted+1428); len(resent) == 0 || len(next) == 0 {
		t.Errorf("the resend gives %d frames, and the next bytes %d", len(resent), len(next))
	}
}
