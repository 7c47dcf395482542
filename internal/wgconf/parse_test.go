package wgconf

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
)

var (
	private = FormatKey([32]byte{8, 1, 2, 3, 31: 64})
	public  = FormatKey(PublicKey([32]byte{16, 4, 5, 6}))
	other   = FormatKey(PublicKey([32]byte{16, 9}))
	shared  = FormatKey([32]byte{7, 7, 7, 31: 7})
	sample  = `[Interface]
PrivateKey = ` + private + `
Address = 10.0.0.1/24, fd00::1/64
ListenPort = 51820
FwMark = 0x10
DNS = 10.0.0.53, example.org
MTU = 1420
Table = 77
PostUp = iptables -A FORWARD -i %i -m comment --comment "a#b" -j ACCEPT
# refrain: store-size = 64MiB

[Peer]
PublicKey = ` + public + `
PresharedKey = ` + shared + `
AllowedIPs = 10.0.0.2/32, 192.168.2.0/24
Endpoint = [2001:db8::2]:51821
PersistentKeepalive = 15
`
)

// meaning leaves out the lines' numbers.
func meaning(f *File) string {
	var words []string
	for _, hook := range f.PostUp {
		words = append(words, hook.Command)
	}
	for _, s := range f.Settings {
		words = append(words, s.Name+"="+s.Value)
	}
	p := &f.Peers[0]
	return fmt.Sprintln(FormatKey(f.PrivateKey) == private, f.Addresses, f.ListenPort, f.FwMark, f.DNS, f.Search, f.MTU, f.Table, words,
		FormatKey(p.PublicKey) == public, FormatKey(p.PresharedKey) == shared, p.AllowedIPs, p.Endpoint, p.Keepalive)
}

func TestAFileMeansTheSameHoweverItIsTyped(t *testing.T) {
	const want = `true [10.0.0.1/24 fd00::1/64] 51820 16 [10.0.0.53] [example.org] 1420 77 ` +
		`[iptables -A FORWARD -i %i -m comment --comment "a#b" -j ACCEPT store-size=64MiB] ` +
		"true true [10.0.0.2/32 192.168.2.0/24] [2001:db8::2]:51821 15s\n"
	for _, edits := range [][]string{
		{},
		{"[Interface]", " [ INTERFACE ] # here", "[Peer]", "[peer]", "AllowedIPs", "allowedips", "PrivateKey", "PRIVATEKEY"},
		{" = ", "=", ", ", ","},
		{" = ", "\t=\t", "\n", " \t\n\n"},
		{"Address = 10.0.0.1/24, ", "Address = 10.0.0.1/24\nAddress = ", "/32, ", "\nAllowedIPs =\nAllowedIPs = "},
		{"/32, ", "/32 ", "2.0/24", "2.9 / 24,", "AllowedIPs", "Allowed IPs"},
		{"51820", "51820 # the usual\nListenPort = 51820", "0x10", "16", "\nMTU", "\n; a note\nSaveConfig = False\nMTU"},
		{"# refrain: store-size = 64MiB", `#Refrain store-size="64MiB" # for now`},
		{"# refrain:", "# Refrain: the office link\n# refrain runs this file\n# store-size = 1GiB\n## refrain."},
	} {
		text := strings.NewReplacer(edits...).Replace(sample)
		f, err := Parse("wg0.conf", text)
		if err != nil || !Is(text) {
			t.Errorf("%q: %v", edits, err)
		} else if got := meaning(f); got != want {
			t.Errorf("%q gives %s", edits, got)
		}
	}
}

func TestWhatCannotBeHonouredIsRefusedByLine(t *testing.T) {
	for _, c := range []struct{ old, new, want string }{
		{"ListenPort", "ListenPrt", "line 4: there is no key \"ListenPrt\"; did you mean ListenPort?"},
		{"MTU = 1420", "store-size = 1G", "line 7: wg-quick has no key"},
		{"MTU = 1420", "MTU 1420", "line 7: this is neither"},
		{"MTU = 1420", "MTU = 1200", "line 7: IPv6 needs"},
		{"MTU = 1420", "MTU = 65000", "line 7: MTU cannot be"},
		{"MTU = 1420", "MTU = 1420\nMTU = 1400", "line 8: MTU is set on line 7 too"},
		{"MTU = 1420", "MTU = 1420 # refrain: accelerate = on", "line 7: a setting of Refrain's needs"},
		{"MTU = 1420", "SaveConfig = true", "line 7: SaveConfig cannot be honoured"},
		{"MTU = 1420", "Endpoint = h:1", "line 7: Endpoint belongs under [Peer]"},
		{"MTU = 1420", "PostUp = wg set %i private-key /k", "line 7: PostUp runs wg"},
		{"MTU = 1420", "PreDown = wg set wg0 fwmark 1", "line 7: PreDown runs wg"},
		{"MTU = 1420", private, "line 7: this is neither"},
		{"MTU = 1420", "MTU = " + private, "line 7: MTU cannot be \"…=\""},
		{"[Interface]\n", "", "line 1: PrivateKey belongs under [Interface]"},
		{"[Peer]", "[Peers]", "line 12: there is no section"},
		{"= 15\n", "= 15\n[Peer]\nPublicKey = x\n", "line 19: PublicKey is not a key"},
		{"= 15\n", "= 15\n[Peer]\nPublicKey = " + public, "line 19: "},
		{"= 15\n", "= 15\n[Peer]\nAllowedIPs = 192.168.2.7/24\nPublicKey = " + other, "192.168.2.0/24"},
		{"= 15\n", "= 15\n\n# south\n# refrain: wan-rate = 1mbit\n[Peer]\nPublicKey = " + other, "line 20: this setting stands above"},
		{"[Peer]", "# Name = south\n# refrain: wan-rate = 1mbit\n[Peer]", "line 13: this setting stands above"},
		{"= 15", "= 15s", "line 17: PersistentKeepalive cannot be"},
		{"10.0.0.1/24", "10.0.0.256/24", "line 3: Address cannot be \"10.0.0.256/24\""},
		{"2.0/24", "2.0/33", "line 15: AllowedIPs cannot be"},
		{"[2001:db8::2]:51821", "2001:db8::2", "line 16: Endpoint cannot be"},
		{"[2001:db8::2]:51821", "10.0.0.999:1", "line 16: Endpoint cannot be"},
		{"Table = 77", "Table = nowhere", "line 8: Table cannot be"},
		{"store-size = 64MiB", "store-size 64MiB", "line 10: this looks like a setting"},
		{private, private[1:], "line 2: PrivateKey is not a key"},
		{public, FormatKey(PublicKey([32]byte{8, 1, 2, 3, 31: 64})), "line 13: PublicKey is this end's own"},
		{public, FormatKey([32]byte{1}), "line 13: no PrivateKey has this PublicKey"},
		{"PublicKey", "#PublicKey", "line 12: this peer has no PublicKey"},
		{"PrivateKey", "#PrivateKey", "has no PrivateKey"},
	} {
		_, err := Parse("wg0.conf", strings.Replace(sample, c.old, c.new, 1))
		if err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), private[2:30]) {
			t.Errorf("with %q: %v; want %s", c.new, err, c.want)
		}
	}
}

