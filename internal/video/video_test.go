package video

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestPicturesAreJudgedByTheirUnits(t *testing.T) {
	type units [][]byte
	var (
		key        = Picture{Known: true, Reference: true, Intra: true, Key: true}
		reference  = Picture{Known: true, Reference: true}
		disposable = Picture{Known: true}
		exact      = []byte{0x06, 0x06, 0x01, 0xc4, 0x80}
		gradual    = []byte{0x06, 0x01, 0x04, 0, 0, 3, 1, 9, 0x06, 0x02, 0x0c, 0x84, 0x80} // after a message with an escape
	)
	for name, c := range map[string]struct {
		Codec
		pictures []units // shown in the order of sending
		want     Picture // of the last
	}{
		"MPEG-2 I":                 {MPEG2, []units{{{0, 0, 1 << 3}}}, key},
		"MPEG-2 B":                 {MPEG2, []units{{{0, 0, 3 << 3}}}, disposable},
		"IDR":                      {H264, []units{{{0x65, 0x88}}}, key},
		"I without recovery point": {H264, []units{{{0x61, 0x88}}}, Picture{Known: true, Reference: true, Intra: true}},
		"I with one":               {H264, []units{{exact, {0x61, 0x88}}}, key},
		"intra refresh":            {H264, []units{{gradual, {0x41, 0x9a}}}, Picture{Known: true, Reference: true, Recovery: true}},
		"a mark on every picture":  {H264, []units{{exact, {0x41, 0x9a}}, {exact, {0x41, 0x9a}}}, reference},
		"B that is referred to":    {H264, []units{{{0x21, 0x9e}}}, reference},
		"B with a parameter set":   {H264, []units{{{0x68, 0xce}, {0x01, 0x9e}}}, reference},
		"two pictures in one":      {H264, []units{{{0x01, 0x9e}, {0x41, 0x9a}}}, reference},
		"half a slice header":      {H264, []units{{{0x01, 0x00}}}, Picture{}},
		"CRA":                      {H265, []units{{{21 << 1, 1}}}, Picture{Known: true, Reference: true, Intra: true, Key: true, CRA: true}},
		"RASL":                     {H265, []units{{{8 << 1, 1}}}, Picture{Known: true, Leading: true}},
		"under a higher layer":     {H265, []units{{{0, 2}}, {{0, 1}}}, reference},
	} {
		track := track{codec: c.Codec}
		for i, picture := range c.pictures {
			track.begin(uint32(i))
			for _, unit := range picture {
				track.read(unit)
			}
		}
		if track.picture != c.want {
			t.Errorf("%s: %+v", name, track.picture)
		}
	}
}

func rtp(sequence int, payload ...byte) []byte {
	header := be.AppendUint16([]byte{0x80, 96}, uint16(sequence))
	return append(be.AppendUint64(header, uint64(sequence)<<40|1), payload...)
}

func TestSoundAndCiphertextAreNoVideo(t *testing.T) {
	random := rand.NewChaCha8([32]byte{})
	for first := range 257 {
		var r Reader
		for sequence := range 2000 {
			payload := make([]byte, 80)
			_, _ = random.Read(payload)
			// Opus starts with a constant byte. Those that name a fragment pass for nothing in use.
			if first < 256 && first&0x1f != 28 {
				payload[0] = byte(first)
			}
			r.Read(rtp(sequence, payload...), nil)
			if r.Codec() != 0 {
				t.Fatalf("payloads that start with %#x pass for %v", first, r.Codec())
			}
		}
	}
}

func TestParameterSetsAndLatePacketsBelongToNoPicture(t *testing.T) {
	var r Reader
	for sequence := 1; sequence <= 20; sequence++ {
		r.Read(rtp(sequence, 0x5c, 0x81, 0x9a, 1), nil)
	}
	for _, c := range []struct {
		packet []byte
		track  int
	}{{rtp(21, 0x41, 0x9a), 0}, {rtp(22, 0x67, 0x64), Other}, {rtp(5, 0x41, 0x9a), Other}, {rtp(23, 0xff), Other},
		{rtp(24, 0x78, 0, 2, 0x67, 0x64, 0, 2, 0x09, 0xf0), Other}, {rtp(25, 0x41, 0x9a), 0}} {
		if _, pieces := r.Read(c.packet, nil); pieces[0].Track != c.track {
			t.Errorf("% x: %+v", c.packet, pieces)
		}
	}
}

func tsPacket(start ...byte) []byte {
	return append(start, bytes.Repeat([]byte{0xff}, tsSize-len(start))...)
}

