package dataplane

import (
	"fmt"
	"net/netip"
	"strings"
	"time"

	"refrain/internal/wgconf"
)

// An idle peer would not notice for half a minute that its hub has restarted. So the hub keeps a note of where each was, and calls it.

const (
	noteName    = "peers"
	noteVersion = "1\n" // and then a line for each, with its public key and its address
	// The note is renewed this often, and one that is much older is from another day.
	renewNoteEvery, noteLasts = time.Minute, 10 * time.Minute
)

// remembered is what was last written there.
type remembered struct {
	addresses map[[32]byte]netip.AddrPort
	at        time.Time
}

func (r *routedPort) recall() {
	h := r.host
	h.control.Lock()
	defer h.control.Unlock()
	lines, known := strings.CutPrefix(r.device.ReadNote(noteName, noteLasts), noteVersion)
	if known && h.hub != nil {
		for key, address := range parseNote(lines) {
			if m := h.members.byKey[key]; m != nil {
				m.Recall(address)
			}
		}
	}
}

func parseNote(lines string) map[[32]byte]netip.AddrPort {
	addresses := map[[32]byte]netip.AddrPort{}
	for line := range strings.Lines(lines) {
		name, place, _ := strings.Cut(strings.TrimSpace(line), " ")
		key, ok := wgconf.ParseKey(name)
		if address, err := netip.ParseAddrPort(place); ok && err == nil {
			addresses[key] = address
		}
	}
	return addresses
}

// remember is called under End.control.
func (r *routedPort) remember() {
	h, was := r.host, &r.remembered
	if h.hub == nil {
		return
	}
	changed := len(was.addresses) > 0 && time.Since(was.at) > renewNoteEvery
	for _, m := range h.members.list {
		changed = changed || m.Up() && was.addresses[m.key] != m.Address()
	}
	if !changed {
		return
	}
	*was = remembered{map[[32]byte]netip.AddrPort{}, time.Now()}
	note := []byte(noteVersion)
	for _, m := range h.members.list {
		if m.Address().IsValid() && (m.Up() || time.Since(h.origin) < renewNoteEvery) {
			was.addresses[m.key] = m.Address()
			note = fmt.Appendf(note, "%s %v\n", wgconf.FormatKey(m.key), m.Address())
		}
	}
	r.device.WriteNote(noteName, note)
}
