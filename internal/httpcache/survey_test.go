package httpcache

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"refrain/internal/tcp"
)

// show shows a survey a connection with one request and its response.
func show(t *testing.T, s *Survey, at time.Time, request, response string) {
	hosts, ports := [2]net.IP{{10, 0, 0, 1}, {10, 0, 0, 2}}, [2]layers.TCPPort{999, 80}
	add := func(from int, tcp layers.TCP, payload []byte) {
		tcp.SrcPort, tcp.DstPort = ports[from], ports[1-from]
		ip := &layers.IPv4{Version: 4, Protocol: layers.IPProtocolTCP, SrcIP: hosts[from], DstIP: hosts[1-from]}
		ethernet := &layers.Ethernet{SrcMAC: make([]byte, 6), DstMAC: make([]byte, 6), EthernetType: layers.EthernetTypeIPv4}
		frame := gopacket.NewSerializeBuffer()
		if err := gopacket.SerializeLayers(frame, gopacket.SerializeOptions{FixLengths: true}, ethernet, ip, &tcp, gopacket.Payload(payload)); err != nil {
			t.Fatal(err)
		}
		s.Add(frame.Bytes(), at)
	}
	add(1, layers.TCP{SYN: true, ACK: true, Ack: 1}, nil)
	add(0, layers.TCP{Seq: 1, ACK: true}, head(request))
	seq := uint32(1)
	for part := range slices.Chunk([]byte(response), 1400) {
		add(1, layers.TCP{Seq: seq, ACK: true}, part)
		seq += uint32(len(part))
	}
}

func TestASurveySaysWhatEachSizeWouldServe(t *testing.T) {
	const size = 100_000
	var ports tcp.Ports
	ports.AddRange(80, 80)
	s := NewSurvey(&ports, 250_000, 1<<20)
	// The server's clock is years from the capture's.
	response := fmt.Sprintf("%sDate: Sat, 01 Jan 2000 00:00:00 GMT\r\nExpires: Sat, 01 Jan 2000 00:01:00 GMT\r\nContent-Length: %d\r\n\r\n%s", ok, size, strings.Repeat("x", size))
	for _, request := range []string{"GET /a", "GET /a", "GET /b", "GET /c", "GET /a", "DELETE /c", "GET /c"} {
		show(t, s, noon, request+" HTTP/1.1|Host: h", response)
	}
	show(t, s, noon.Add(time.Hour), "GET /a HTTP/1.1|Host: h", response)
	if small, large := s.Sizes[0], s.Sizes[1]; s.Requests != 8 || s.ResponseBytes != 8*size || small.Hits != 1 || large.Hits != 2 || large.SavedBytes != 2*size {
		t.Errorf("%+v", s)
	}
}
