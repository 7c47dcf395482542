// Package label lets a server name the bytes that it sends, so that Refrain's routers near
// the clients can send them again in its place. It works for any protocol over plain TCP.
//
// The server needs the control socket of the node beside it, whose label-ports has the server's port.
// A name and an offset must always stand for the same byte, on every connection to that port.
package label

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"refrain/ctrl"
)

// A Label names the bytes that are written next.
type Label struct {
	Name   string
	Offset int64 // of the first of them, in the content of that name
	// Length, if it is known, is a promise to write so many. Routers can then run ahead of the server, at
	// their own speed. With zero, the label holds until the next Set or Clear, and the server sets the pace.
	Length int64
}

// A Conn is a server's side of a TCP connection. Write, Set and Clear must not be called at the same time.
type Conn struct {
	net.Conn
	node    ctrl.Client
	written int64
	doubt   error // the node may be giving the wrong label
}

// Wrap takes a connection to which nothing has been written. An empty socket means the default one.
func Wrap(conn net.Conn, socket string) *Conn {
	return &Conn{Conn: conn, node: ctrl.Client{Socket: socket}}
}

// Set labels what is written from now on. A node that has no room for the connection lets it pass
// unlabelled, and that is no error. After an error, Write fails until Set or Clear has succeeded.
func (c *Conn) Set(ctx context.Context, label Label) error {
	if label.Name == "" {
		c.doubt = errors.New("a label needs a name: give one, or call Clear")
		return c.doubt
	}
	return c.mark(ctx, label)
}

// Clear ends the label.
func (c *Conn) Clear(ctx context.Context) error { return c.mark(ctx, Label{}) }

func (c *Conn) mark(ctx context.Context, label Label) error {
	client, clientErr := netip.ParseAddrPort(c.RemoteAddr().String())
	server, serverErr := netip.ParseAddrPort(c.LocalAddr().String())
	if clientErr != nil || serverErr != nil {
		c.doubt = fmt.Errorf("only TCP can be labelled, and this is a %s connection", c.LocalAddr().Network())
		return c.doubt
	}
	mark := ctrl.Mark{Client: client, Server: server, Written: c.written, Name: label.Name, Offset: label.Offset, Length: label.Length}
	_, c.doubt = c.node.Mark(ctx, mark)
	return c.doubt
}

// Write counts the bytes, by which the node finds a label's start.
func (c *Conn) Write(data []byte) (int, error) {
	if c.doubt != nil {
		return 0, fmt.Errorf("these bytes might get the wrong label: %w", c.doubt)
	}
	n, err := c.Conn.Write(data)
	c.written += int64(n)
	return n, err
}
