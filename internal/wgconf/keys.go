package wgconf

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"refrain/internal/packet"
)

const (
	leastMTU, leastIPv6MTU = 576, 1280
	greatestMTU            = packet.MaxFrame - packet.EthernetSize
)

// A key is a name that the file may have. The errors of set follow that name.
type key struct {
	section, name   string
	repeats, isHook bool
	set             func(p *parser, value string) error
}

var keys = []key{
	{section: interfaceSection, name: "PrivateKey", set: func(p *parser, v string) error { return setKey(&p.PrivateKey, v) }},
	{section: interfaceSection, name: "ListenPort", set: (*parser).setListenPort},
	{section: interfaceSection, name: "FwMark", set: (*parser).setFwMark},
	{section: interfaceSection, name: "Address", repeats: true, set: (*parser).addAddresses},
	{section: interfaceSection, name: "DNS", repeats: true, set: (*parser).addDNS},
	{section: interfaceSection, name: "MTU", set: (*parser).setMTU},
	{section: interfaceSection, name: "Table", set: (*parser).setTable},
	{section: interfaceSection, name: "SaveConfig", set: (*parser).setSaveConfig},
	hookKey("PreUp", func(f *File) *[]Hook { return &f.PreUp }),
	hookKey("PostUp", func(f *File) *[]Hook { return &f.PostUp }),
	hookKey("PreDown", func(f *File) *[]Hook { return &f.PreDown }),
	hookKey("PostDown", func(f *File) *[]Hook { return &f.PostDown }),
	{section: peerSection, name: "PublicKey", set: func(p *parser, v string) error { return setKey(&p.peer().PublicKey, v) }},
	{section: peerSection, name: "PresharedKey", set: func(p *parser, v string) error { return setKey(&p.peer().PresharedKey, v) }},
	{section: peerSection, name: "AllowedIPs", repeats: true, set: (*parser).addAllowedIPs},
	{section: peerSection, name: "Endpoint", set: (*parser).setEndpoint},
	{section: peerSection, name: "PersistentKeepalive", set: (*parser).setKeepalive},
}

var keyLike = regexp.MustCompile(`[A-Za-z0-9+/]{30,}`)

func cannotBe(value, takes string) error {
	return fmt.Errorf("cannot be %.60q: it takes %s", keyLike.ReplaceAllString(value, "…"), takes)
}

func setKey(field *[32]byte, value string) error {
	key, ok := ParseKey(squeeze(value))
	if !ok {
		return errors.New("is not a key, which is 44 characters of base64: copy all of it, without quotes")
	}
	*field = key
	return nil
}

func (p *parser) setListenPort(value string) error {
	port, err := strconv.ParseUint(value, 10, 16)
	if err != nil {
		return cannotBe(value, "a port from 1 to 65535, or 0 for any")
	}
	p.ListenPort = uint16(port)
	return nil
}

func isOff(value string) bool { return strings.EqualFold(value, "off") }

func (p *parser) setFwMark(value string) error {
	digits, base := strings.ToLower(value), 10
	if hex, found := strings.CutPrefix(digits, "0x"); found {
		digits, base = hex, 16
	}
	mark, err := strconv.ParseUint(digits, base, 32)
	if err != nil && !isOff(value) {
		return cannotBe(value, "a number of 32 bits, such as 51820 or 0xca6c, or off")
	}
	p.FwMark = uint32(mark)
	return nil
}

