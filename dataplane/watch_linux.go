package dataplane

import (
	"fmt"
	"maps"
	"slices"
	"sync"

	"refrain/internal/nic"
)

// watchInterfaces follows changes of the interfaces. It fails if the end cannot go on.
func (h *Host) watchInterfaces() error {
	h.control.Lock()
	defer h.control.Unlock()
	if err := h.lan.watch(); err != nil {
		return err
	}
	err := h.wan.watch()
	if h.bridge != nil {
		h.bridge.down = slices.ContainsFunc(h.bridgePorts, func(p *ethernetPort) bool { return p.down })
	}
	return err
}

func (h *Host) follow(port *nic.Port, now *nic.Interface) error {
	h.warnings.set(port.Name, !now.Running(), "%s has no link.", port.Name)
	h.warnings.set(port.Name+" ring", port.Outgrown(now), "The receive ring of %s has grown: restart refrain to use all of it.", port.Name)
	return port.Resize(now, h.rewirePorts)
}

func (h *Host) rewirePorts() { h.rewire(h.lan.queues(), h.wan.queues()) }

// warnings are sentences that come and go, by subject.
type warnings struct {
	mutex sync.Mutex
	texts map[string]string
}

func (w *warnings) set(subject string, applies bool, format string, arguments ...any) {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	delete(w.texts, subject)
	if applies {
		if w.texts == nil {
			w.texts = map[string]string{}
		}
		w.texts[subject] = fmt.Sprintf(format, arguments...)
	}
}

func (w *warnings) list() []string {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	if len(w.texts) == 0 {
		return nil
	}
	return slices.Sorted(maps.Values(w.texts))
}

// Warnings says, in sentences, what is wrong with the interfaces, the route or the peer's name. A hub's peers each have their own.
func (h *Host) Warnings() []string {
	h.control.Lock()
	defer h.control.Unlock()
	list := slices.Concat(h.warnings.list(), h.lan.listWarnings(), h.wan.listWarnings())
	if sole := h.members.sole(); sole != nil && h.hub == nil {
		list = append(list, sole.network.Warnings()...)
	}
	return list
}
