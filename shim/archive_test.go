package shim

import (
	"testing"

	"refrain/internal/packet"
)

func TestEncryptedFlowsAreKnownByTheirStart(t *testing.T) {
	const syn, ack = 2, 16
	for _, c := range []struct {
		name      string
		protocol  byte
		port      uint16
		flags     byte
		payload   string
		encrypted bool
	}{
		{"TLS on any port", packet.TCP, 8123, syn, "\x16\x03\x01\x02\x00\x01", true},
		{"TLS after a pause", packet.TCP, 8123, ack, "\x17\x03\x03\x40\x11x", true},
		{"SSH on any port", packet.TCP, 2222, syn, "SSH-2.0-x\r\n", true},
		{"the middle of SSH", packet.TCP, 22, ack, "\xe1\x9a\x07\x33\x80", true},
		{"QUIC", packet.UDP, 8123, 0, "\xc3\x00\x00\x00\x01\x08", true},
		{"QUIC 2", packet.UDP, 8123, 0, "\xd3\x6b\x33\x43\xcf\x08", true},
		{"the middle of QUIC", packet.UDP, 443, 0, "\x43\x9a\x07\x33\x80", true},
		{"HTTP on the port of HTTPS", packet.TCP, 443, syn, "GET / HTTP/1.1\r\n", false},
		{"gzip", packet.TCP, 873, syn, "\x1f\x8b\x08\x00\x00", false},
		{"RTP", packet.UDP, 5004, 0, "\x80\x60\x00\x01\x00", false},
	} {
		frame := make([]byte, 54)
		frame[12], frame[14] = 8, 0x45
		frame[23] = c.protocol
		frame[36], frame[37] = byte(c.port>>8), byte(c.port)
		frame[46], frame[47] = 0x50, c.flags
		if c.protocol == packet.UDP {
			frame = frame[:42]
			frame[39] = byte(8 + len(c.payload))
		}
		frame = append(frame, c.payload...)
		frame[17] = byte(len(frame) - 14)
		var f flow
		f.noteProtocol(packet.Describe(frame))
		if f.encrypted != c.encrypted {
			t.Errorf("%s: %v", c.name, f.encrypted)
		}
	}
}

func TestConnectionsInARowShareATrackAndThoseAtOnceDoNot(t *testing.T) {
	var table flowTable
	record := uint64(0)
	begin := func() *flow {
		table.added++
		return &flow{serial: uint16(table.added)}
	}
	write := func(f *flow) int {
		record++
		return table.trackOf(f, record)
	}
	long := begin()
	own, row := write(long), -1
	for range 20 {
		short := begin()
		write(long)
		track := write(short)
		if track == own || row >= 0 && track != row || write(long) != own {
			t.Fatalf("a short flow is on track %d, after %d and beside %d", track, row, own)
		}
		row = track
	}
}
