package tcp

// Ports is a set of servers' ports.
type Ports [1 << 16 / 8]byte

// AddRange adds the ports from first to last.
func (p *Ports) AddRange(first, last int) {
	for port := first; port <= last; port++ {
		p[port/8] |= 1 << (port % 8)
	}
}

// Has reports whether the port has been added.
func (p *Ports) Has(port uint16) bool { return p[port/8]&(1<<(port%8)) != 0 }
