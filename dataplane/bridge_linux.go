package dataplane

import (
	"cmp"

	"refrain/internal/nic"
)

// OpenBridge takes both interfaces that s names into service, as a bump in the wire. If it fails, they are as they were.
func OpenBridge(s Settings) (_ *Host, err error) {
	lan, wan, err := findBridgePorts(&s)
	if err != nil {
		return nil, err
	}
	planned := s
	planWorkers(&planned, max(lan.RxQueues, wan.RxQueues))
	if err := checkMemory(&planned, true, queueNeeds(lan, wan)); err != nil {
		return nil, err
	}
	h := newHost(s)
	defer h.closeOn(&err)
	wanPort, err := openEthernet(h, wan)
	if err != nil {
		return nil, err
	}
	h.wan = wanPort
	lanPort, err := openEthernet(h, lan)
	if err != nil {
		return nil, err
	}
	h.lan, h.bridgePorts = lanPort, []*ethernetPort{lanPort, wanPort}
	config := Config{Origin: h.origin, LAN: h.lan.queues(), WAN: h.wan.queues()}
	planWorkers(&h.settings, max(len(config.LAN.Receivers), len(config.WAN.Receivers)))
	config.Settings = h.settings
	if h.End, err = NewBridge(config); err != nil {
		return nil, err
	}
	return h, h.start()
}

// BridgeUsable is Usable for OpenBridge.
func BridgeUsable(s Settings) error {
	_, _, err := findBridgePorts(&s)
	return err
}

func findBridgePorts(s *Settings) (lan, wan *nic.Interface, err error) {
	if err := s.SuitBridge(); err != nil {
		return nil, nil, err
	}
	if lan, wan, err = findPair(s); err != nil {
		return nil, nil, err
	}
	return lan, wan, cmp.Or(nic.Privileged(), lan.FitToTake("lan"), wan.FitToTake("wan"), nic.NotLooped(lan, wan), nic.CheckCPUs(s.CPUs))
}
