package tunnel

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/flynn/noise"
)

var stranger = netip.MustParseAddrPort("198.51.100.1:1")

func pairCredentials(own, peer byte) Credentials {
	other := newIdentity(Credentials{Private: [32]byte{1: peer}, Peer: [32]byte{9}})
	return Credentials{Private: [32]byte{1: own}, Peer: other.public}
}

// pairedHandshakes has not run yet.
func pairedHandshakes(seed byte) *handshakes {
	h := newHandshakes(seed)
	h.now = time.Second
	h.ends[0].Rekey(0, pairCredentials(1, 2))
	h.ends[1].Rekey(0, pairCredentials(2, 1))
	return h
}

// The vectors are those that the Noise library is published with, which Go's module cache has.
func TestHandshakesMatchNoisesVectors(t *testing.T) {
	folder, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "github.com/flynn/noise").Output()
	vectors, missing := os.ReadFile(strings.TrimSpace(string(folder)) + "/vectors.txt")
	if err != nil || missing != nil {
		t.Skip(err, missing)
	}
	checked := map[string]int{}
	for vector := range strings.SplitSeq(string(vectors), "\n\n") {
		name, _, _ := strings.Cut(strings.TrimPrefix(vector, "handshake=Noise_"), "\n")
		if name == "IKpsk2_25519_ChaChaPoly_BLAKE2s" || name == "NNpsk0_25519_AESGCM_SHA256" {
			checkVector(t, name, vector)
			checked[name]++
		}
	}
	if len(checked) != 2 {
		t.Error("only these were found:", checked)
	}
}

func checkVector(t *testing.T, name, vector string) {
	fields := map[string][]byte{}
	for line := range strings.Lines(vector) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		fields[key], _ = hex.DecodeString(value)
	}
	var states [2]*noise.HandshakeState
	roles := []string{"init", "resp"}
	for i, role := range roles {
		c := Credentials{Shared: [32]byte(fields["preshared_key"])}
		if own := fields[role+"_static"]; own != nil {
			other := newIdentity(Credentials{Private: [32]byte(fields[roles[1-i]+"_static"]), Peer: [32]byte{9}})
			c.Private, c.Peer = [32]byte(own), other.public
		}
		id := newIdentity(c)
		id.prologue = string(fields["prologue"])
		states[i] = id.newNoise(bytes.NewReader(fields["gen_"+role+"_ephemeral"]), i == 0)
	}
	var ciphers [2]*noise.CipherState
	for i := range 4 {
		payload, want := fields[fmt.Sprintf("msg_%d_payload", i)], fields[fmt.Sprintf("msg_%d_ciphertext", i)]
		var got []byte
		if i < 2 {
			got, ciphers[0], ciphers[1], _ = states[i].WriteMessage(nil, payload)
			_, _, _, _ = states[1-i].ReadMessage(nil, got) // a failure shows in the next message
		} else {
			got = newCipher(ciphers[i%2].UnsafeKey(), strings.Contains(name, "ChaCha")).Seal(nil, make([]byte, 12), payload, nil)
		}
		if len(want) == 0 || !bytes.Equal(got, want) {
			t.Errorf("%s, message %d: %x", name, i, got)
		}
	}
}

func TestKeyPairsAgreeWhateverIsLostOrLate(t *testing.T) {
	for seed := range byte(40) {
		h := pairedHandshakes(seed)
		h.ends[0].ChaCha = seed%3 == 0
		h.loss = float64(seed%4) / 8
		h.run(5 * time.Second)
		h.loss = 0
		h.run(8 * time.Second)
		if !h.agreed() || h.links[1].ChaCha != (seed%3 == 0) {
			t.Fatalf("seed %d: %+v after %v", seed, h.links, h.refusals)
		}
	}
}

func TestAnEndOfVersion1GetsAES(t *testing.T) {
	h := newHandshakes(1)
	h.ends[0].ChaCha, h.ends[1].Version = true, 1
	h.run(time.Second)
	if !h.agreed() || h.links[0].ChaCha {
		t.Errorf("%+v", h.links)
	}
}

func TestEveryWrongKeyIsRefused(t *testing.T) {
	withPSK := pairCredentials(2, 1)
	withPSK.Shared[0] = 1
	for name, c := range map[string]Credentials{
		"private": pairCredentials(3, 1), "public": pairCredentials(2, 3), "preshared": withPSK, "shared only": {Shared: [32]byte{1}},
	} {
		h := pairedHandshakes(1)
		h.ends[1].Rekey(0, c)
		h.run(10 * time.Second)
		if h.links != [2]Terms{} || h.refusals[WrongKey] == 0 {
			t.Error(name, h.refusals)
		}
	}
}

