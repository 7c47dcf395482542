package wgconf

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"refrain/internal/human"
)

const (
	interfaceSection = "[Interface]"
	peerSection      = "[Peer]"
	maxFaults        = 10
	// longestName is well below the length of a key, which has an equals sign too and must never be shown.
	longestName = 24
)

var telltale = regexp.MustCompile(`(?im)^[ \t]*(\[[ \t]*interface[ \t]*\]|(privatekey|publickey|allowedips)[ \t]*=)`)

// Is reports whether a text is meant to be such a file.
func Is(text string) bool { return telltale.MatchString(text) }

type parser struct {
	*File
	line    int
	section string
	values  map[string]string // of the keys that may be set once, in the file or for this peer
	faults  []error

	block    block
	named    naming // the latest peer
	peerLine int
}

func (p *parser) peer() *Peer { return &p.Peers[len(p.Peers)-1] }

func (p *parser) settings() *[]Setting {
	if p.section == peerSection {
		return &p.peer().Settings
	}
	return &p.Settings
}

// Parse reads a text with plain line ends.
func Parse(path, text string) (*File, error) {
	p := parser{File: &File{Path: path, lines: map[string]int{}}, values: map[string]string{}}
	var kept strings.Builder
	for line := range strings.Lines(text) {
		p.line++
		trimmed := strings.TrimSpace(line)
		if err := p.parseLine(trimmed); err != nil {
			p.faults = append(p.faults, p.Fault(p.line, "%w", err))
		}
		if len(p.faults) >= maxFaults {
			break
		}
		if list := *p.settings(); len(list) == 0 || list[len(list)-1].Line != p.line {
			kept.WriteString(line)
		}
		if p.section == peerSection && !isComment(trimmed) {
			p.peer().TextEnd = kept.Len()
		}
	}
	p.endBlock()
	nameAll(p.Peers)
	p.Text = kept.String()
	if len(p.faults) > 0 {
		return nil, errors.Join(p.faults...)
	}
	if err := p.checkWhole(); err != nil {
		return nil, err
	}
	return p.File, nil
}

func (p *parser) parseLine(line string) error {
	if isComment(line) {
		return p.parseComment(line)
	}
	code, comment, _ := strings.Cut(line, "#")
	if line[0] == '[' {
		return p.parseSection(squeeze(code), comment)
	}
	p.endBlock()
	name, value, found := strings.Cut(code, "=")
	name = squeeze(name)
	if !found || len(name) > longestName {
		return errors.New("this is neither a section nor Name = value: correct it, or put # before it")
	}
	k, err := findKey(name)
	switch {
	case p.section == skippedSection:
		return nil
	case err != nil:
		return err
	case k.section != p.section:
		return fmt.Errorf("%s belongs under %s: move it there", k.name, k.section)
	case k.isHook:
		_, value, _ = strings.Cut(line, "=") // the shell knows its own comments
	case settingComment.MatchString(line[len(code):]):
		return errors.New("a setting of Refrain's needs a line of its own: move the comment")
	}
	return p.assign(k, strings.TrimSpace(value))
}

func squeeze(text string) string { return strings.Join(strings.Fields(text), "") }

// skippedSection follows one that has been refused, so that its lines add no faults of their own.
const skippedSection = "skipped"

func (p *parser) parseSection(name, comment string) error {
	p.section = skippedSection
	switch {
	case strings.EqualFold(name, interfaceSection):
		p.section = interfaceSection
	case !strings.EqualFold(name, peerSection):
		return fmt.Errorf("there is no section %.20q: write %s or %s, alone on its line", name, interfaceSection, peerSection)
	case len(p.Peers) == MaxPeers:
		return fmt.Errorf("a file may have %d peers: give the others a file and a ListenPort of their own", MaxPeers)
	default:
		p.addPeer(comment)
	}
	p.block = block{}
	return nil
}

func (p *parser) addPeer(comment string) {
	p.section, p.peerLine = peerSection, p.line
	p.Peers = append(p.Peers, Peer{lines: lines{peerSection: p.line}})
	for _, k := range keys {
		if k.section == peerSection {
			delete(p.values, k.name)
		}
	}
	p.giveBlock()
	p.nameAs(nameIn(comment, looseBeside))
}

