package bench

import (
	"time"

	"refrain/internal/nic"
	"refrain/perf/internal/testbed"
	"refrain/workers"
	"refrain/xsk"
)

// openPort takes all frames of an interface in a namespace.
func openPort(n *testbed.Namespace, name string) (port *nic.Port, release func(), err error) {
	err = n.Do(func() error {
		found, err := nic.Find("lan", name)
		if err == nil {
			port, err = nic.OpenLAN(found, false)
		}
		return err
	})
	return port, func() { _ = n.Do(func() error { port.Close(); return nil }) }, err
}

// forward copies frames between an end's two ports, on the sockets and the loop that
// a worker uses, and does nothing else. It is the best that an end could do on veth.
func forward(n *testbed.Namespace, later func(func())) error {
	var sockets [2]*xsk.Socket
	for i, name := range []string{"lan", "wan"} {
		port, release, err := openPort(n, name)
		if err != nil {
			return err
		}
		later(release)
		sockets[i] = port.Sockets[0]
	}
	loop, err := workers.NewLoop(workers.Options{Origin: time.Now(), Files: []int{sockets[0].File(), sockets[1].File()}})
	if err != nil {
		return err
	}
	later(loop.Close)
	later(loop.Stop)
	var frames [64][]byte
	return loop.Start(func(now time.Duration) (busy bool, due time.Duration) {
		for i, from := range sockets {
			to := sockets[1-i]
			if to.Fits(len(frames)) {
				for _, frame := range frames[:from.Receive(frames[:])] {
					to.Send(copy(to.Buffer(), frame))
					busy = true
				}
			}
			busy = to.Flush() || busy
		}
		return busy, now + time.Second
	})
}
