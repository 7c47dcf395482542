package tunnel

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"refrain/internal/repair"
)

// constant stands in for randomness, so that the vectors do not depend on the order of its use.
type constant byte

func (c constant) Read(p []byte) (int, error) {
	return copy(p, bytes.Repeat([]byte{byte(c)}, len(p))), nil
}

type transcript struct {
	Codec
	lines []string
}

func (t *transcript) Note(note []byte) { t.lines = append(t.lines, fmt.Sprintf("note %x", note)) }

func (t *transcript) Deliver(record []byte, _ uint64, _ bool) repair.Result {
	t.lines = append(t.lines, fmt.Sprintf("record %x", record))
	return repair.Applied
}

func goldenEnd(random constant, link *Terms, sent *[]byte) *Handshake {
	return NewHandshake(HandshakeConfig{
		Credentials: Credentials{Shared: [32]byte(bytes.Repeat([]byte{0x33}, 32))}, Random: random, Version: 1, Lanes: 2, StoreSize: 1 << 20, Origin: time.Unix(1e9, 0),
		Send: func(_ netip.AddrPort, message []byte) { *sent = message }, Install: func(l Terms, _ Change) { *link = l },
	})
}

func TestVersion1VectorsAreStillSpoken(t *testing.T) {
	vectors, err := os.ReadFile("testdata/v1.txt")
	if err != nil {
		t.Fatal(err)
	}
	var links [2]Terms
	var sent []byte
	var got transcript
	var want []string
	ends := [2]*Handshake{goldenEnd(0x11, &links[0], &sent), goldenEnd(0x22, &links[1], &sent)}
	ends[0].Tick(0, addresses[1], Activity{Heard: -never})
	lane, to := NewLane(1, nil, &got, nil), 1
	lane.Reset(0, 0)
	for line := range strings.Lines(string(vectors)) {
		name, digits, _ := strings.Cut(strings.TrimSpace(line), " ")
		message, _ := hex.DecodeString(digits)
		switch name {
		case "initiation", "response", "confirmation", "completion":
			if !bytes.Equal(sent, message) || ends[to].Receive(0, addresses[1-to], message) != NotRefused {
				t.Fatalf("the %s is %x, or the frozen one is refused", name, sent)
			}
			to = 1 - to
		case "datagram":
			lane.Keys = links[1].Keys
			if lane.Open(message) != Newest {
				t.Errorf("refused %s", line)
			}
		case "record", "note":
			want = append(want, strings.TrimSpace(line))
		}
	}
	if len(want) == 0 || fmt.Sprint(got.lines) != fmt.Sprint(want) || links[0].epoch != links[1].epoch {
		t.Errorf("the datagrams gave %v", got.lines)
	}
}
