// Stream is an example for package label: it sends its standard input to every client, live.
// The label changes with each MiB, as it might with each segment of a video.
//
//	ffmpeg -re -i film.mp4 -f mpegts - | go run ./label/stream -listen :9000
package main

import (
	"context"
	"crypto/rand"
	"flag"
	"fmt"
	"log"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"refrain/label"
)

const segmentSize = 1 << 20

// A chunk is one read of the input, and a link in the stream.
type chunk struct {
	position int64
	data     []byte
	next     *chunk
	ready    chan struct{} // closed once data and next are set; next is nil at the end
}

// record reads the input, and keeps the live edge for whoever joins.
func record(live *atomic.Pointer[chunk]) {
	for {
		edge := live.Load()
		data := make([]byte, min(16<<10, segmentSize-edge.position%segmentSize))
		n, err := os.Stdin.Read(data)
		edge.data = data[:n]
		if err != nil {
			close(edge.ready)
			return
		}
		edge.next = &chunk{position: edge.position + int64(n), ready: make(chan struct{})}
		live.Store(edge.next)
		close(edge.ready)
	}
}

// play sends the stream from a chunk on. The name is new at each start, since the bytes are.
func play(conn *label.Conn, name string, from *chunk) error {
	defer conn.Close()
	segment := int64(-1)
	for c := from; c != nil; c = c.next {
		<-c.ready
		if c.position/segmentSize != segment {
			segment = c.position / segmentSize
			next := label.Label{Name: fmt.Sprint(name, "/", segment), Offset: c.position % segmentSize}
			if err := conn.Set(context.Background(), next); err != nil {
				return err
			}
		}
		// A client that stops reading must not keep the whole stream in memory.
		if err := conn.SetWriteDeadline(time.Now().Add(10 * time.Second)); err != nil {
			return err
		}
		if _, err := conn.Write(c.data); err != nil {
			return err
		}
	}
	return nil
}

func main() {
	address := flag.String("listen", ":9000", "address to serve on; its port must be in the node's label-ports")
	socket := flag.String("control", "", "the node's control socket")
	flag.Parse()
	var config net.ListenConfig
	config.SetMultipathTCP(false) // which nodes leave alone
	listener, err := config.Listen(context.Background(), "tcp", *address)
	if err != nil {
		log.Fatal(err)
	}
	name := rand.Text()
	var live atomic.Pointer[chunk]
	live.Store(&chunk{ready: make(chan struct{})})
	var playing sync.WaitGroup
	go func() {
		record(&live)
		_ = listener.Close() // which ends the loop below
	}()
	for {
		conn, err := listener.Accept()
		if err != nil {
			playing.Wait()
			return
		}
		playing.Go(func() {
			if err := play(label.Wrap(conn, *socket), name, live.Load()); err != nil {
				log.Print(err)
			}
		})
	}
}
