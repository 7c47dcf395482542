// Package shim turns a frame into a record and back. A record is the frame with
// its header as a difference from an earlier one, its repeats as references to the
// store, and the rest compressed. The package does no I/O and has no clock.
//
// An Encoder or Decoder serves one lane and belongs to one goroutine. The lanes of
// a direction share a cache.Store at one end and a cache.Mirror at the other.
//
// # Finding repeats
//
// Payloads that look random use period-opaque, since their repeats are long. They are their own fingerprints, so under
// selector=winn they are sampled by their bytes. A short period always keeps the anchors of a long one, and only the
// encoder samples, so settings change without telling the peer.
//
// A candidate counts only after its bytes are compared, and is then grown both ways and across pages. A flow whose last
// frame ended in a long repeat tries to continue it before any sampling, also past a short edit of the same length. The
// index keeps two candidates for a key; the older is tried if the newer fails, or to find the longer with compress=best.
// A frame that is 90% covered by at most eight repeats is not stored again.
//
// Headers are coded as differences from an earlier header of the flow, as are whole short frames that
// resemble it. What is left is compressed, unless it looks random. Each record is compressed alone.
//
// # Staying in step
//
// A 64-byte chunk is confirmed when every record that wrote to it has been applied. With references=acked, records refer
// only to confirmed chunks and header bases. With references=auto they also refer to the lane's own bytes in flight while
// the path is clean. A loss ends that for 3 s, and an overdue acknowledgement until it comes. For TCP, a loss that is
// repaired does not count.
//
// A frame with references carries a CRC32C, against faults of memory. On a mismatch it is dropped and the encoder
// forgets those pages. This is only a backstop: blocks that end in their own CRC32C all look alike to it.
//
// # Both ways
//
// The decoder indexes one anchor for each page that it receives, in the encoder's own index, so a search costs no more.
// A reference to those bytes is read from the peer's store, under a lease: see cache.Store.Share.
//
// # Shedding
//
// An overloaded worker has its encoder give up, step by step:
//
//	1    zstd, which takes three times as long as S2 for a few points; indexing most pages from the peer, since few bytes go back
//	2    periods under 128, or 512 for opaque bytes, since each anchor is a cache miss
//	3    sampling past a text payload's first 512 bytes, since one anchor finds a long repeat
//	4    compression
//	5-7  searching 1 of 2, 3 of 4, then 15 of 16 frames of flows that are not earning; they are still stored, to earn later
//	8    storing those frames, and all but one search in 32
package shim