func TestAStrangerGetsNoAnswer(t *testing.T) {
	h := pairedHandshakes(1)
	h.run(time.Second)
	recorded := h.all
	// This one knows the public key that it calls.
	h.ends[1].Rekey(h.now, pairCredentials(3, 1))
	h.ends[1].Tick(h.now, addresses[0], Activity{})
	recorded = h.all[:len(recorded)+1]
	for _, m := range recorded {
		h.flying = nil
		h.ends[0].Receive(h.now, stranger, m.bytes)
		if len(h.flying) > 0 {
			t.Errorf("a message of kind %d has been answered", m.bytes[0])
		}
	}
}

func TestAFloodGetsCookiesAndThePeerGetsThrough(t *testing.T) {
	h := pairedHandshakes(1)
	flooder := pairedHandshakes(2)
	flooder.ends[1].Rekey(0, pairCredentials(3, 1))
	flooder.ends[1].Tick(0, addresses[0], Activity{})
	forged := flooder.all[0].bytes
	var refusals [Refusals]int
	for range 30 {
		for range 100 {
			refusals[h.ends[0].Receive(h.now, stranger, forged)]++
		}
		for _, m := range h.flying {
			if m.bytes[0] == cookieReply && len(m.bytes) > len(forged) {
				t.Fatal("a cookie amplifies")
			}
		}
		h.flying = nil
		h.ends[1].Tick(h.now, addresses[0], Activity{Heard: h.now})
		for len(h.flying) > 0 {
			m := h.flying[0]
			h.flying = h.flying[1:]
			h.ends[m.to].Receive(h.now, addresses[1-m.to], m.bytes)
		}
		h.now += 100 * time.Millisecond
	}
	if !h.agreed() || refusals[WrongKey] != calmRate || h.ends[1].jar.until == 0 {
		t.Errorf("agreed: %v, after %v", h.agreed(), refusals)
	}
}

func TestAnAddressWithACookieGetsOnlyItsShare(t *testing.T) {
	h := pairedHandshakes(1)
	g, message := &h.ends[0].gate, make([]byte, 100)
	admitted := 0
	for port := range uint16(1000) {
		from := netip.AddrPortFrom(netip.AddrFrom16([16]byte{0x20, 15: byte(port)}), port)
		jar := cookieJar{g.cookieFor(0, from), time.Hour}
		if _, _, refusal := g.admit(0, from, jar.sign(0, g.public, message)); refusal == NotRefused {
			admitted++
		}
	}
	if admitted != calmRate+addressRate {
		t.Error(admitted)
	}
}

func TestAPeerWhoseClockHasGoneBackIsCalled(t *testing.T) {
	h := pairedHandshakes(1)
	h.run(time.Second)
	h.start(1, 1)
	h.ends[1].Rekey(0, pairCredentials(2, 1))
	h.ends[1].Origin = time.Unix(1000, 0)
	h.run(4 * time.Second)
	if !h.agreed() || h.refusals[Stale] == 0 {
		t.Fatal(h.refusals)
	}
	h.ends[1].RequestFlush()
	h.run(time.Second)
	if h.ends[1].Flushing() {
		t.Error("its own calls are still refused")
	}
}

func FuzzPairedHandshake(f *testing.F) {
	h := pairedHandshakes(4)
	h.run(time.Second)
	for _, m := range h.all {
		f.Add(m.bytes)
	}
	f.Add(h.ends[1].gate.sealCookie(mac{}, make([]byte, macSize), 0))
	h.ends[0].RequestFlush()
	h.ends[0].Tick(h.now, addresses[1], Activity{})
	links := h.links
	f.Fuzz(func(t *testing.T, m []byte) {
		h.now += time.Second
		h.flying, h.all = nil, nil
		h.ends[0].Receive(h.now, stranger, bytes.Clone(m))
		h.ends[0].Receive(h.now, stranger, new(cookieJar).sign(h.now, h.ends[0].id.public, m))
		if h.links != links || len(h.flying) > 0 {
			t.Error("the link has changed, or there is an answer")
		}
	})
}

func FuzzDoor(f *testing.F) {
	h := pairedHandshakes(4)
	h.run(time.Second)
	for _, m := range h.all {
		f.Add(m.bytes)
	}
	door, caller := NewDoor([32]byte{1: 1}, h.ends[0].Random), h.ends[1].id.public
	f.Fuzz(func(t *testing.T, m []byte) {
		h.now += time.Second
		for _, message := range [][]byte{bytes.Clone(m), new(cookieJar).sign(h.now, door.id.public, m)} {
			call, _, refusal := door.Open(h.now, stranger, message)
			if (call == nil) == (refusal == NotRefused) || call != nil && call.Peer != caller || SlotOf(message) >= Slots {
				t.Error(call, refusal)
			}
		}
	})
}
