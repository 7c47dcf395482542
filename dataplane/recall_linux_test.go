package dataplane

import (
	"fmt"
	"maps"
	"testing"

	"refrain/internal/wgconf"
)

func FuzzParseNote(f *testing.F) {
	key := wgconf.FormatKey([32]byte{1})
	f.Add(key + " 192.0.2.1:7\n" + key[:20])
	f.Add(key + " [fe80::1%eth0]:7\n\n \n")
	f.Fuzz(func(t *testing.T, text string) {
		addresses, written := parseNote(text), ""
		for key, address := range addresses {
			written += fmt.Sprintln(wgconf.FormatKey(key), address)
		}
		if again := parseNote(written); !maps.Equal(again, addresses) {
			t.Errorf("%v becomes %v", addresses, again)
		}
	})
}