func findKey(name string) (*key, error) {
	if i := slices.IndexFunc(keys, func(k key) bool { return strings.EqualFold(k.name, name) }); i >= 0 {
		return &keys[i], nil
	}
	var names []string
	for _, k := range keys {
		names = append(names, strings.ToLower(k.name))
	}
	if meant, near := human.Nearest(strings.ToLower(name), names); near {
		return nil, fmt.Errorf("there is no key %q; did you mean %s?", name, keys[slices.Index(names, meant)].name)
	}
	return nil, fmt.Errorf("wg-quick has no key %q: remove it or, for a setting of Refrain's, write '# refrain: NAME = VALUE'", name)
}

func (p *parser) assign(k *key, value string) error {
	earlier, seen := p.values[k.name]
	own := p.lines
	if k.section == peerSection {
		own = p.peer().lines
	}
	if seen && value != earlier {
		return fmt.Errorf("%s is set on line %d too: keep one", k.name, own[k.name])
	}
	own[k.name] = cmp.Or(own[k.name], p.line)
	p.lines[k.name] = cmp.Or(p.lines[k.name], p.line)
	if !k.repeats {
		p.values[k.name] = value
	}
	if err := k.set(p, value); err != nil {
		return fmt.Errorf("%s %w", k.name, err)
	}
	return nil
}

func (p *parser) checkWhole() error {
	switch {
	case p.Line("PrivateKey") == 0:
		return fmt.Errorf("%q has no PrivateKey: make one with 'refrain genkey', and put it under %s", p.Path, interfaceSection)
	case p.MTU != 0 && p.MTU < leastIPv6MTU && p.hasIPv6():
		return p.Fault(p.Line("MTU"), "IPv6 needs an MTU of %d: raise it, or leave it out", leastIPv6MTU)
	}
	own := PublicKey(p.PrivateKey)
	keyLines, networkLines := map[[32]byte]int{}, map[netip.Prefix]int{}
	for i := 0; i < len(p.Peers) && len(p.faults) < maxFaults; i++ {
		peer := &p.Peers[i]
		if err := cmp.Or(p.checkKey(peer, own, keyLines), p.checkNetworks(peer, networkLines)); err != nil {
			p.faults = append(p.faults, err)
		}
	}
	return errors.Join(p.faults...)
}

func (p *parser) checkKey(peer *Peer, own [32]byte, taken map[[32]byte]int) error {
	line := peer.Line("PublicKey")
	switch {
	case line == 0:
		return p.Fault(peer.Line(peerSection), "this peer has no PublicKey: add what 'refrain pubkey' makes of the other end's PrivateKey")
	case peer.PublicKey == own || peer.PublicKey == p.PrivateKey:
		return p.Fault(line, "PublicKey is this end's own key: give the other end's")
	case taken[peer.PublicKey] != 0:
		return p.Fault(line, "the peer on line %d has this PublicKey too: give each machine a key of its own", taken[peer.PublicKey])
	case !isOnCurve(peer.PublicKey):
		return p.Fault(line, "no PrivateKey has this PublicKey: give what 'refrain pubkey' makes of the other end's")
	}
	taken[peer.PublicKey] = line
	return nil
}

// checkNetworks refuses what WireGuard would silently take from the earlier peer.
func (p *parser) checkNetworks(peer *Peer, taken map[netip.Prefix]int) error {
	line := peer.Line("AllowedIPs")
	for _, network := range peer.AllowedIPs {
		if other := taken[network]; other != 0 && other != line {
			return p.Fault(line, "the peer on line %d has %v in its AllowedIPs too, and only one can get those packets: remove it from the other", other, network)
		}
		taken[network] = line
	}
	return nil
}

func (f *File) hasIPv6() bool {
	for network := range f.AllowedIPs {
		if network.Addr().Is6() {
			return true
		}
	}
	return slices.ContainsFunc(f.Addresses, func(p netip.Prefix) bool { return p.Addr().Is6() })
}
