package packet

import (
	"bytes"
	"encoding/hex"
	"math/rand/v2"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

const (
	macs    = "020000000002 020000000001"
	udp4    = "4500 0021 0000 0000 4011 0000 0a000001 0a000002 0035 0036 000d 0000"
	hosts6  = "fd000000000000000000000000000001 fd000000000000000000000000000002"
	payload = "68656c6c6f"
)

var layouts = map[string]struct {
	frame   string
	payload int
}{
	"plain":          {macs + "0800" + udp4, 42},
	"VLAN":           {macs + "8100 0005 0800" + udp4, 46},
	"QinQ":           {macs + "88a8 0005 8100 0006 0800" + udp4, 50},
	"MPLS":           {macs + "8847 00010040 00011140" + udp4, 50},
	"PPPoE":          {macs + "8100 0005 8864 1100 0001 0023 0021" + udp4, 54},
	"IPv4 options":   {macs + "0800 4600 0025 0000 0000 4011 0000 0a000001 0a000002 01010100 0035 0036 000d 0000", 46},
	"later fragment": {macs + "0800 4500 0019 0000 0010 4011 0000 0a000001 0a000002", 34},
	"TCP options":    {macs + "0800 4500 0031 0000 4000 4006 0000 0a000001 0a000002 0050 0400 00000001 00000002 6010 0100 0000 0000 01010101", 58},
	"IPv6 chain":     {macs + "86dd 60000000 001d 00 40" + hosts6 + "2c00010400000000 1100000100000007 0035 0036 000d 0000", 78},
	"IPv6 fragment":  {macs + "86dd 60000000 000d 2c 40" + hosts6 + "1100001000000007", 62},
	"ARP":            {macs + "0806 0001 0800 0604 0001", 0},
	"broken IPv4":    {macs + "0800 4f00 0021 0000 0000 4011 0000 0a000001 0a000002", 0},
}

func fromHex(text string) []byte {
	frame, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return frame
}

func TestParseFindsThePayload(t *testing.T) {
	for name, c := range layouts {
		frame := fromHex(c.frame + payload)
		var l Layout
		l.Parse(frame)
		if l.Payload != c.payload || l.End != len(frame) {
			t.Errorf("%s: %+v, want the payload at %d", name, l, c.payload)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, c := range layouts {
		frame := fromHex(c.frame + payload)
		for n := range frame {
			f.Add(frame[:n+1])
		}
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		var l Layout
		l.Parse(frame)
		if l.Network > l.Transport || l.Transport > l.Payload || l.Payload > l.End || l.End > len(frame) {
			t.Fatalf("%+v in %d bytes", l, len(frame))
		}
		frame = bytes.Clone(frame)
		Describe(frame).Order()
		l.Endpoints(frame)
		l.SetChecksums(frame)
		if l.checksumField() != 0 && l.FinishChecksum(frame) {
			t.Fatal("a right checksum was changed")
		}
	})
}

func serialize(t *testing.T, version int, protocol layers.IPProtocol, data []byte) []byte {
	ethernet := &layers.Ethernet{SrcMAC: make([]byte, 6), DstMAC: make([]byte, 6), EthernetType: TypeIPv4}
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv4{Version: 4, TTL: 64, Flags: layers.IPv4DontFragment, Protocol: protocol, SrcIP: net.IP{10, 0, 0, 1}, DstIP: net.IP{10, 0, 0, 2}}
	if version == 6 {
		ethernet.EthernetType = TypeIPv6
		ip = &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: protocol, SrcIP: net.ParseIP("fd00::1"), DstIP: net.ParseIP("fd00::2")}
	}
	var transport interface {
		gopacket.SerializableLayer
		SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
	} = &layers.UDP{SrcPort: 1, DstPort: 2}
	if protocol == TCP {
		transport = &layers.TCP{SrcPort: 1, DstPort: 2}
	}
	buffer := gopacket.NewSerializeBuffer()
	_ = transport.SetNetworkLayerForChecksum(ip)
	options := gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
	if err := gopacket.SerializeLayers(buffer, options, ethernet, ip, transport, gopacket.Payload(data)); err != nil {
		t.Fatal(err)
	}
	return buffer.Bytes()
}

func TestOnlyOffloadedChecksumsAreFinished(t *testing.T) {
	random := rand.NewChaCha8([32]byte{})
	for n := range 400 {
		data := make([]byte, n/4)
		_, _ = random.Read(data)
		want := serialize(t, 4+n%2*2, []layers.IPProtocol{TCP, UDP}[n/2%2], data)
		var l Layout
		l.Parse(want)
		got := bytes.Clone(want)
		be.PutUint16(got[l.checksumField():], l.PseudoHeaderSum(got))
		if !l.FinishChecksum(got) || !bytes.Equal(got, want) {
			t.Fatalf("got %x\nwant %x", got, want)
		}
		got[l.checksumField()] ^= 1
		if l.FinishChecksum(got) {
			t.Fatal("a wrong checksum was mended")
		}
	}
}

func TestEnvelopeMatchesGopacket(t *testing.T) {
	data := bytes.Repeat([]byte("datagram"), 5)
	for version, ends := range map[int][2]string{4: {"10.0.0.1:1", "10.0.0.2:2"}, 6: {"[fd00::1]:1", "[fd00::2]:2"}} {
		e := Envelope{From: netip.MustParseAddrPort(ends[0]), To: netip.MustParseAddrPort(ends[1])}
		got, want := append(bytes.Repeat([]byte{0xee}, e.Size()), data...), serialize(t, version, UDP, data)
		e.Wrap(got)
		if version == 4 {
			clear(want[e.Size()-2 : e.Size()])
		}
		var l Layout
		l.Parse(got)
		if from, to := l.Endpoints(got); !bytes.Equal(got, want) || !bytes.Equal(l.Datagram(got), data) || from != e.From || to != e.To {
			t.Errorf("got %x\nwant %x", got, want)
		}
	}
}
