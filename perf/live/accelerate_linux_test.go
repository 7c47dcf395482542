package live

import (
	"bytes"
	"errors"
	"io"
	"log"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"refrain/ctrl"
	"refrain/perf/internal/testbed"
)

var quickLine = testbed.Line{Delay: 10 * time.Millisecond, Rate: 200e6}

// A call is an accelerated connection.
type call struct {
	lab
	near, far *net.TCPConn
}

func (l lab) call() call {
	l.Helper()
	near, far, err := l.Dial(0, testbed.SiteAddress[1])
	l.must(err)
	l.Cleanup(func() { _, _ = near.Close(), far.Close() })
	deadline := time.Now().Add(time.Minute)
	l.must(errors.Join(near.SetDeadline(deadline), far.SetDeadline(deadline)))
	return call{l, near, far}
}

// carries sends data and closes that direction.
func (l lab) carries(from, to *net.TCPConn, data []byte) {
	go func() {
		_, _ = from.Write(data) // a failure shows as missing bytes
		_ = from.CloseWrite()
	}()
	if got, err := io.ReadAll(to); err != nil || !bytes.Equal(got, data) {
		l.Errorf("of %d bytes, %d came: %v", len(data), len(got), err)
	}
}

// fill writes until the connection takes no more, and returns how much that was.
func (c call) fill(data []byte) int {
	for written := 0; ; {
		c.must(c.near.SetWriteDeadline(time.Now().Add(500 * time.Millisecond)))
		n, _ := c.near.Write(data[written:]) // it times out
		written += n
		if n == 0 {
			c.must(c.near.SetWriteDeadline(time.Time{}))
			return written
		}
	}
}

// isReset reads to the end, which must be an error.
func (l lab) isReset(conn *net.TCPConn, sent []byte) {
	l.Helper()
	data, err := io.ReadAll(conn)
	if !errors.Is(err, syscall.ECONNRESET) || !bytes.HasPrefix(sent, data) {
		l.Errorf("after %d bytes: %v", len(data), err)
	}
}

func (l lab) accelerated(end int) *ctrl.Acceleration { return l.status(end).Acceleration }

func TestAcceleratedConnectionsBehaveAsOthersDo(t *testing.T) {
	t.Parallel()
	l := overLine(t, quickLine, append(accelerating(quickLine, "on"), "--workers", "2")...)
	data := noise(1, 64<<20)
	t.Run("half-close", func(t *testing.T) {
		c := lab{t, l.Bed}.call()
		c.carries(c.near, c.far, data[:1<<20])
		c.carries(c.far, c.near, data[1:2<<20])
		if text, _, _ := c.cli(0, "flows"); !strings.Contains(text, "accelerated") || strings.Contains(text, "not accelerated") {
			t.Errorf("flows says:\n%s", text)
		}
	})
	t.Run("a stalled reader", func(t *testing.T) {
		c := lab{t, l.Bed}.call()
		written := c.fill(data)
		if held := c.accelerated(0).HeldBytes + c.accelerated(1).HeldBytes; written == len(data) || held == 0 || held > 34<<20 {
			t.Errorf("%d bytes were taken, and %d are held", written, held)
		}
		c.send(0, data[:1<<20])
		c.must(c.near.CloseWrite())
		if got, err := io.ReadAll(c.far); err != nil || !bytes.Equal(got, data[:written]) {
			t.Errorf("of %d bytes, %d came: %v", written, len(got), err)
		}
	})
	t.Run("resets", func(t *testing.T) {
		c := lab{t, l.Bed}.call()
		c.fill(data)
		c.must(c.far.Close()) // with bytes unread
		c.isReset(c.near, nil)
		c = c.call()
		c.fill(data)
		c.must(errors.Join(c.near.SetLinger(0), c.near.Close()))
		c.isReset(c.far, data)
	})
	t.Run("urgent data", func(t *testing.T) {
		c := lab{t, l.Bed}.call()
		control := func(conn *net.TCPConn, job func(fd int) error) (err error) {
			raw, _ := conn.SyscallConn()
			c.must(raw.Control(func(fd uintptr) { err = job(int(fd)) }))
			return err
		}
		c.must(control(c.near, func(fd int) error { return unix.Send(fd, []byte("ab!"), unix.MSG_OOB) }))
		urgent := make([]byte, 1)
		c.await("the urgent byte comes", func() bool {
			_ = control(c.far, func(fd int) error { _, _, err := unix.Recvfrom(fd, urgent, unix.MSG_OOB); return err })
			return urgent[0] == '!'
		})
	})
	t.Run("loss on the LAN", func(t *testing.T) {
		l := lab{t, l.Bed}
		l.need("nft")
		for _, site := range l.Sites {
			l.all(site, "nft add table ip loss", "nft add chain ip loss in { type filter hook input priority 0 ; }",
				"nft add rule ip loss in numgen random mod 50 0 drop")
			defer l.in(site, "nft delete table ip loss")
		}
		l.send(0, data[:4<<20])
	})
	t.Run("a flush, and switching off", func(t *testing.T) {
		c := lab{t, l.Bed}.call()
		written := c.fill(data)
		for end := range c.Ends {
			c.set(end, "accelerate=off")
		}
		if _, diagnostics, ok := c.cli(0, "flush"); !ok {
			t.Error(diagnostics)
		}
		c.must(c.near.CloseWrite())
		if got, err := io.ReadAll(c.far); err != nil || !bytes.Equal(got, data[:written]) {
			t.Errorf("of %d bytes, %d came: %v", written, len(got), err)
		}
		before := c.accelerated(0).Accelerated
		c.send(0, data[:1<<20])
		if c.accelerated(0).Accelerated != before {
			t.Error("a new connection was accelerated")
		}
	})
	l.await("all is given back", func() bool {
		return l.accelerated(0).Connections+l.accelerated(1).Connections+l.accelerated(1).HeldBytes == 0
	})
	if a := l.accelerated(0); a.Reset > 0 || a.Accelerated < 8 {
		t.Errorf("%+v", a)
	}
}

