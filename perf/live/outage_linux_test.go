package live

import (
	"bytes"
	"errors"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"refrain/perf/internal/testbed"
)

// restartAfter stops an end, runs meanwhile, and starts the end again.
func (l lab) restartAfter(end int, signal syscall.Signal, meanwhile func()) {
	_ = l.Daemons[end].Stop(signal)
	meanwhile()
	l.start(end, accelerating(*l.Line, "on")...)
	l.must(l.WaitUp(l.Context()))
}

func (l lab) awaitNothingHeld() {
	l.await("nothing is held", func() bool { return l.accelerated(0).HeldBytes+l.accelerated(1).HeldBytes == 0 })
}

func TestAnIdleConnectionOutlivesEitherEnd(t *testing.T) {
	t.Parallel()
	l := acceleratedOver(t, quickLine)
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		for end := range l.Ends {
			silent, typing := l.call(), l.call()
			silent.exchanges()
			typing.exchanges()
			l.awaitNothingHeld()
			l.restartAfter(end, signal, func() { // one host's end takes these, and the other host keeps them
				_, nearErr := typing.near.Write([]byte("ls"))
				_, farErr := typing.far.Write([]byte("$ "))
				l.must(errors.Join(nearErr, farErr))
			})
			var got [2][2]byte
			_, nearErr := io.ReadFull(typing.near, got[0][:])
			_, farErr := io.ReadFull(typing.far, got[1][:])
			if err := errors.Join(nearErr, farErr); err != nil || got != [2][2]byte{{'$', ' '}, {'l', 's'}} {
				t.Fatalf("after %v at end %d, %q came: %v", signal, end, got, err)
			}
			l.await("the other end has let go", func() bool { return l.accelerated(1-end).Connections == 0 })
			for _, c := range []call{silent, typing} {
				c.exchanges()
				c.carries(c.far, c.near, noise(1, 1<<20))
			}
		}
	}
}

func TestConnectionsWaitOutAnOutage(t *testing.T) {
	t.Parallel()
	line := testbed.Line{Delay: 10 * time.Millisecond, Rate: 20e6, Cut: new(atomic.Bool)}
	l := acceleratedOver(t, line)
	idle, busy := l.call(), l.call()
	data := noise(1, 3<<20)
	idle.exchanges()
	deadline := time.Now().Add(10 * time.Minute)
	l.must(errors.Join(busy.near.SetDeadline(deadline), busy.far.SetDeadline(deadline)))
	l.must(errors.Join(idle.near.SetKeepAlive(false), idle.far.SetKeepAlive(false), busy.far.SetKeepAlive(false)))
	var copying sync.WaitGroup
	copying.Go(func() { l.carries(busy.near, busy.far, data) })
	l.await("the copy is under way", func() bool { return l.accelerated(1).FedBytes > 100_000 })
	line.Cut.Store(true)
	time.Sleep(time.Duration(rounds(36, 300)) * time.Second)
	line.Cut.Store(false)
	copying.Wait()
	idle.exchanges()
}

// Whichever end dies, it holds bytes that it has acknowledged: the reader is slow.
func TestLostBytesResetBothHosts(t *testing.T) {
	t.Parallel()
	l := acceleratedOver(t, testbed.Line{Delay: 40 * time.Millisecond, Rate: 20e6})
	for end := range l.Ends {
		c, data := l.call(), noise(uint64(end), 32<<20)
		written := make(chan error)
		go func() {
			_, err := c.near.Write(data)
			written <- errors.Join(err, c.near.CloseWrite())
		}()
		l.await("both ends hold bytes", func() bool { return min(l.accelerated(0).HeldBytes, l.accelerated(1).HeldBytes) > 100_000 })
		time.Sleep(300 * time.Millisecond) // for the first end to hear that
		l.restartAfter(end, syscall.SIGKILL, func() {})
		start := time.Now()
		if err := <-written; err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("the sender got %v", err)
		}
		l.isReset(c.far, data)
		t.Logf("both hosts had an error %v after end %d was up", time.Since(start), end)
	}
}