func TestPeersHaveTheNamesThatPeopleGiveThem(t *testing.T) {
	for text, want := range map[string]string{
		"# north\n[Peer]":                          "north",
		"[Peer] # north":                           "north",
		"[Peer]\n# north":                          "north",
		"[Peer]\n#Name=north":                      "north",
		"[Peer]\n# friendly_name = North Office":   "North Office",
		"### Client north\n[Peer]":                 "north",
		"# END_PEER x\n# BEGIN_PEER north\n[Peer]": "north",
		"# old\n[Peer]\n# refrain: name = north":   "north",
		"### Client north\n\n[Peer]":               "north",
		"# Name = x\n#[Peer]\n#PublicKey = y\n# refrain: wan-rate = 1mbit\n\n[Peer]":                                 other,
		"# [Peer]\n# # Name = x\n# # refrain: wan-rate = 1mbit\n[Peer]":                                              other,
		"#[Peer]\n## Name = x\n#PublicKey = y\n# north\n[Peer]":                                                      "north",
		"# # refrain: wan-rate = 1mbit\n# north\n[Peer]":                                                             "north",
		"### begin x ###\n#[disabled] [Peer]\n#[disabled] PublicKey = y\n### end x ###\n### begin north ###\n[Peer]": "north",
		"[Peer]":                          other,
		"[Peer]\n# Endpoint = 10.0.0.1:1": other,
		"# ask before you change this one\n[Peer]": other,
		"# a\x1b[2Jb\n[Peer]":                      other,
		"# " + private + "\n[Peer]":                other,
	} {
		file, err := Parse("wg0.conf", sample+"\n"+text+"\nPublicKey = "+other)
		if err != nil {
			t.Errorf("%q: %v", text, err)
		} else if first, second := file.Peers[0].Name, file.Peers[1].Name; first != public || second != want || len(file.Peers[0].Settings) > 0 {
			t.Errorf("%q gives %q and %q", text, first, second)
		}
	}
	if file, err := Parse("wg0.conf", strings.Replace(sample, "64MiB", "64MiB\n# Name = hub", 1)); err != nil || file.Peers[0].Name != public {
		t.Error("a peer has the interface's name:", err)
	}
	file, err := Parse("wg0.conf", strings.Replace(sample, "[Peer]", "[Peer] # a", 1)+"[Peer] # A\nPublicKey = "+other)
	if err != nil || strings.EqualFold(file.Peers[0].Name, file.Peers[1].Name) {
		t.Error("two peers have one name:", err)
	}
}

func TestTOMLIsToldApart(t *testing.T) {
	if Is("# [Interface] is not here\npeer = \"a\"\nkey-file = \"PrivateKey=\"\n") {
		t.Error("it is taken for wg-quick's")
	}
}

// The keys are those of RFC 7748, section 6.1.
func TestPublicKey(t *testing.T) {
	key, _ := ParseKey("dwdtCnMYpX08FsFyUbJmRd9ML4frwJkqsXf7pR25LCo=")
	if got := FormatKey(PublicKey(key)); got != "hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo=" {
		t.Error(got)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(sample)
	f.Add(sample + "### Client a\n[Peer] # b\n# refrain: compress = off\nPublicKey = " + other)
	f.Add("[peer]\nallowedips=::/0,\n#refrain a=\n[interface]\npreup=wg show %i fwmark\ntable=main")
	f.Fuzz(func(t *testing.T, text string) {
		file, err := Parse("wg0.conf", text)
		if err != nil {
			if message := err.Error(); len(message) > 8000 || strings.Contains(message, private[:43]) {
				t.Fatal(message)
			}
			return
		}
		again, err := Parse("wg0.conf", file.Text)
		if err != nil || len(again.Settings) > 0 || !samePeers(again.Peers, file.Peers) || !reflect.DeepEqual(again.Addresses, file.Addresses) {
			t.Fatalf("what showconf would print gives %+v: %v", again, err)
		}
	})
}

func samePeers(a, b []Peer) bool {
	return slices.EqualFunc(a, b, func(a, b Peer) bool {
		return len(a.Settings) == 0 && a.PublicKey == b.PublicKey && a.Endpoint == b.Endpoint && slices.Equal(a.AllowedIPs, b.AllowedIPs)
	})
}
