package ctrl

import (
	"fmt"

	"refrain/dataplane"
	"refrain/internal/human"
)

func lossAfterPercent(now, before *sample) float64 {
	return human.Percent(now.Repair.Unrepaired-before.Repair.Unrepaired, now.Lost+now.Acked-before.Lost-before.Acked)
}

// repairStatus leaves out of the loss after repair what the baseline does, such as that from before repair was on.
func repairStatus(now, before, base *sample) *Repair {
	r := &now.Repair
	return &Repair{
		State:            string(r.State),
		LossAfterPercent: lossAfterPercent(now, base),
		CostPercent:      human.Percent(r.Bytes-before.Repair.Bytes, now.WANOut.Bytes-before.WANOut.Bytes),
		Resent:           r.Resent, Parity: r.Parity, Bytes: r.Bytes, Repaired: r.Mended, Unrepaired: r.Unrepaired,
		Held: r.Held, Expired: r.Expired,
	}
}

// lossWarning says what to do about a WAN that loses or queues too much, if it does. setRate is wan-rate.
func lossWarning(now, before *sample, setRate int) string {
	const lossy = "The WAN loses over 1% of the datagrams"
	loses := now.Lost > before.Lost+10 && lossPercent(now, before) > 1
	switch state := now.Repair.State; {
	case now.State != dataplane.Up:
	case state == dataplane.RepairNoMemory:
		return "There was no memory for repair: lower store-size, and restart."
	case setRate > 0 && now.Rate < setRate*9/10:
		return fmt.Sprintf("wan-rate is more than the link carries, so the tunnel has slowed to %s: lower wan-rate, or set it to auto.", human.Rate(float64(now.Rate)))
	case !loses:
	case state == dataplane.RepairUnpaced && setRate == 0:
		return lossy + ": set wan-rate to auto or to its real rate, which also has the loss repaired."
	case state == dataplane.RepairUnpaced:
		return lossy + ", though it is short and fast: check the cable, and the peer's load."
	case state == dataplane.RepairOldPeer:
		return lossy + ": upgrade the peer to have that repaired. If the link is congested, lower wan-rate."
	case state != dataplane.RepairOn:
		return lossy + ", and repair is off: " + setRepair + "."
	case lossAfterPercent(now, before) > 1:
		return lossy + " even after repair: check the link, and that wan-rate is not above its rate."
	}
	return ""
}

func writePaceMetrics(metric func(name, help string) family, p *dataplane.PathStats) {
	metric("wan_queue_seconds", "How long the tunnel's datagrams wait at the link.").set(p.Queue.Seconds())
	metric("wan_drains_total", "Times that the tunnel has emptied the link's queue.").count(p.Drains)
	metric("wan_loss_cuts_total", "Times that the tunnel has slowed down for loss.").count(p.LossCuts)
	metric("wan_contests_total", "Times that the tunnel has tried for a share against other traffic.").count(p.Contests)
}

func writeRepairMetrics(metric func(name, help string) family, r *dataplane.RepairStats) {
	metric("repair_on", "1 while what this end sends is repaired.").set(oneIf(r.State == dataplane.RepairOn))
	metric("repair_resent_datagrams_total", "Datagrams sent again.").count(r.Resent)
	metric("repair_parity_datagrams_total", "Datagrams of parity sent.").count(r.Parity)
	metric("repair_bytes_total", "Bytes that repair has added on the WAN.").count(r.Bytes)
	metric("repaired_datagrams_total", "Lost datagrams that the peer has got after all.").count(r.Mended)
	metric("unrepaired_datagrams_total", "Lost datagrams with frames that the peer never got.").count(r.Unrepaired)
	metric("repair_held_frames_total", "Frames from the peer that have waited for an earlier one.").count(r.Held)
	metric("repair_expired_frames_total", "Frames from the peer that have waited for an earlier one in vain.").count(r.Expired)
}