func TestAStopDeliversWhatIsHeld(t *testing.T) {
	t.Parallel()
	l := acceleratedOver(t, testbed.Line{Delay: 40 * time.Millisecond, Rate: 10e6})
	for end := range l.Ends {
		c, data := l.call(), noise(uint64(end), 500_000)
		var reading sync.WaitGroup
		before := l.accelerated(0).TakenBytes
		reading.Go(func() { l.carries(c.near, c.far, data) })
		l.await("the bytes are held", func() bool { return l.accelerated(0).TakenBytes-before == uint64(len(data)) })
		l.restartAfter(end, syscall.SIGTERM, reading.Wait)
	}
}

func TestACopyGoesOnAfterAPlannedRestart(t *testing.T) {
	t.Parallel()
	l := acceleratedOver(t, testbed.Line{Delay: 20 * time.Millisecond, Rate: 20e6})
	for end := range l.Ends {
		c := l.call()
		var copying sync.WaitGroup
		before := l.accelerated(1).FedBytes
		copying.Go(func() { l.carries(c.near, c.far, noise(uint64(end), 5<<20)) })
		l.await("the copy is under way", func() bool { return l.accelerated(1).FedBytes > before+100_000 })
		l.restartAfter(end, syscall.SIGTERM, func() {})
		copying.Wait()
	}
}

// The first release with acceleration cannot hand back. Upgrading it must still spare what is idle.
func TestAccelerationWorksWithTheRelease(t *testing.T) {
	t.Parallel()
	old := buildRelease(t, "1272ad3")
	for oldEnd := range 2 {
		l := newLab(t, testbed.Options{Line: &quickLine})
		for end := range l.Ends {
			command := l.Command(end, append(accelerating(quickLine, "on"), smallStores...)...)
			if end == oldEnd {
				command.Path = old
			}
			l.must(l.Start(end, command))
		}
		l.must(l.WaitUp(t.Context()))
		idle := l.call()
		for from := range l.Sites {
			l.send(from, noise(uint64(from), 4<<20))
		}
		idle.exchanges()
		l.awaitNothingHeld()
		if a := l.accelerated(oldEnd); a.Accelerated != 3 || a.Reset > 0 {
			t.Errorf("%+v", a)
		}
		l.restartAfter(oldEnd, syscall.SIGKILL, func() {})
		idle.exchanges()
	}
}

// TestRealSessionsOutliveKillsAndOutages takes eight minutes.
func TestRealSessionsOutliveKillsAndOutages(t *testing.T) {
	if !*soak {
		t.Skip("it is part of make soak")
	}
	t.Parallel()
	line := testbed.Line{Delay: 40 * time.Millisecond, Rate: 20e6, Cut: new(atomic.Bool)}
	o := newOffice(acceleratedOver(t, line))
	outage := func(d time.Duration) {
		line.Cut.Store(true)
		time.Sleep(d)
		line.Cut.Store(false)
	}
	for name, event := range map[string]func(){
		"a kill of end 0":      func() { o.restartAfter(0, syscall.SIGKILL, func() {}) },
		"a kill of end 1":      func() { o.restartAfter(1, syscall.SIGKILL, func() {}) },
		"five minutes' outage": func() { outage(5 * time.Minute) },
	} {
		ssh := o.shell(`exec ssh -q -F /dev/null -i key -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null $SERVER cat`)
		typed, _ := ssh.StdinPipe() // these fail only after the start
		shown, _ := ssh.StdoutPipe()
		before := o.accelerated(0).Accelerated
		o.spawn(o.Sites[0], ssh)
		echoes := func() {
			_, _ = typed.Write([]byte(name))
			got := make([]byte, len(name))
			if _, err := io.ReadFull(shown, got); err != nil || !bytes.Equal(got, []byte(name)) {
				t.Fatalf("around %s, ssh shows %q: %v", name, got, err)
			}
		}
		echoes()
		o.awaitNothingHeld()
		if o.accelerated(0).Accelerated == before {
			t.Fatal("ssh is not accelerated")
		}
		event()
		start := time.Now()
		echoes()
		t.Logf("after %s, ssh echoes in %v", name, time.Since(start))
	}

	copied, before := make(chan error), o.accelerated(0).FedBytes
	go func() {
		copied <- o.run(0, `smbclient //$SERVER/share --timeout 300 --no-pass --configfile smb.conf -c "get file got"; cmp got share/file`)
	}()
	o.await("the copy is under way", func() bool { return o.accelerated(0).FedBytes > before+1<<20 })
	outage(2 * time.Minute)
	o.must(<-copied)
}
