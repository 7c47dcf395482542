package pair

import (
	"crypto/rand"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"refrain/dataplane"
	"refrain/internal/packet"
)

// A Caller is a branch of a real hub, with a real socket and clock. A thousand fit in one process.
// The host behind it answers pings and echoes UDP.
type Caller struct {
	site  Site
	conn  *net.UDPConn
	ended chan struct{}
	network
}

// Call starts the branch with this number. It takes the socket over.
func Call(conn *net.UDPConn, site int, s dataplane.Settings, hub netip.AddrPort, clockAhead time.Duration) (c *Caller, err error) {
	if err := useFile(&s, BranchFile(site, hub)); err != nil {
		return nil, err
	}
	c = &Caller{conn: conn, ended: make(chan struct{})}
	c.site = Site{Settings: s, Address: conn.LocalAddr().(*net.UDPAddr).AddrPort(), Queues: 1, MaxFrame: 1514, Receive: c.answer}
	config := c.site.config(&c.pool, rand.Reader, func(frame []byte) {
		f := packet.Describe(frame)
		_, to := f.Endpoints(frame)
		_, _ = conn.WriteToUDPAddrPort(f.Datagram(frame), to) // as if it were lost
	})
	config.Peer, config.Origin = hub, time.Now().Add(clockAhead)
	if c.site.End, err = dataplane.New(config); err != nil {
		return nil, err
	}
	go c.run()
	return c, nil
}

func (c *Caller) run() {
	defer close(c.ended)
	defer c.site.stop()
	origin, buffer := time.Now(), make([]byte, 2048)
	for superviseAt := time.Duration(0); ; {
		now := time.Since(origin)
		supervise := now >= superviseAt
		if supervise {
			superviseAt = now + dataplane.SuperviseEvery
		}
		c.site.step(now, supervise)
		_ = c.conn.SetReadDeadline(origin.Add(min(superviseAt, c.site.due))) // the read fails too
		n, from, err := c.conn.ReadFromUDPAddrPort(buffer)
		if err == nil {
			c.site.arrive(&c.network, time.Since(origin), Wrap(from, c.site.Address, buffer[:n]))
		} else if !errors.Is(err, os.ErrDeadlineExceeded) {
			return
		}
	}
}

func (c *Caller) answer(request []byte) {
	const protocol, addresses, transport = packet.EthernetSize + 9, packet.EthernetSize + 12, packet.EthernetSize + packet.IPv4Size
	const icmp, udp, echoRequest = 1, 17, 8
	reply := slices.Clone(request)
	switch {
	case len(reply) < transport+8:
		return
	case reply[protocol] == icmp && reply[transport] == echoRequest:
		reply[transport] = 0
		sum := uint32(reply[transport+2])<<8 + uint32(reply[transport+3]) + echoRequest<<8
		sum += sum >> 16
		reply[transport+2], reply[transport+3] = byte(sum>>8), byte(sum)
	case reply[protocol] == udp:
		copy(reply[transport:], request[transport+2:][:2])
		copy(reply[transport+2:], request[transport:][:2])
	default:
		return
	}
	copy(reply[addresses:], request[addresses+4:][:4])
	copy(reply[addresses+4:], request[addresses:][:4])
	c.site.send(&c.network, 0, reply)
}

// Stop ends it without a word, as a crash would.
func (c *Caller) Stop() {
	_ = c.conn.Close()
	<-c.ended
}
