//go:build linux

package testbed

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"

	"github.com/vishvananda/netlink"

	"refrain/ctrl"
	"refrain/internal/wgconf"
)

// TunnelAddress has those of a routed bed's ends in their tunnel.
var TunnelAddress = [2]string{"10.9.0.1", "10.9.0.2"}

// A Keypair is in base64.
type Keypair struct{ Private, Public string }

// NewKeypair returns a random one.
func NewKeypair() Keypair {
	text := ctrl.NewKey()
	private, _ := wgconf.ParseKey(text)
	return Keypair{text, wgconf.FormatKey(wgconf.PublicKey(private))}
}

// ConfigFile returns the path of a routed end's WireGuard file. Its interface is wg0.
func (b *Bed) ConfigFile(end int) string {
	return filepath.Join(b.Directory, fmt.Sprint("end", end), "wg0.conf")
}

// routeSites makes each end its site's gateway to the other, and writes their files.
func (b *Bed) routeSites() (err error) {
	const gateway, gateway6 = "10.0.0.254", "fd00::fe"
	b.Keys = [2]Keypair{NewKeypair(), NewKeypair()}
	for i, end := range b.Ends {
		site := b.Sites[i]
		text := fmt.Sprintf("[Interface]\nPrivateKey = %s\nAddress = %s/24, fd09::%d/64\nListenPort = 51820\n\n", b.Keys[i].Private, TunnelAddress[i], i+1) +
			fmt.Sprintf("[Peer]\nPublicKey = %s\nEndpoint = %s:51820\n", b.Keys[1-i].Public, EndAddress[1-i]) +
			fmt.Sprintf("AllowedIPs = %s, fd09::%d, %s, %s\n", TunnelAddress[1-i], 2-i, SiteAddress[1-i], SiteAddress6[1-i])
		err = errors.Join(err, os.Mkdir(filepath.Dir(b.ConfigFile(i)), 0o700), os.WriteFile(b.ConfigFile(i), []byte(text), 0o600),
			end.Sysctl("ipv4/ip_forward", "1"), end.Sysctl("ipv6/conf/all/forwarding", "1"),
			end.Configure("lan", gateway+"/24", gateway6+"/64"),
			site.routeHost(SiteAddress[1-i], gateway), site.routeHost(SiteAddress6[1-i], gateway6), site.defaultRoute(gateway))
	}
	return err
}

func (n *Namespace) routeHost(host, gateway string) error {
	address := net.ParseIP(host)
	return n.RouteAdd(&netlink.Route{Dst: netlink.NewIPNet(address), Gw: net.ParseIP(gateway), Congctl: "cubic"})
}
