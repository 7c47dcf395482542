package dataplane_test

import (
	"fmt"
	"log"
	"net/netip"
	"time"

	"refrain/dataplane"
)

// A wire is a queue of frames in memory.
type wire struct {
	frames [][]byte
	buffer [2048]byte
}

func (w *wire) Fits(int) bool  { return true }
func (w *wire) Buffer() []byte { return w.buffer[:] }
func (w *wire) Send(n int)     { w.frames = append(w.frames, append([]byte{}, w.buffer[:n]...)) }
func (w *wire) Flush() bool    { return false }

func (w *wire) Receive(frames [][]byte) int {
	n := copy(frames, w.frames)
	w.frames = w.frames[n:]
	return n
}

func port(in, out *wire) dataplane.Port {
	return dataplane.Port{Receivers: []dataplane.Receiver{in}, Senders: []dataplane.Sender{out}, MaxFrame: len(in.buffer)}
}

// Two ends, joined in memory and run a step at a time.
func Example() {
	var ends [2]*dataplane.End
	var fromLAN, toLAN, toWAN, handshakes [2]wire
	addresses := [2]netip.AddrPort{netip.MustParseAddrPort("192.0.2.1:7464"), netip.MustParseAddrPort("192.0.2.2:7464")}
	settings := dataplane.DefaultSettings()
	err := settings.Set("store-size", "1MiB")
	for i := 0; i < len(ends) && err == nil; i++ {
		ends[i], err = dataplane.New(dataplane.Config{
			Settings: settings, Key: [32]byte{1}, Peer: addresses[1-i], Origin: time.Now(),
			LAN: port(&fromLAN[i], &toLAN[i]), WAN: port(&toWAN[1-i], &toWAN[i]),
			SendHandshake: func(_ netip.AddrPort, message []byte) { handshakes[1-i].Send(copy(handshakes[1-i].Buffer(), message)) },
			Route: func(netip.Addr, int) (dataplane.Path, error) {
				return dataplane.Path{Local: addresses[i].Addr(), MTU: 1500}, nil
			},
		})
	}
	if err != nil {
		log.Fatal(err)
	}
	for now := time.Duration(0); now < 3*time.Second; now += dataplane.SuperviseEvery {
		if now == 2*time.Second {
			fromLAN[0].frames = [][]byte{[]byte("any bytes at all will do for a frame")}
		}
		for i, end := range ends {
			for message := make([][]byte, 1); handshakes[i].Receive(message) > 0; {
				end.Handshake(now, addresses[1-i], message[0])
			}
			end.Supervise(now)
			end.Step(now)
		}
	}
	fmt.Printf("%s: %s\n", ends[1].Stats().State, toLAN[1].frames)
	ends[0].Close()
	ends[1].Close()
	// Output: up: [any bytes at all will do for a frame]
}
