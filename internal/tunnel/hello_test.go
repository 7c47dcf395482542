package tunnel

import "testing"

func TestHellosAgreeOnWhatBothEndsKnow(t *testing.T) {
	own := hello{greeting: greeting{MinVersion: 1, MaxVersion: 2}, features: Features{Repairs: true, Blocks: true}}
	released := hello{greeting: greeting{MinVersion: 1, MaxVersion: 1}, features: Features{Repairs: true, HandsBack: true}}
	future := hello{greeting: greeting{MinVersion: 2, MaxVersion: 9}, features: Features{Blocks: true}}
	for _, c := range []struct {
		bytes    []byte
		version  int
		features Features
	}{
		{own.bytes(), 2, own.features},
		{released.bytes(), 1, Features{Repairs: true}},
		{append(future.bytes(), 200, 3, blocksFeature, payloadFeature, 1), 2, Features{Blocks: true}},
		{append(future.bytes(), payloadFeature, 1, 1), 0, Features{Blocks: true}},
	} {
		peer, ok := parseHello(c.bytes)
		if version, features := own.version(&peer), own.features.and(peer.features); !ok || version != c.version || features != c.features {
			t.Errorf("% x gives version %d and %+v", c.bytes, version, features)
		}
	}
	if _, ok := parseHello(append(own.bytes(), 200, 3, 0)); ok {
		t.Error("a list that is cut short is taken")
	}
}

func FuzzHello(f *testing.F) {
	f.Add(hello{greeting: greeting{MinVersion: 1, MaxVersion: 2}, features: Features{Blocks: true, HandsBack: true}}.bytes())
	f.Fuzz(func(t *testing.T, payload []byte) {
		h, ok := parseHello(payload)
		if again, _ := parseHello(h.bytes()); ok && again != h {
			t.Errorf("%+v becomes %+v", h, again)
		}
	})
}
