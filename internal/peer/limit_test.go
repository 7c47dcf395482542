package peer

import "testing"

func FuzzVerdict(f *testing.F) {
	f.Add([]byte{byte(SetRate), 0x80, 1, 1})
	f.Add([]byte{99, 0, 0})
	f.Fuzz(func(t *testing.T, message []byte) {
		if v, ok := parseVerdict(message); ok && (v.Cause > Unknown || v.Rate < 0) {
			t.Errorf("%+v", v)
		}
	})
}
