package ctrl

import "refrain/dataplane"

// Disk is the larger store that store-disk asks for. For one peer of a hub, it has only the size and that peer's bytes: used, saved, encrypted and skipped.
type Disk struct {
	SizeBytes    int     `json:"size_bytes"`
	UsedBytes    int     `json:"used_bytes"`
	IndexBytes   int     `json:"index_bytes"`   // of memory, once it is full
	ReachSeconds float64 `json:"reach_seconds"` // back to when it has all that it was given
	Loading      bool    `json:"loading"`       // its index, after a start
	Peers        int     `json:"peers"`         // that are up, and have store-disk too

	SavedBytes    uint64 `json:"saved_bytes"` // that this end has sent as references to what came from the disk
	WrittenBytes  uint64 `json:"written_bytes"`
	ReadBytes     uint64 `json:"read_bytes"`
	RecalledBytes uint64 `json:"recalled_bytes"` // into both ends' memory, for this one to send

	// These were not written.
	KnownBytes     uint64 `json:"known_bytes"`     // the disk had them
	EncryptedBytes uint64 `json:"encrypted_bytes"` // they were TLS, SSH or QUIC
	SkippedBytes   uint64 `json:"skipped_bytes"`   // there was no time or room

	PeerLackedBytes uint64 `json:"peer_lacked_bytes"` // that were on this end's disk, and not on the peer's
	DamagedSegments uint64 `json:"damaged_segments"`
	Errors          uint64 `json:"errors"`
}

func diskStatus(d *dataplane.DiskStats) *Disk {
	if d.Size == 0 {
		return nil
	}
	return &Disk{
		SizeBytes: d.Size, UsedBytes: d.Used, IndexBytes: d.IndexSize, ReachSeconds: d.Reach.Seconds(), Loading: d.Loading, Peers: d.Peers,
		SavedBytes: d.Saved, WrittenBytes: d.Written, ReadBytes: d.Read, RecalledBytes: d.Recalled,
		KnownBytes: d.Known, EncryptedBytes: d.Encrypted, SkippedBytes: d.Skipped,
		PeerLackedBytes: d.PeerLacked, DamagedSegments: d.Damaged, Errors: d.Errors,
	}
}

func writeDiskMetrics(metric func(name, help string) family, d *dataplane.DiskStats) {
	if d.Size == 0 {
		return
	}
	metric("disk_size_bytes", "The setting store-disk.").set(float64(d.Size))
	metric("disk_used_bytes", "Bytes of store-disk in use.").set(float64(d.Used))
	metric("disk_reach_seconds", "How far back the disk has all that it was given.").set(d.Reach.Seconds())
	metric("disk_healthy", "0 while status warns about the disk.").set(oneIf(d.Warning == ""))
	metric("disk_saved_bytes_total", "Bytes sent as references to what came from the disk.").count(d.Saved)
	metric("disk_written_bytes_total", "Bytes written to the disk.").count(d.Written)
	metric("disk_read_bytes_total", "Bytes read from the disk.").count(d.Read)
	metric("disk_recalled_bytes_total", "Bytes that both ends have brought from their disks into memory, for this one to send.").count(d.Recalled)
	unwritten := metric("disk_unwritten_bytes_total", "New bytes that were not written to the disk, by reason.")
	unwritten.with("reason", "known").count(d.Known)
	unwritten.with("reason", "encrypted").count(d.Encrypted)
	unwritten.with("reason", "skipped").count(d.Skipped)
	metric("disk_peer_lacked_bytes_total", "Bytes that this disk had, and the peer's had lost.").count(d.PeerLacked)
	metric("disk_damaged_segments_total", "Segments on the disk that were damaged or missing.").count(d.Damaged)
	metric("disk_errors_total", "Reads and writes of the disk that have failed.").count(d.Errors)
}
