package settings

import (
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

var hostName = regexp.MustCompile(`^[\w.-]*[A-Za-z][\w.-]*$`)

// splitAddress reads HOST, HOST:PORT or :PORT, where HOST may be an IPv6 address.
func splitAddress(typed string) (host string, port uint16, ok bool) {
	host, digits, err := net.SplitHostPort(typed)
	if err != nil {
		host, digits = strings.TrimSuffix(strings.TrimPrefix(typed, "["), "]"), strconv.Itoa(DefaultPort)
	}
	n, err := strconv.ParseUint(digits, 10, 16)
	_, notLiteral := netip.ParseAddr(host)
	return host, uint16(n), err == nil && n > 0 && (host == "" || notLiteral == nil || hostName.MatchString(host))
}

// BareAddress strips what a URL or a prefix adds to an address.
func BareAddress(typed string) string {
	if _, rest, ok := strings.Cut(typed, "://"); ok {
		typed = rest
	}
	address, _, _ := strings.Cut(typed, "/")
	return address
}

func checkPeer(typed string) bool {
	host, _, ok := splitAddress(typed)
	return typed == "" || ok && host != ""
}

func checkListen(typed string) bool {
	host, _, ok := splitAddress(typed)
	_, err := netip.ParseAddr(host)
	return ok && (host == "" || err == nil)
}

func checkMetrics(typed string) bool {
	_, _, err := net.SplitHostPort(typed)
	_, _, ok := splitAddress(typed)
	return typed == "" || ok && err == nil
}

// PeerAddress returns the peer's host, which is empty if there is none, and port.
func (v *Values) PeerAddress() (host string, port uint16) {
	host, port, _ = splitAddress(v.Peer)
	return host, port
}

// LiteralPeer returns the peer's address, unless it has a name or none.
func LiteralPeer(v *Values) netip.AddrPort {
	host, port := v.PeerAddress()
	literal, err := netip.ParseAddr(host)
	if err != nil {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(literal.Unmap(), port)
}

// ListenAddress returns this end's port, and its address if one was given.
func (v *Values) ListenAddress() netip.AddrPort {
	host, port, _ := splitAddress(v.Listen)
	address, _ := netip.ParseAddr(host)
	if address.IsUnspecified() {
		address = netip.Addr{}
	}
	return netip.AddrPortFrom(address.Unmap(), port)
}

// FormatListen undoes ListenAddress.
func FormatListen(address netip.AddrPort) string {
	if address.Addr().IsValid() {
		return address.String()
	}
	return ":" + strconv.Itoa(int(address.Port()))
}
