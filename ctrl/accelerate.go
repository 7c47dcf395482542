package ctrl

import (
	"refrain/dataplane"
)

func accelerationStatus(s *dataplane.AccelerationStats) *Acceleration {
	if s == nil {
		return nil
	}
	return &Acceleration{
		State: s.State, Connections: s.Connections, HeldBytes: s.HeldBytes, SizeBytes: s.Size,
		Accelerated: s.Accelerated, NoRoom: s.NoRoom, Reset: s.Broken, HandedBack: s.HandedBack,
		TakenBytes: s.Taken, FedBytes: s.Fed,
	}
}

// accelerationWarning says why accelerate=on does not have its effect, if it does not.
func accelerationWarning(now, before *dataplane.AccelerationStats) string {
	switch {
	case now == nil:
	case now.State == "no-memory":
		return "There was no memory for accelerate=on: lower accelerate-memory, and restart."
	case now.State == "unpaced":
		return "accelerate=on needs a paced link: set wan-rate to auto, or to its real rate."
	case before == nil:
	case now.Broken > before.Broken:
		return "Accelerated connections were reset, because an end has died while it held their bytes, or those have waited 20 minutes for the link or a host."
	case now.NoRoom > before.NoRoom:
		return "New connections pass without acceleration, for want of room: raise accelerate-memory, and restart."
	}
	return ""
}

func writeAccelerationMetrics(metric func(name, help string) family, s *dataplane.AccelerationStats) {
	metric("accelerate_on", "1 while new connections are accelerated.").set(oneIf(s.State == "on"))
	metric("accelerate_connections", "Accelerated connections that are open.").set(float64(s.Connections))
	metric("accelerate_connections_started_total", "Connections that have been accelerated.").count(s.Accelerated)
	metric("accelerate_no_room_connections_total", "Connections that passed untouched, for want of room.").count(s.NoRoom)
	metric("accelerate_reset_connections_total", "Accelerated connections that this end has had to reset.").count(s.Broken)
	metric("accelerate_handed_back_connections_total", "Accelerated connections that this end has left to their hosts.").count(s.HandedBack)
	metric("accelerate_taken_bytes_total", "Bytes that this end has acknowledged to its LAN's hosts.").count(s.Taken)
	metric("accelerate_fed_bytes_total", "Bytes that this end has fed to its LAN's hosts.").count(s.Fed)
	metric("accelerate_resent_bytes_total", "Bytes of accelerated connections that were sent to the peer again.").count(s.Repeated)
	metric("accelerate_held_bytes", "Bytes that this end holds for accelerated connections.").set(float64(s.HeldBytes))
	metric("accelerate_size_bytes", "The setting accelerate-memory.").set(float64(s.Size))
}
