package intercept

import (
	"encoding/binary"
	"time"

	"refrain/internal/packet"
)

var be = binary.BigEndian

// A Kind says what a message between an Interceptor and its source means.
type Kind uint8

// An Interceptor sends these. From Received to Failed, A counts the bytes that the host has acknowledged.
const (
	Opened    Kind = iota // A and B are the first numbers of client and server; Data is for ReadAbout
	Copied                // Data is a frame that has passed
	Asked                 // about the request in Data, which starts at A and is held; B numbers the question
	Proxied               // from the request on, the connection is the source's
	Received              // Data
	Ended                 // by a FIN, after all that was received
	Delivered             // all that was sent, and the FIN
	Failed                // the connection to the origin
	Granted               // room for A bytes
	Closed                // there will be no more about this connection
)

// The source sends these.
const (
	Ignore   Kind = Closed + 1 + iota // the connection from now on
	Skip                              // the copies of the server's bytes before A
	Release                           // the request of question B
	Wait                              // with question B, for responses that are under way
	TakeOver                          // the connection of question B, once the client has the server's bytes before A
	Dial                              // the origin; B numbers this connection in later messages
	Reserve                           // room for A more bytes
	Send                              // Data, for which room has been granted
	Want                              // A more bytes
	Close                             // after all that was sent
	Finish                            // acknowledge the FIN, since all before it has been passed on
	Abort                             // by a reset; a client first gets what was sent, if it takes that soon
)

// A Side is one of a connection's hosts.
type Side uint8

// The sides.
const (
	Client Side = iota
	Origin
)

// A Message is about one connection.
type Message struct {
	Kind Kind
	Side Side
	Conn uint64
	A, B uint32
	Data []byte
}

const (
	messageHeader = 24
	// MaxData is the most that one message holds.
	MaxData = 16 << 10
	// MaxMessage is the limit for the rings between an Interceptor and its source.
	MaxMessage = messageHeader + max(MaxData, packet.MaxFrame)
)

// Append appends the message's bytes.
func (m *Message) Append(dst []byte) []byte {
	dst = be.AppendUint64(dst, uint64(m.Kind)<<8|uint64(m.Side))
	dst = be.AppendUint64(dst, m.Conn)
	dst = be.AppendUint32(be.AppendUint32(dst, m.A), m.B)
	return append(dst, m.Data...)
}

// ReadMessage undoes Append.
func ReadMessage(bytes []byte) Message {
	return Message{
		Kind: Kind(bytes[6]), Side: Side(bytes[7]), Conn: be.Uint64(bytes[8:]),
		A: be.Uint32(bytes[16:]), B: be.Uint32(bytes[20:]), Data: bytes[messageHeader:],
	}
}

// About is what a handshake has shown of a server.
type About struct {
	Server
	TTL       uint8 // with which its segments arrive
	RoundTrip time.Duration
}

func (a *About) append(dst []byte) []byte {
	return be.AppendUint64(append(append(dst, a.Server[:]...), a.TTL), uint64(a.RoundTrip))
}

// ReadAbout takes the Data of Opened.
func ReadAbout(data []byte) About {
	rest := data[len(Server{}):]
	return About{Server(data), rest[0], time.Duration(be.Uint64(rest[1:]))}
}
