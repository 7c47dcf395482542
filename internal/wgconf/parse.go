package wgconf

import (
	"errors"
	"fmt"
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

var (
	telltale       = regexp.MustCompile(`(?im)^[ \t]*(\[[ \t]*interface[ \t]*\]|(privatekey|publickey|allowedips)[ \t]*=)`)
	settingComment = regexp.MustCompile(`(?i)^[#;\s]*refrain\s*[-:.\s]\s*([\w-]+)\s*=([^#]*)`)
	lacksValue     = regexp.MustCompile(`(?i)^[#;\s]*refrain\s*:\s*(\w+-[\w-]+)(?:[\s:]+\S+)?\s*$`)
)

// Is reports whether a text is meant to be such a file.
func Is(text string) bool { return telltale.MatchString(text) }

type parser struct {
	*File
	line     int
	section  string
	peerLine int
	values   map[string]string // of the keys that may be set once
	faults   []error
}

// Parse reads a text with plain line ends.
func Parse(path, text string) (*File, error) {
	p := parser{File: &File{Path: path, lines: map[string]int{}}, values: map[string]string{}}
	var kept strings.Builder
	for line := range strings.Lines(text) {
		p.line++
		settings := len(p.Settings)
		if err := p.parseLine(strings.TrimSpace(line)); err != nil {
			p.faults = append(p.faults, p.Fault(p.line, "%w", err))
		}
		if len(p.faults) == maxFaults {
			break
		}
		if len(p.Settings) == settings {
			kept.WriteString(line)
		}
	}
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
	if line == "" || line[0] == '#' || line[0] == ';' {
		return p.parseComment(line)
	}
	code, _, _ := strings.Cut(line, "#")
	if line[0] == '[' {
		return p.parseSection(squeeze(code))
	}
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

func (p *parser) parseComment(line string) error {
	if parts := settingComment.FindStringSubmatch(line); parts != nil {
		p.Settings = append(p.Settings, Setting{p.line, parts[1], strings.Trim(parts[2], " \t\"'")})
	} else if parts := lacksValue.FindStringSubmatch(line); parts != nil {
		return fmt.Errorf("this looks like a setting without an equals sign: write '# refrain: %.30s = VALUE', or reword the comment", parts[1])
	}
	return nil
}

// skippedSection follows one that has been refused, so that its lines add no faults of their own.
const skippedSection = "skipped"

func (p *parser) parseSection(name string) error {
	p.section = skippedSection
	switch {
	case strings.EqualFold(name, interfaceSection):
		p.section = interfaceSection
	case !strings.EqualFold(name, peerSection):
		return fmt.Errorf("there is no section %.20q: write %s or %s, alone on its line", name, interfaceSection, peerSection)
	case p.peerLine != 0:
		return errors.New("this is a second [Peer], and a tunnel has one: give each peer a file, with a ListenPort of its own")
	default:
		p.section, p.peerLine = peerSection, p.line
	}
	return nil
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
	switch {
	case seen && value != earlier:
		return fmt.Errorf("%s is set on line %d too: keep one", k.name, p.lines[k.name])
	case p.lines[k.name] == 0:
		p.lines[k.name] = p.line
	}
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
	case p.peerLine == 0:
		return fmt.Errorf("%q has no %s: add one, with the other end's PublicKey and AllowedIPs", p.Path, peerSection)
	case p.Line("PublicKey") == 0:
		return p.Fault(p.peerLine, "this peer has no PublicKey: add what 'refrain pubkey' makes of the other end's PrivateKey")
	case p.Peer.PublicKey == PublicKey(p.PrivateKey) || p.Peer.PublicKey == p.PrivateKey:
		return p.Fault(p.Line("PublicKey"), "PublicKey is this end's own key: give the other end's")
	case !isOnCurve(p.Peer.PublicKey):
		return p.Fault(p.Line("PublicKey"), "no PrivateKey has this PublicKey: give what 'refrain pubkey' makes of the other end's")
	case p.MTU != 0 && p.MTU < leastIPv6MTU && p.hasIPv6():
		return p.Fault(p.Line("MTU"), "IPv6 needs an MTU of %d: raise it, or leave it out", leastIPv6MTU)
	}
	return nil
}

func (f *File) hasIPv6() bool {
	for _, prefix := range slices.Concat(f.Addresses, f.Peer.AllowedIPs) {
		if prefix.Addr().Is6() {
			return true
		}
	}
	return false
}
