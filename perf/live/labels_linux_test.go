package live

import (
	"bytes"
	"encoding/binary"
	"io"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"refrain/internal/packet"
	"refrain/internal/tcp"
	"refrain/perf/internal/testbed"
)

var (
	shortLine = testbed.Line{Delay: 2 * time.Millisecond, Rate: 400e6}
	longLine  = testbed.Line{Delay: 40 * time.Millisecond, Rate: 50e6}
)

func TestALabelledBodyCrossesOnce(t *testing.T) {
	t.Parallel()
	r := newRow(t, shortLine, 2, false)
	r.bridges(append(cacheAt(filepath.Join(r.Directory, "cache")), append(asRouter, "--set", "cache-ports=81")...), asSender)
	file := r.publish("file", 1, 3<<20)
	kept := r.client(false)
	for _, step := range []struct {
		what, url   string
		from, to    int
		least, most float64
	}{
		{"the first half", urlOf("/file"), 0, len(file) / 2, 1, 1.5},
		{"all", urlOf("/file"), 0, len(file), 0.5, 0.8},
		{"all again", urlOf("/file"), 0, len(file), 0, 0.1},
		{"a range, which must end where it should", urlOf("/file"), 777, 2_000_001, 0, 0.1},
		{"a private response", urlOf("/private/file"), 0, len(file), 1, 1.5},
		{"that again", urlOf("/private/file"), 0, len(file), 1, 1.5},
		{"another address", urlOf6("/file"), 0, len(file), 1, 1.5},
		{"that again", urlOf6("/file"), 0, len(file), 0, 0.1},
	} {
		if cost, _ := r.fetch(kept, step.url, file, step.from, step.to); cost < step.least || cost > step.most {
			t.Errorf("%s costs %.3f, not %v to %v", step.what, cost, step.least, step.most)
		}
	}
	r.download(file)
	r.eventually("nginx has logged every response in full", func() bool { return r.logged("file", file) == 5 })
	r.download(r.publish("file", 2, len(file)))

	router, sender := r.status(0).Labels, r.status(1).Labels
	if router.ServedBytes < 3*uint64(len(file)) || sender.WithheldBytes < 3*uint64(len(file)) || router.Conflicts > 0 {
		t.Errorf("the router has %+v, and the sender %+v", router, sender)
	}
	for end := range 2 {
		for command, want := range map[string]string{"status": "labels ", "flows": "labelled: "} {
			if output, _, _ := r.cli(end, command); !strings.Contains(output, want) {
				t.Errorf("%s at end %d lacks %q:\n%s", command, end, want, output)
			}
		}
	}
}

func TestLabelsSurviveLossAndRestarts(t *testing.T) {
	t.Parallel()
	line := shortLine
	line.Loss, line.Reordering = 0.01, 0.01
	r := newRow(t, line, 1, false)
	r.bridges(asRouter, asSender)
	file := r.publish("file", 1, 2<<20)
	r.fetch(r.client(true), urlOf("/file"), file, 500_000, 1_000_000)
	r.download(file)
	if cost, _ := r.download(file); cost > 0.2 {
		t.Errorf("the repeat costs %.2f", cost)
	}
	// Nginx sends this slowly, so the client is soon far ahead of it.
	const slow, known = "/slow/file", 800_000
	for end, arguments := range [][]string{asRouter, asSender} {
		file = r.publish("file", uint64(2+end), 900_000)
		for from := 0; from < known; from += known / 2 {
			r.fetch(r.client(true), urlOf(slow), file, from, from+known/2)
		}
		response, err := r.client(true).Get(urlOf(slow))
		r.must(err)
		defer response.Body.Close()
		start := make([]byte, known*3/4)
		_, err = io.ReadFull(response.Body, start)
		r.must(err)
		r.bridge(end, arguments...)
		if rest, err := io.ReadAll(response.Body); err != nil || !bytes.Equal(append(start, rest...), file) {
			t.Errorf("after a restart of end %d, %d more bytes came: %v", end, len(rest), err)
		}
	}
}

func TestLabelsWorkInsideATunnel(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{})
	l.start(0, asRouter...)
	l.start(1, asSender...)
	l.awaitTraffic("the start")
	w := serveWeb(l)
	const target = "/3000000/file"
	w.get(w.client(true), target)
	w.get(w.client(true), target)
	if served := w.status(0).Labels.ServedBytes; served < 2_900_000 {
		t.Errorf("the router has served %d bytes", served)
	}
}

