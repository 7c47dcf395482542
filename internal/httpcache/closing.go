package httpcache

import (
	"time"

	"refrain/internal/httpcache/intercept"
)

// An origin may answer, and even close its half, before it has all of an upload. The
// rest still goes to it, and the client's close is clean only if all has arrived.

// resetWithin is how long a client's reset waits for room for what the origin has said last.
const resetWithin = 2 * time.Second

// uploading reports whether the origin may yet lack bytes that the client will take for delivered.
func (p *proxy) uploading() bool {
	sending := p.raw || p.parsers[intercept.Client].place != inHead
	return p.connected && (sending || p.uploads && p.origin.acked != p.origin.written)
}

// originIsDone is for an origin that has closed, failed or spoken unasked, and owes no response.
func (p *proxy) originIsDone() {
	switch {
	case !p.uploading():
		p.hangUp()
	case p.origin.failed && !p.origin.delivered:
		p.breakOff()
	default:
		p.last, p.raw = true, true
		p.origin.consume(len(p.origin.in))
	}
}

// closeClient ends the responses as the origin has ended its own. The client asks again for what it lacks.
func (p *proxy) closeClient() {
	p.drop()
	p.last, p.raw = true, p.uploading()
}

// breakOff resets the client, as the origin has reset the node.
func (p *proxy) breakOff() {
	if !p.resets {
		p.drop()
		p.resets, p.resetBy = true, p.cache.now.Add(resetWithin)
		p.cache.waiting[p] = struct{}{}
	}
}

// finish sends the last word to the client, when it is time for that.
func (p *proxy) finish() {
	arrived := !p.uploading() || p.origin.delivered && (p.origin.ended || p.origin.failed)
	switch {
	case p.resets && len(p.client.out) == 0:
		p.client.send(intercept.Abort, 0, nil)
		p.close()
	case p.client.closed && p.client.ended && len(p.client.in) == 0 && arrived && !p.client.finished:
		p.client.finished = true
		p.client.send(intercept.Finish, 0, nil)
	}
}