func items(list string) []string {
	return strings.FieldsFunc(list, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}

var spacedSlash = regexp.MustCompile(`\s*/\s*`)

// parsePrefixes takes an address without a length for that host alone.
func parsePrefixes(list string) (prefixes []netip.Prefix, _ error) {
	for _, item := range items(spacedSlash.ReplaceAllString(list, "/")) {
		prefix, err := netip.ParsePrefix(item)
		if host, notHost := netip.ParseAddr(item); notHost == nil && host.Zone() == "" {
			prefix, err = netip.PrefixFrom(host, host.BitLen()), nil
		}
		if err != nil || prefix.Addr().Is4In6() {
			return nil, cannotBe(item, "addresses with their prefix lengths, such as 10.0.0.1/24, fd00::1/64")
		}
		prefixes = append(prefixes, prefix)
	}
	return prefixes, nil
}

func (p *parser) addAddresses(list string) error {
	prefixes, err := parsePrefixes(list)
	for _, prefix := range prefixes {
		if prefix.Addr().IsUnspecified() || prefix.Addr().IsMulticast() {
			return cannotBe(prefix.String(), "this end's own addresses in the tunnel")
		}
	}
	p.Addresses = append(p.Addresses, prefixes...)
	return err
}

func (p *parser) addAllowedIPs(list string) error {
	prefixes, err := parsePrefixes(list)
	for _, prefix := range prefixes {
		p.peer().AllowedIPs = append(p.peer().AllowedIPs, prefix.Masked())
	}
	return err
}

var hostName = regexp.MustCompile(`^~?[\w.-]*[A-Za-z][\w.-]*$|^~\.$`)

func (p *parser) addDNS(list string) error {
	for _, item := range items(list) {
		switch server, err := netip.ParseAddr(item); {
		case err == nil:
			p.DNS = append(p.DNS, server)
		case hostName.MatchString(item):
			p.Search = append(p.Search, item)
		default:
			return cannotBe(item, "the addresses of servers, and domains to search")
		}
	}
	return nil
}

func (p *parser) setMTU(value string) (err error) {
	if value == "" {
		return nil
	}
	if p.MTU, err = strconv.Atoi(value); err != nil || p.MTU < leastMTU || p.MTU > greatestMTU {
		return cannotBe(value, fmt.Sprintf("a number from %d to %d", leastMTU, greatestMTU))
	}
	return nil
}

func (p *parser) setTable(value string) error {
	switch number, found := findTable(value); {
	case value == "" || strings.EqualFold(value, "auto"):
		p.Table = AutoTable
	case isOff(value):
		p.Table = NoTable
	case found:
		p.Table = int64(number)
	default:
		return cannotBe(value, "auto, off, or a routing table's number or its name in /etc/iproute2/rt_tables")
	}
	return nil
}

func (p *parser) setSaveConfig(value string) error {
	switch strings.ToLower(value) {
	case "false":
		return nil
	case "true":
		return errors.New("cannot be honoured, since Refrain never writes to this file: remove the line")
	}
	return cannotBe(value, "false")
}

var (
	// MarkQuery is the one use of wg in a hook that Refrain answers. Kill switches have it.
	MarkQuery = regexp.MustCompile(`\bwg\s+show\s+"?%i"?\s+fwmark\b`)
	usesWG    = regexp.MustCompile(`\bwg\s+(set|setconf|addconf|syncconf|show|showconf)\s+"?(%i|NAME)(\W|$)`)
)

func hookKey(name string, hooks func(*File) *[]Hook) key {
	return key{section: interfaceSection, name: name, repeats: true, isHook: true, set: func(p *parser, command string) error {
		command = strings.ReplaceAll(command, "wg show "+p.Name()+" fwmark", "wg show %i fwmark")
		if usesWG.MatchString(strings.ReplaceAll(MarkQuery.ReplaceAllString(command, ""), " "+p.Name()+" ", " NAME ")) {
			return errors.New("runs wg on this interface, which is not WireGuard's: write in this file what it sets")
		}
		if strings.ContainsRune(command, 0) {
			return errors.New("has a NUL character: remove that")
		}
		*hooks(p.File) = append(*hooks(p.File), Hook{p.line, command})
		return nil
	}}
}

func (p *parser) setEndpoint(value string) error {
	value = squeeze(value)
	host, digits, err := net.SplitHostPort(value)
	port, badPort := strconv.ParseUint(digits, 10, 16)
	_, notLiteral := netip.ParseAddr(host)
	isHost := notLiteral == nil || hostName.MatchString(host) && host[0] != '~'
	if err != nil || badPort != nil || port == 0 || !isHost {
		return cannotBe(value, "HOST:PORT, such as vpn.example.com:51820 or [2001:db8::1]:51820")
	}
	p.peer().Endpoint = value
	return nil
}

func (p *parser) setKeepalive(value string) error {
	seconds, err := strconv.ParseUint(value, 10, 16)
	switch {
	case slices.Contains([]string{"off", "0"}, strings.ToLower(value)):
		p.peer().Keepalive = noKeepalive
	case err != nil:
		return cannotBe(value, "seconds from 1 to 65535, or off")
	default:
		p.peer().Keepalive = time.Duration(seconds) * time.Second
	}
	return nil
}