func TestAnETagThatLiesIsFoundOut(t *testing.T) {
	t.Parallel()
	r := newRow(t, shortLine, 1, false)
	r.bridges(asRouter, asSender)
	r.download(r.publish("file", 1, 500_000))
	changed := r.publish("other", 2, 500_000)
	r.in(r.Sites[1], "touch -r "+filepath.Join(r.Directory, "file")+" "+filepath.Join(r.Directory, "other"))
	r.in(r.Sites[1], "mv "+filepath.Join(r.Directory, "other")+" "+filepath.Join(r.Directory, "file"))
	r.download(changed)
	r.warns(0, "ETag")
}

// watchStream has clients join the example's stream in turn, and returns the WAN bytes for each byte of it.
func (r *row) watchStream(clients int, apart time.Duration, write int) float64 {
	const bytesPerSecond = 500_000
	example := filepath.Join(r.Directory, "stream")
	if output, err := exec.Command("go", "build", "-o", example, "refrain/label/stream").CombinedOutput(); err != nil {
		r.Fatalf("%v: %s", err, output)
	}
	server := exec.Command(example, "-control", r.Daemons[1].Socket)
	input, err := server.StdinPipe()
	r.must(err)
	r.spawn(r.Sites[1], server)
	r.await("the example listens", func() bool { return r.in(r.Sites[1], "ss -Hltn sport 9000") != "" })

	stream := noise(7, int(bytesPerSecond*apart.Seconds())*(clients+4))
	before := r.wanBytes.Load()
	var watching sync.WaitGroup
	for i := range clients {
		watching.Go(func() {
			time.Sleep(time.Duration(i) * apart)
			conn, err := r.dial(testbed.SiteAddress[1] + ":9000")
			if err != nil {
				r.Error(err)
				return
			}
			defer conn.Close()
			_ = conn.SetDeadline(time.Now().Add(time.Minute)) // a failure shows in the read
			if got, err := io.ReadAll(conn); err != nil || len(got) < len(stream)/(clients+4) || !bytes.HasSuffix(stream, got) {
				r.Errorf("client %d has read %d bytes, and not the stream's last: %v", i, len(got), err)
			}
		})
	}
	for at, start := 0, time.Now(); at < len(stream); at += write {
		time.Sleep(time.Until(start.Add(time.Duration(at) * time.Second / bytesPerSecond)))
		_, err := input.Write(stream[at:min(at+write, len(stream))])
		r.must(err)
	}
	r.must(input.Close())
	watching.Wait()
	return float64(r.wanBytes.Load()-before) / float64(len(stream))
}

// It runs alone: a viewer whose server has timed out once gets no stubs for longer than the stream lasts.
func TestViewersOfALiveStreamShareIt(t *testing.T) {
	r := newRow(t, shortLine, 1, false)
	r.bridges(asRouter, asSender)
	if cost := r.watchStream(4, 300*time.Millisecond, 10_000); cost > 2 {
		t.Errorf("four viewers cost %.2f streams", cost)
	}
}

// payloadOn adds up the payloads of the servers' segments that reach an interface during a job.
func (r *row) payloadOn(n *testbed.Namespace, name string, job func()) (total int) {
	tap, err := n.Raw(name, 200*time.Millisecond)
	r.must(err)
	defer tap.Close()
	job()
	var s tcp.Segment
	for frame := tap.Receive(); frame != nil; frame = tap.Receive() {
		if s.Parse(frame) && s.From.Port() == 80 {
			total += len(s.Payload)
		}
	}
	return total
}

