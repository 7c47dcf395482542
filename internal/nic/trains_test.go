//go:build linux

package nic

import (
	"bytes"
	"math/rand/v2"
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"refrain/internal/packet"
)

func TestTrainsArriveAsTheDatagramsThatWereSent(t *testing.T) {
	for _, refuses := range []bool{false, true} {
		loopback := &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}
		conn, err := net.ListenUDP("udp4", loopback)
		if err != nil {
			t.Fatal(err)
		}
		socket, err := newSocket(conn, false)
		if err != nil {
			t.Fatal(err)
		}
		defer socket.Close()
		if refuses { // the kernel segments nothing that has no checksum
			_ = unix.SetsockoptInt(socket.fd, unix.SOL_SOCKET, unix.SO_NO_CHECK, 1)
		}
		var peers [2]*net.UDPConn
		for i := range peers {
			if peers[i], err = net.ListenUDP("udp4", loopback); err != nil {
				t.Fatal(err)
			}
			defer peers[i].Close()
		}
		random := rand.New(rand.NewPCG(1, 1))
		for range 20 {
			sendBatch(t, socket, peers, random)
		}
		if _, lost := socket.Drops(); lost != 0 || (socket.trains.singly > 0) != refuses {
			t.Errorf("refuses=%v: %d not sent, %d to go singly", refuses, lost, socket.trains.singly)
		}
	}
}

// sendBatch sends datagrams that are mostly full and mostly for the first peer.
func sendBatch(t *testing.T, socket *Socket, peers [2]*net.UDPConn, random *rand.Rand) {
	var sent [2][][]byte
	for i := range 60 {
		to, size := random.IntN(30)/29, 1472
		if random.IntN(30) == 0 {
			size = 1 + random.IntN(size)
		}
		envelope := packet.Envelope{From: netip.MustParseAddrPort("127.0.0.1:1"), To: peers[to].LocalAddr().(*net.UDPAddr).AddrPort()}
		datagram := bytes.Repeat([]byte{byte(i)}, size)
		frame := socket.Buffer()[:envelope.Size()+size]
		copy(frame[envelope.Size():], datagram)
		envelope.Wrap(frame)
		socket.Send(len(frame))
		sent[to] = append(sent[to], datagram)
	}
	if trains := socket.trains.couple(&socket.out, 0, socket.queued); socket.trains.singly == 0 && len(trains) > 20 {
		t.Errorf("60 datagrams make %d trains", len(trains))
	}
	socket.Flush()
	got := make([]byte, 2000)
	for i, peer := range peers {
		_ = peer.SetDeadline(time.Now().Add(10 * time.Second))
		for _, want := range sent[i] {
			if n, err := peer.Read(got); !bytes.Equal(got[:n], want) {
				t.Fatalf("want %d bytes of %d, got %d of %d: %v", len(want), want[0], n, got[0], err)
			}
		}
	}
}
