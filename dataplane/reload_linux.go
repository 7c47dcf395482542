package dataplane

import (
	"errors"

	"refrain/internal/settings"
)

// Reload follows what a configuration says apart from the live settings: the keys, the peer, the port where sockets
// alone serve it, and all that a WireGuard file has for its interface. If that fails, nothing has changed.
// It returns the names of the settings that it has put in force.
func (h *Host) Reload(s Settings, key [32]byte) (taken []string, err error) {
	u, isTunnel := h.wan.(*uplink)
	if !isTunnel {
		return nil, nil
	}
	if taken, err = h.reload(u, &s); err == nil {
		h.Rekey(s, key)
	}
	return taken, err
}

func (h *Host) reload(u *uplink, s *Settings) (taken []string, err error) {
	h.control.Lock()
	defer h.control.Unlock()
	file, before := settings.FileOf(s), settings.FileOf(&h.settings)
	if (file == nil) != (before == nil) || settings.Routed(s) != settings.Routed(&h.settings) {
		return nil, errors.New("the configuration is now for another kind of tunnel: restart refrain")
	}
	taken = []string{"peer"}
	if !s.HasNeighbours() {
		taken = append(taken, "key-file")
	}
	var moved *listeners
	if u.mayMove() && !u.inTheWay(s) {
		taken = append(taken, "listen")
		if moved, err = u.listenAnew(s); err != nil {
			return nil, err
		}
	}
	mark := markOf(s)
	if lan, routed := h.lan.(*routedPort); routed {
		if err := lan.device.Change(file); err != nil {
			moved.close()
			return nil, err
		}
		mark = lan.device.Mark
	}
	if moved != nil {
		u.moveTo(moved)
	}
	u.setMark(mark)
	u.call(s)
	return taken, nil
}

func markOf(s *Settings) uint32 {
	if file := settings.FileOf(s); file != nil {
		return file.FwMark
	}
	return 0
}