// crossChain downloads a file of which a stateless and a stateful router each hold two sixths.
// It returns the bytes that the client has got twice, and those that two nodes have sent.
func crossChain(t testing.TB, line testbed.Line, sixth int) (gotTwice, sentTwice int, took time.Duration) {
	r := newRow(t, line, 1, true)
	middle := r.bridgeMiddle(append(asRouter, "--set", "label-flows=0")...)
	r.bridges(nil, asSender)
	file := r.publish("file", 1, 6*sixth)
	prime := func(parts ...int) {
		for _, part := range parts {
			r.fetch(r.client(true), urlOf("/file"), file, part*sixth, (part+1)*sixth)
		}
	}
	prime(1, 4)
	r.bridge(0, asRouter...)
	r.awaitPath()
	prime(2, 5) // which the stateless one now has too, and must not send

	before := r.status(1).Labels
	got := r.payloadOn(r.Sites[0], "eth0", func() { _, took = r.download(file) })
	status, err := middle.Status(r.Context())
	r.must(err)
	after, stateful := r.status(1).Labels, r.status(0).Labels
	stateless := int(status.Labels.ServedBytes)
	crossed := int(after.LabelledBytes - after.WithheldBytes - before.LabelledBytes + before.WithheldBytes)
	// The ACK that reaches into each of its two parts passes the stateless router, with a credit that depends on how the client bunches its ACKs.
	const passed = 2 * (64 << 10)
	if stateless < 2*sixth-passed || crossed > 2*sixth+passed {
		t.Errorf("of six times %d bytes, the origin has sent %d and the stateless router %d; %+v", sixth, crossed, stateless, stateful)
	}
	head, _ := r.Sites[0].Run("curl", "-sI", urlOf("/file"))
	return got - len(file) - len(head) + len("keep-alive") - len("close"), crossed + stateless - 4*sixth, took
}

func TestAChainOfRoutersSharesAFile(t *testing.T) {
	t.Parallel()
	const sixth = 600_000
	// On a busy machine the server may resend a little.
	if gotTwice, sentTwice, _ := crossChain(t, shortLine, sixth); gotTwice > sixth/10 || sentTwice > sixth/10 {
		t.Errorf("the client has got %d bytes twice, and %d were sent twice", gotTwice, sentTwice)
	}
}

// middlebox makes a tap that changes TCP segments.
func middlebox(change func(port int, s *tcp.Segment, header []byte)) func(int, []byte) {
	return func(port int, frame []byte) {
		var s tcp.Segment
		if !s.Parse(frame) {
			return
		}
		var layout packet.Layout
		layout.Parse(frame)
		change(port, &s, frame[layout.Transport:])
		layout.SetChecksums(frame)
	}
}

func strips(kinds ...byte) func(int, []byte) {
	return middlebox(func(_ int, s *tcp.Segment, _ []byte) {
		for option, rest := tcp.NextOption(s.OptionBytes()); option != nil; option, rest = tcp.NextOption(rest) {
			if bytes.IndexByte(kinds, option[0]) >= 0 {
				copy(option, bytes.Repeat([]byte{1}, len(option)))
			}
		}
	})
}

// shifts moves the server's sequence numbers, as a firewall that randomises them does.
func shifts(port int, s *tcp.Segment, header []byte) {
	const by, sack = 0x7654_3210, 5
	add := func(field []byte, n uint32) { binary.BigEndian.PutUint32(field, binary.BigEndian.Uint32(field)+n) }
	if port == 1 {
		add(header[4:], by)
		return
	}
	add(header[8:], 1<<32-by)
	for option, rest := tcp.NextOption(s.OptionBytes()); option != nil; option, rest = tcp.NextOption(rest) {
		for at := 2; option[0] == sack && at < len(option); at += 4 {
			add(option[at:], 1<<32-by)
		}
	}
}

var hardPaths = []struct {
	name   string
	router []string
	tap    func(int, []byte)
	saves  bool
}{
	{"no-router", nil, nil, false},
	{"stripped", asRouter, strips(253, 254), false},
	{"acks-stripped", asRouter, strips(254), false},
	{"shifted", asRouter, middlebox(shifts), true},
}

func TestLabelsSurviveMiddleboxes(t *testing.T) {
	t.Parallel()
	for _, path := range hardPaths {
		t.Run(path.name, func(t *testing.T) {
			line := shortLine
			line.Tap = path.tap
			r := newRow(t, line, 1, false)
			r.bridges(path.router, asSender)
			file := r.publish("file", 1, 2<<20)
			r.download(file)
			if cost, _ := r.download(file); path.saves && cost > 0.1 {
				t.Errorf("the repeat costs %.2f", cost)
			}
			r.eventually("nginx has logged both in full", func() bool { return r.logged("file", file) == 2 })
		})
	}
}
