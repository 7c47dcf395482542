package ctrl

import (
	"testing"

	"refrain/dataplane"
	"refrain/internal/settings"
	"refrain/internal/wgconf"
)

func TestShowconfLeavesALonePeerItsSettings(t *testing.T) {
	text := "# refrain: compress = off\n[Interface]\nPrivateKey = " + wgconf.FormatKey([32]byte{1: 1}) +
		"\n[Peer]\nPublicKey = " + wgconf.FormatKey(wgconf.PublicKey([32]byte{1: 2})) + "\n# refrain: wan-rate = 1mbit\n"
	s := dataplane.DefaultSettings()
	if err := parseWireGuard(&s, "wg0.conf", text); err != nil {
		t.Fatal(err)
	}
	if shown := formatWireGuard(&s, settings.FileOf(&s)); shown != text {
		t.Errorf("%s\nwant:\n%s", shown, text)
	}
}