// serveEcho never returns.
func serveEcho(address string) {
	listener, err := net.Listen("tcp", address)
	for err == nil {
		var conn net.Conn
		if conn, err = listener.Accept(); err == nil {
			go func() {
				defer conn.Close()
				_, _ = io.CopyBuffer(struct{ io.Writer }{conn}, struct{ io.Reader }{conn}, make([]byte, 4096))
			}()
		}
	}
	log.Fatal(err)
}

func TestManyAcceleratedConnectionsAtOnce(t *testing.T) {
	t.Parallel()
	count := rounds(2000, 10_000)
	l := overLine(t, quickLine, accelerating(quickLine, "on")...)
	// One process may not have enough files for both ends of them all.
	address := testbed.SiteAddress[1] + ":7"
	self, err := os.Executable()
	l.must(err)
	l.must(l.Sites[1].Start(exec.Command(self, "-echo", address)))
	l.await("the echo listens", func() bool { return strings.Contains(l.in(l.Sites[1], "ss -ltn"), address) })
	l.pingAcross("1") // which waits for ARP
	conns := make([]*net.TCPConn, count)
	var group sync.WaitGroup
	for part := range slices.Chunk(conns, count/100) {
		group.Go(func() {
			_ = l.Sites[0].Do(func() error { // a failure leaves a connection nil
				for i := range part {
					conn, _ := net.DialTimeout("tcp", address, 20*time.Second)
					part[i], _ = conn.(*net.TCPConn)
				}
				return nil
			})
		})
	}
	group.Wait()
	if slices.Contains(conns, nil) {
		t.Fatal("not all are open")
	}
	l.await("all are accelerated", func() bool { return l.accelerated(0).Connections == count }) // the last ACKs may still be on their way
	for i, conn := range conns {
		group.Go(func() {
			defer conn.Close()
			_ = conn.SetDeadline(time.Now().Add(2 * time.Minute))
			l.carries(conn, conn, noise(uint64(i), 20_000))
		})
	}
	group.Wait()
	l.await("all are closed", func() bool { return l.accelerated(0).Connections+l.accelerated(1).Connections == 0 })
	t.Logf("%+v", l.accelerated(0))
}

func TestAcceleratingNeedsBothEnds(t *testing.T) {
	t.Parallel()
	l := overLine(t, quickLine, accelerating(quickLine, "off")...)
	l.set(0, "accelerate=on")
	l.send(0, noise(1, 1000))
	if text, _, _ := l.cli(0, "flows"); !strings.Contains(text, "not accelerated: peer") {
		t.Errorf("with the setting at one end, flows says:\n%s", text)
	}
	l.set(1, "accelerate=on")
	l.send(0, noise(1, 1<<20))
	l.await("with it at both, the bytes are fed", func() bool { return l.accelerated(1).FedBytes == 1<<20 })
}
