package ctrl

import "refrain/dataplane"

func storeStatus(s *dataplane.Stats) *Stores {
	store := func(i int) Store {
		return Store{UsedBytes: s.Stores.Used[i], SizeBytes: s.StoreSize, OnDiskBytes: s.Stores.OnDisk[i], WaitingBytes: s.Stores.Dormant[i]}
	}
	return &Stores{
		Sent: store(0), Received: store(1), BothWays: s.Stores.BothWays, SentBackBytes: s.Encoder.BorrowedBytes,
		Saved: s.Stores.Saves, Restoring: s.Stores.Restoring, RestoredBytes: s.Stores.RestoredBytes,
		WrittenBytes: s.Stores.WrittenBytes, DamagedPages: s.Stores.DamagedPages, DiskErrors: s.Stores.DiskErrors, Disk: diskStatus(&s.Disk),
	}
}

func writeStoreMetrics(metric func(name, help string) family, s *dataplane.Stats) {
	metric("store_used_bytes", "Bytes in use in the store of what was sent.").set(float64(s.StoreUsed))
	metric("store_received_used_bytes", "Bytes in use in the store of what was received.").set(float64(s.Stores.Used[1]))
	metric("store_size_bytes", "Size of each store, as agreed with the peer.").set(float64(s.StoreSize))
	metric("sent_back_bytes_total", "Bytes that had come from the peer, and went back as references.").count(s.Encoder.BorrowedBytes)
	metric("store_restored_bytes_total", "Bytes from before a restart on which the ends have agreed, in both stores.").count(s.Stores.RestoredBytes)
	if !s.Stores.Saves {
		return
	}
	metric("store_on_disk_bytes", "Bytes of the store of what was sent that are safe in store-dir.").set(float64(s.Stores.OnDisk[0]))
	metric("store_received_on_disk_bytes", "Bytes of the store of what was received that are safe in store-dir.").set(float64(s.Stores.OnDisk[1]))
	metric("store_written_bytes_total", "Bytes of pages written to store-dir.").count(s.Stores.WrittenBytes)
	metric("store_damaged_pages_total", "Pages in store-dir that were damaged or cut off.").count(s.Stores.DamagedPages)
	metric("store_disk_errors_total", "Reads and writes in store-dir that have failed.").count(s.Stores.DiskErrors)
}
