package dataplane

import (
	"errors"

	"refrain/internal/mem"
	"refrain/internal/settings"
)

// Reload follows what a configuration says apart from the live settings: the keys, the peers, the port where sockets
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
	if err := h.checkPeers(u, s); err != nil {
		return nil, err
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
	return taken, nil
}

// checkPeers says why the node cannot have those of a file.
func (h *Host) checkPeers(u *uplink, s *Settings) error {
	switch {
	case !settings.IsHub(s) || h.hub != nil:
		return nil
	case !u.mayMove():
		return errors.New("this end uses AF_XDP, which serves one peer: restart refrain to have others")
	}
	planned := h.settings
	if err := settings.UseFile(&planned, settings.FileOf(s)); err != nil {
		return err
	}
	planned.StoreSize, planned.Workers = h.settings.StoreSize, h.settings.Workers
	return checkMemory(&planned, false, mem.Need{Setting: "the first peer's own stores", Bytes: h.unfilledStores()})
}

func markOf(s *Settings) uint32 {
	if file := settings.FileOf(s); file != nil {
		return file.FwMark
	}
	return 0
}
