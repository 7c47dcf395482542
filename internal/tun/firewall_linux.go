package tun

import (
	"encoding/binary"
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

func tableOf(name string) *nftables.Table {
	return &nftables.Table{Family: nftables.TableFamilyINet, Name: "refrain-" + name}
}

func removeFirewall(name string) {
	var c nftables.Conn
	c.DelTable(tableOf(name))
	_ = c.Flush() // mostly there is none
}

// setFirewall is for a default route. Only the tunnel may reach the device's addresses, and
// datagrams that answer the tunnel's own get its mark, by which rp_filter finds their way back.
func setFirewall(name string, addresses []netip.Prefix, mark uint32) error {
	var c nftables.Conn
	c.DelTable(c.AddTable(tableOf(name))) // in one transaction with the rest
	table := c.AddTable(tableOf(name))
	chain := func(name string, hook *nftables.ChainHook, priority *nftables.ChainPriority) func(...[]expr.Any) {
		added := c.AddChain(&nftables.Chain{Table: table, Name: name, Type: nftables.ChainTypeFilter, Hooknum: hook, Priority: priority})
		return func(parts ...[]expr.Any) {
			rule := &nftables.Rule{Table: table, Chain: added}
			for _, part := range parts {
				rule.Exprs = append(rule.Exprs, part...)
			}
			c.AddRule(rule)
		}
	}
	guard := chain("guard", nftables.ChainHookPrerouting, nftables.ChainPriorityRaw)
	for _, address := range addresses {
		guard(notFromInterface(name), toAddress(address.Addr()), notFromThisHost, []expr.Any{&expr.Verdict{Kind: expr.VerdictDrop}})
	}
	marked := binary.NativeEndian.AppendUint32(nil, mark)
	isUDP := test(&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: 1}, expr.CmpOpEq, unix.IPPROTO_UDP)
	chain("remember", nftables.ChainHookPostrouting, nftables.ChainPriorityMangle)(
		isUDP, test(&expr.Meta{Key: expr.MetaKeyMARK, Register: 1}, expr.CmpOpEq, marked...),
		[]expr.Any{&expr.Ct{Key: expr.CtKeyMARK, Register: 1, SourceRegister: true}})
	chain("restore", nftables.ChainHookPrerouting, nftables.ChainPriorityMangle)(
		isUDP, test(&expr.Ct{Key: expr.CtKeyMARK, Register: 1}, expr.CmpOpEq, marked...),
		[]expr.Any{&expr.Meta{Key: expr.MetaKeyMARK, Register: 1, SourceRegister: true}})
	return c.Flush()
}

// test compares what an expression has loaded into the first register.
func test(load expr.Any, how expr.CmpOp, with ...byte) []expr.Any {
	return []expr.Any{load, &expr.Cmp{Op: how, Register: 1, Data: with}}
}

var notFromThisHost = test(&expr.Fib{Register: 1, FlagSADDR: true, ResultADDRTYPE: true}, expr.CmpOpNeq, binary.NativeEndian.AppendUint32(nil, unix.RTN_LOCAL)...)

func notFromInterface(name string) []expr.Any {
	var padded [unix.IFNAMSIZ]byte
	copy(padded[:], name)
	return test(&expr.Meta{Key: expr.MetaKeyIIFNAME, Register: 1}, expr.CmpOpNeq, padded[:]...)
}

func toAddress(address netip.Addr) []expr.Any {
	family, offset := byte(unix.NFPROTO_IPV4), uint32(16)
	if address.Is6() {
		family, offset = unix.NFPROTO_IPV6, 24
	}
	destination := &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: uint32(address.BitLen() / 8)}
	return append(test(&expr.Meta{Key: expr.MetaKeyNFPROTO, Register: 1}, expr.CmpOpEq, family), test(destination, expr.CmpOpEq, address.AsSlice()...)...)
}
