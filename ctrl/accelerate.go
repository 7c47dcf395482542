package ctrl

import (
	"time"

	"refrain/dataplane"
	"refrain/internal/packet"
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

const roundTripHint = "TCP leaves the link idle, and the round trip is what limits it: set accelerate=on at both ends."

// waitsForRoundTrips reports whether TCP has lately moved many bytes over a long path, and has not filled it. The caller holds d.mutex.
func (d *daemon) waitsForRoundTrips(now *sample) bool {
	const long, manyBytes, activeBytes = 30 * time.Millisecond, 256 << 10, 4 << 10
	if d.bridge || d.operator.Accelerate || now.State != dataplane.Up || now.RoundTrip < long {
		return false
	}
	var frames uint64
	var active, full int
	for i := 1; i < len(d.history); i++ {
		from, to := &d.history[i-1], &d.history[i]
		moved := max(to.LANIn.Bytes-from.LANIn.Bytes, to.LANOut.Bytes-from.LANOut.Bytes)
		carried := max(to.WANOut.Bytes-from.WANOut.Bytes, to.WANIn.Bytes-from.WANIn.Bytes)
		frames += moved
		if moved >= activeBytes {
			active++
		}
		// A link that is slower than wan-rate, or has none, shows that it is full by its queue.
		paced := to.Rate > 0 && 8*float64(carried) > 0.8*float64(to.Rate)*(to.at-from.at).Seconds()
		if paced || to.RoundTrip > d.leastTrip+max(d.leastTrip/16, 10*time.Millisecond) {
			full++
		}
	}
	return frames >= manyBytes && 2*full < active && d.mostlyTCP()
}

func (d *daemon) mostlyTCP() bool {
	var tcp, all uint64
	for _, f := range d.tracker.flows {
		all += f.Frames
		if f.Protocol == packet.TCP {
			tcp += f.Frames
		}
	}
	return 2*tcp > all
}

func writeAccelerationMetrics(metric func(name, help string) family, s *dataplane.AccelerationStats) {
	metric("accelerate_on", "1 while new connections are accelerated.").set(oneIf(s.State == "on"))
	metric("accelerate_connections", "Accelerated connections that are open.").set(float64(s.Connections))
	metric("accelerate_connections_started_total", "Connections that have been accelerated.").count(s.Accelerated)
	metric("accelerate_no_room_connections_total", "Connections that passed untouched, for want of room.").count(s.NoRoom)
	metric("accelerate_reset_connections_total", "Connections that this end has had to reset.").count(s.Broken)
	metric("accelerate_handed_back_connections_total", "Connections that it has left to their hosts.").count(s.HandedBack)
	metric("accelerate_taken_bytes_total", "Bytes that this end has acknowledged to its LAN's hosts.").count(s.Taken)
	metric("accelerate_fed_bytes_total", "Bytes that it has fed to them.").count(s.Fed)
	metric("accelerate_resent_bytes_total", "Bytes that it has sent to the peer again.").count(s.Repeated)
	metric("accelerate_held_bytes", "Bytes that it holds.").set(float64(s.HeldBytes))
	metric("accelerate_size_bytes", "Memory for them.").set(float64(s.Size))
}
