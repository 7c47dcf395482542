package settings

import (
	"fmt"
	"strings"
	"testing"

	"refrain/internal/wgconf"
)

func hubValues(t *testing.T, node string, peers ...string) (*Values, error) {
	text := "[Interface]\nPrivateKey = " + wgconf.FormatKey([32]byte{1: 1}) + "\n" + node
	for i, more := range peers {
		text += fmt.Sprintf("\n[Peer]\nPublicKey = %s\n%s", wgconf.FormatKey(wgconf.PublicKey([32]byte{2: byte(1 + i)})), more)
	}
	file, err := wgconf.Parse("wg0.conf", text)
	if err != nil {
		t.Fatal(err)
	}
	v := Defaults()
	return &v, UseFile(&v, file)
}

func TestAPeerHasItsOwnSettingsAndOtherwiseTheNodes(t *testing.T) {
	v, err := hubValues(t, "# refrain: compress = best\n# refrain: wan-rate = 30mbit", "# refrain: compress = off\n# refrain: wan-rate = 2mbit", "")
	if err != nil {
		t.Fatal(err)
	}
	describe := func(v *Values) (text string) {
		for i := range v.file.Peers {
			own := OfPeer(v, &v.file.Peers[i], true)
			text += fmt.Sprint(own.Compress, " ", own.WANRate, "; ")
		}
		return text
	}
	key, before := v.file.Peers[0].PublicKey, *v
	if err := SetForPeer(v, key, "compress=default"); err != nil || describe(v) != "best 2000000; best -1; " {
		t.Error(describe(v), err)
	}
	if got := describe(&before); got != "off 2000000; best -1; " {
		t.Error("a copy has changed too:", got)
	}
	for _, pair := range []string{"store-size=1GiB", "policy=fifo", "compress=tight", "compress"} {
		if SetForPeer(v, key, "wan-rate=1mbit", pair) == nil || describe(v) != "best 2000000; best -1; " {
			t.Error(pair, "is taken:", describe(v))
		}
	}
	if _, err := hubValues(t, "", "", "# refrain: compress = tight"); err == nil || !strings.Contains(err.Error(), "line 9") {
		t.Error(err)
	}
}
