package dataplane

import (
	"errors"

	"refrain/internal/accelerate"
	"refrain/internal/protocol"
	"refrain/internal/repair"
	"refrain/shim"
)

// A laneCodec takes what a lane has opened: the peer's records, and the fate of ours.
type laneCodec struct {
	carrier   *tunnelCarrier
	lane      *lane
	decoder   *shim.Decoder
	complaint [128]byte
}

// Deliver decodes a record into the LAN port's memory, and sends its frame.
func (d *laneCodec) Deliver(record []byte, order uint64, mayWait bool) repair.Result {
	w := d.carrier.worker
	buffer := w.lan.Buffer()
	marked := len(record) > 0 && record[0] == protocol.Accelerated
	if marked {
		record = record[1:]
		if w.custody != nil {
			buffer = w.custody.decoded[:]
		}
	}
	frame, applied, err := d.decoder.Decode(buffer, record, order)
	switch {
	case err != nil && mayWait && errors.Is(err, shim.ErrMissing):
		return repair.Early
	case err != nil:
		w.counters.Drops[d.explain(err)]++
	case buffer == nil:
		w.counters.Drops[LANFull]++
	case marked && w.custody == nil && !accelerate.Handshake(frame): // it is from before this end's start
	case len(frame) > min(len(buffer), w.end.config.LAN.MaxFrame) || len(frame) == 0:
		w.counters.Drops[TooLongForLAN]++
	default:
		if w.settings.MACLearning {
			w.end.stations.isRemote(frame)
		}
		if w.settings.MSSClamp {
			d.lane.clampMSS(frame)
		}
		cost := w.countArrival(frame, len(record))
		if !w.answers || w.passesToLAN(frame, marked) {
			w.lan.Send(len(frame))
			w.countToLAN(frame, cost)
		}
	}
	if !applied {
		return repair.Failed
	}
	return repair.Applied
}

func (d *laneCodec) Room() bool { return !d.carrier.waitsForLAN(1) }

func (d *laneCodec) explain(err error) Drop {
	switch {
	case errors.Is(err, shim.ErrMissing):
		return MissingReference
	case errors.Is(err, shim.ErrChecksum):
		d.lane.Note(d.decoder.Complaint(d.complaint[:0]))
		return BadChecksum
	}
	return MalformedRecord
}

// Note takes the peer's complaint about pages that gave a wrong checksum.
func (d *laneCodec) Note(complaint []byte) { d.carrier.encoder.Forget(complaint) }

// Judge and Release pass on the fate of the records, of which only the worker's first lane has any.

func (d *laneCodec) Judge(last uint64, applied bool) { d.carrier.encoder.Judge(last, applied) }

func (d *laneCodec) Release(last uint64) {
	if d.lane.id == d.carrier.id {
		d.carrier.encoder.Release(last)
	}
}