var (
	programMap = tsPacket(0x47, 0x50, 0, 0x10, 0, 2, 0xb0, 18, 0, 1, 0xc1, 0, 0, 0xe1, 0, 0xf0, 0, 0x1b, 0xe1, 0, 0xf0, 0)
	idrStart   = tsPacket(0x47, 0x41, 0, 0x10, 0, 0, 1, 0xe0, 0, 0, 0x80, 0x80, 5, 0x21, 0, 1, 0, 1, 0, 0, 1, 0x65, 0x88)
)

func TestOneDatagramCanHoldEverything(t *testing.T) {
	more := tsPacket(0x47, 0x01, 0, 0x10)
	null := tsPacket(0x47, 0x1f, 0xff, 0x10)
	sound := tsPacket(0x47, 0x01, 1, 0x10)
	scrambled := tsPacket(0x47, 0x41, 0, 0x90)
	var r Reader
	defer func() {
		if r.Codec() != 0 {
			t.Error("what is scrambled passes for video")
		}
	}()
	_, pieces := r.Read(slices.Concat(programMap, idrStart, more, null, idrStart, sound, scrambled, more), nil)
	key := Picture{Known: true, Reference: true, Intra: true, Key: true}
	want := []Piece{
		{Size: tsSize, Track: Other}, {Size: 2 * tsSize, Starts: true, Picture: key}, {Size: tsSize, Track: Stuffing},
		{Size: tsSize, Starts: true, Picture: key}, {Size: 3 * tsSize, Track: Other},
	}
	if !slices.Equal(pieces, want) {
		t.Errorf("%+v", pieces)
	}
}

func TestASplicerChangesOnlyTheTypeOfCRAUnits(t *testing.T) {
	pictures := func(kind byte) (ts []byte, packets [][]byte) {
		// The second slice's start code lies across two packets, and the adaptation field only looks like one.
		first := tsPacket(0x47, 0x41, 0, 0x10, 0, 0, 1, 0xe0, 0, 0, 0x80, 0, 0, 0, 0, 1, h265VPS<<1, 1, 0, 0, 1, kind<<1, 1, h265CRA<<1)
		first[tsSize-2], first[tsSize-1] = 0, 0
		second := tsPacket(0x47, 0x01, 0, 0x30, 4, 0, 0, 1, h265CRA<<1, 1, kind<<1, 1)
		return slices.Concat(first, second), [][]byte{
			rtp(1, kind<<1, 1, h265CRA<<1), rtp(2, 49<<1, 1, 0x80|kind, 9), rtp(3, 49<<1, 1, 0x40|kind, 9),
			rtp(4, 48<<1, 1, 0, 2, h265PPS<<1, 1, 0, 3, kind<<1, 1, h265CRA<<1), rtp(5, 49<<1, 1, 0x80|h265SEI, 9),
		}
	}
	wantTS, wantPackets := pictures(h265BLA)
	for size := 1; size <= 2*tsSize; size++ {
		ts, _ := pictures(h265CRA)
		var splicer Splicer
		for piece := range slices.Chunk(ts, size) {
			splicer.Splice(piece)
		}
		if !bytes.Equal(ts, wantTS) {
			t.Fatalf("in pieces of %d: % x", size, ts)
		}
	}
	_, packets := pictures(h265CRA)
	for i, packet := range packets {
		(&Splicer{rtp: true}).Splice(packet)
		if !bytes.Equal(packet, wantPackets[i]) {
			t.Errorf("% x", packet)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add(slices.Concat(programMap, idrStart, idrStart, idrStart, idrStart), uint16(800))
	f.Add(bytes.Repeat(rtp(1, 0x7c, 0x85, 0x88, 1), 20), uint16(15))
	f.Add(bytes.Repeat(rtp(1, 0x60, 1, 0, 3, 0x4e, 1, 6), 20), uint16(18))
	f.Fuzz(func(t *testing.T, data []byte, size uint16) {
		var r Reader
		splicers := [...]Splicer{{}, {rtp: true}}
		for payload := range slices.Chunk(data, 1+int(size)) {
			Plausible(payload)
			covered, pieces := r.Read(payload, nil)
			for _, piece := range pieces {
				covered += piece.Size
			}
			if covered != len(payload) || len(pieces) > MaxPieces(len(payload)) {
				t.Fatalf("%d bytes gave %+v", len(payload), pieces)
			}
			splicers[size%2].Splice(bytes.Clone(payload))
		}
	})
}
