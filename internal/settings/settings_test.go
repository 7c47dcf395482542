package settings

import (
	"reflect"
	"strings"
	"testing"
)

func TestValuesAsPeopleTypeThem(t *testing.T) {
	for pair, want := range map[string]string{
		"store-size=512M": "512MiB", "store-size=512 MiB": "512MiB", "STORE_SIZE = 1.5gb": "1536MiB", "store-size=65537": "65537B",
		"wan-rate=100mbit": "100mbit", "wan-rate=100Mbps": "100mbit", "wan-rate=2.5 Gbit/s": "2500mbit", "wan-rate=0": "unlimited",
		"flush-delay=20 ms": "20ms", "flush-delay=100µs": "100us", "flush-delay=0": "0s",
		"autotune=False": "off", "compress=false": "off", "policy=FIFO": "fifo",
		"bypass-ports=22, 5000-5100": "22,5000-5100", "bypass-ports=none": "", "cpus=0": "0", "cpus=1,3-4": "1,3,4",
		"bypass-networks=10.1.2.3/16 ::1": "10.1.0.0/16,::1/128", "peer=2001:db8::1": "2001:db8::1",
	} {
		v := Defaults()
		name, _, _ := strings.Cut(pair, "=")
		s, _ := Find(name)
		if err := v.Assign(pair); err != nil || v.Get(s) != want {
			t.Errorf("%s gave %q, %v; want %q", pair, v.Get(s), err, want)
		}
		again := Defaults()
		if err := again.Set(s.Name, want); err != nil || !reflect.DeepEqual(v, again) {
			t.Errorf("%s does not read back: %v", pair, err)
		}
	}
}

func TestABadPairChangesNothingAndSaysWhy(t *testing.T) {
	for pair, want := range map[string]string{
		"period=-1":         `period cannot be "-1": it takes a whole number from 1 to 65536`,
		"perod=1":           "did you mean period?",
		"rate=1":            "did you mean wan-rate?",
		"period":            "NAME=VALUE",
		"wan-rate=10MB/s":   "bits a second",
		"wan-rate=100":      "64kbit",
		"flush-delay=5":     "with its unit",
		"store-size=1e99":   "64KiB to 64GiB",
		"lan=\x1b[2J":       `"\x1b[2J"`,
		"peer=10.0.0.256":   "HOST",
		"peer=a:0":          "HOST",
		"listen=example:1":  "ADDR",
		"bypass-ports=9-1":  "ports",
		"cpus=0-1023,0-999": "core",
	} {
		v := Defaults()
		err := v.Assign("bypass-below=1", pair)
		if err == nil || !strings.Contains(err.Error(), want) || !reflect.DeepEqual(v, Defaults()) {
			t.Errorf("%q gave %v, want %q and no change", pair, err, want)
		}
	}
}

func TestDefaultTakesAChoiceBack(t *testing.T) {
	v := Defaults()
	if err := v.Assign("period=32"); err != nil || !v.Chosen("period") || v.Chosen("policy") {
		t.Fatal("the choice was not noted", err)
	}
	if err := v.Assign("period=8", "period=default"); err != nil || !reflect.DeepEqual(v, Defaults()) {
		t.Fatal("the choice stayed", err)
	}
}

func FuzzAssign(f *testing.F) {
	for _, s := range Table {
		f.Add(s.Name + "=" + s.Default)
	}
	f.Fuzz(func(t *testing.T, pair string) {
		v, again := Defaults(), Defaults()
		_ = v.Assign(pair)
		for i := range Table {
			s := &Table[i]
			if err := again.Set(s.Name, v.Get(s)); err != nil || again.Get(s) != v.Get(s) {
				t.Fatalf("%s=%s does not read back: %v", s.Name, v.Get(s), err)
			}
		}
	})
}
