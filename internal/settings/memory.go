package settings

import "refrain/internal/mem"

// What each part takes when it is busy. The table in docs/deployment.md has the same figures.
const (
	programMemory      = 16 << 20
	bridgeWorkerMemory = 12 << 20
	workerMemory       = 32 << 20 // with repair's copies for a gigabit over 100 ms
	zstdMemory         = 28 << 20 // for each worker
	hubWorkerMemory    = 48 << 20
	peerMemory         = 256 << 10 // at a hub, with what it is sure of for its tables
	diskBuffers        = 64 << 20
	// CacheMemory is what the workers share for the HTTP cache's connections.
	CacheMemory = 128 << 20
)

// TableMemory is what a hub's peers share for what they have under way, and for their zstd histories.
func TableMemory(v *Values) int { return max(v.StoreSize/2, min(4*v.StoreSize, 96<<20), 16<<20) }

// Needs lists the memory that a node may come to take, apart from AF_XDP's queues.
func Needs(v *Values, bridge bool) []mem.Need {
	perWorker := workerMemory
	switch {
	case bridge:
		perWorker = bridgeWorkerMemory
	case IsHub(v):
		perWorker = hubWorkerMemory
	case v.Compress == "auto" || v.Compress == "best":
		perWorker += zstdMemory
	}
	needs := []mem.Need{{Setting: "workers", Bytes: programMemory + max(v.Workers, 1)*perWorker}}
	add := func(applies bool, setting string, bytes int) {
		if applies {
			needs = append(needs, mem.Need{Setting: setting, Bytes: bytes})
		}
	}
	if IsHub(v) {
		add(true, "store-size", max(v.StoreSize/100*277, v.StoreSize*3/2+16<<20)+TableMemory(v))
		add(true, "the peers", len(v.file.Peers)*peerMemory)
	} else {
		add(!bridge, "store-size", v.StoreSize/100*238) // both stores, the index and the pages' descriptions
	}
	add(!bridge && v.StoreDisk > 0, "store-disk", diskBuffers+v.StoreDisk/8192*7) // and its index
	add(v.Accelerate, "accelerate-memory", v.AccelerateMemory)
	add(v.CacheDir != "", "cache-dir", CacheMemory)
	add(v.LabelCacheSize > 0, "label-cache-size", v.LabelCacheSize)
	return needs
}

// FitDefaults halves the sizes that the operator has not chosen until they suit a machine or cgroup with so much memory.
func FitDefaults(v *Values, total int) {
	const leastStore, leastAccelerate = 4 << 20, 16 << 20
	for !v.Chosen("accelerate-memory") && v.AccelerateMemory > max(total/8, leastAccelerate) {
		v.AccelerateMemory /= 2
	}
	// Files in store-dir are for one size, and earlier releases took the whole default wherever it fitted.
	if v.Chosen("store-size") || v.StoreDir != "" && mem.Sum(Needs(v, false)) <= total {
		return
	}
	for v.StoreSize > max(total/8, leastStore) {
		v.StoreSize /= 2
	}
}
