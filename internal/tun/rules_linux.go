package tun

import (
	"cmp"
	"fmt"
	"os"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"refrain/internal/wgconf"
)

// A default route lies in a table of its own. One rule sends there all but the tunnel's own datagrams,
// which are marked, and another before it keeps the main table's more specific routes in use.

const (
	firstTable = 51820
	// ruleProtocol tells Refrain's rules from others that are just the same.
	ruleProtocol = 164
)

// A rule stands for both, in one IP version.
type rule struct {
	family int
	table  uint32
}

func defaultFamilies(f *wgconf.File) (families []int) {
	for to := range f.AllowedIPs {
		switch {
		case to.Bits() != 0 || f.Table != wgconf.AutoTable:
		case to.Addr().Is4():
			families = append(families, unix.AF_INET)
		default:
			families = append(families, unix.AF_INET6)
		}
	}
	return families
}

// markOf returns FwMark or, for a default route without that, the table in use or the first free one.
func markOf(f *wgconf.File, inUse uint32) uint32 {
	if f.FwMark != 0 || len(defaultFamilies(f)) == 0 {
		return f.FwMark
	}
	table := cmp.Or(inUse, firstTable)
	for inUse == 0 && hasRoutes(table) {
		table++
	}
	return table
}

func hasRoutes(table uint32) bool {
	routes, _ := netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{Table: int(table)}, netlink.RT_FILTER_TABLE)
	return len(routes) > 0
}

func (r rule) kernelRules() (unmarked, specific *netlink.Rule) {
	unmarked = netlink.NewRule()
	unmarked.Family, unmarked.Protocol = r.family, ruleProtocol
	specific = new(*unmarked)
	unmarked.Table = int(r.table)
	unmarked.Mark, unmarked.Invert = r.table, true
	specific.Table, specific.SuppressPrefixlen = unix.RT_TABLE_MAIN, 0
	return unmarked, specific
}

// priority returns that of the rule for unmarked packets, or zero if there is none.
func (r rule) priority() int {
	rules, _ := netlink.RuleList(r.family) // a kernel without any refuses
	for _, other := range rules {
		if other.Protocol == ruleProtocol && other.Invert && other.Table == int(r.table) {
			return other.Priority
		}
	}
	return 0
}

// add lets the kernel put the rule before all earlier ones. Only its priority tells the second rule from another tunnel's.
func (r rule) add() error {
	unmarked, specific := r.kernelRules()
	err := netlink.RuleAdd(unmarked)
	if err == nil {
		specific.Priority = r.priority() - 1
		err = netlink.RuleAdd(specific)
	}
	if err != nil {
		r.remove()
		return fmt.Errorf("cannot add a policy rule for the default route (%w): use a kernel with multiple routing tables, or set Table = off", err)
	}
	return nil
}

func (r rule) remove() {
	unmarked, specific := r.kernelRules()
	specific.Priority = r.priority() - 1
	if netlink.RuleDel(unmarked) == nil {
		_ = netlink.RuleDel(specific) // it may be gone already
	}
}

// removeStaleRules finds those of a run that has crashed by their table, which its device has left empty.
func removeStaleRules() {
	for _, family := range []int{unix.AF_INET, unix.AF_INET6} {
		rules, _ := netlink.RuleList(family) // a kernel without any refuses
		for _, r := range rules {
			if r.Protocol == ruleProtocol && r.Invert && !hasRoutes(uint32(r.Table)) {
				rule{family, uint32(r.Table)}.remove()
			}
		}
	}
}

func (d *Device) setRules(f *wgconf.File) error {
	s, families := &d.state, defaultFamilies(f)
	if len(families) == 0 && len(s.rules) == 0 {
		return nil
	}
	var wanted []rule
	for _, family := range families {
		wanted = append(wanted, rule{family, d.Mark})
	}
	if slices.Contains(families, unix.AF_INET) {
		// With this, rp_filter sees the mark that the filter restores. It stays, since another tunnel may need it; in a container it may be read-only.
		_ = os.WriteFile("/proc/sys/net/ipv4/conf/all/src_valid_mark", []byte("1"), 0)
	}
	if len(families) == 0 {
		removeFirewall(d.Name)
		s.defaultTable, s.firewallError = 0, nil
	} else {
		s.defaultTable, s.firewallError = d.Mark, setFirewall(d.Name, f.Addresses, d.Mark)
	}
	return reconcile(&s.rules, wanted, rule.add, rule.remove)
}
