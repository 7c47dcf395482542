package protocol

import "testing"

func FuzzParseOffer(f *testing.F) {
	f.Add([]byte{1, 64, 0x80, 0x80, 0x40, 0})
	f.Add([]byte{1, 48, 0, 0})
	f.Add([]byte{1, 0, 0, 0})
	f.Add([]byte{1, 0x80, 0x80, 0x80, 0x80, 0x80, 0x80, 0x80, 0x80, 0x80, 1, 5, 9})
	f.Fuzz(func(t *testing.T, message []byte) {
		const most = 4096
		o, ok := ParseOffer(message, most)
		if ok && (o.Flows < LeastRoom.Flows || most%o.Flows != 0 || o.History != 0 && o.History != ShortHistory) {
			t.Errorf("no encoder can keep to %+v", o)
		}
	})
}
