// Package shim turns frames into records and back. A record is a frame with
// its header as a difference from an earlier one, its repeats as references to the
// store, and the rest compressed. The package does no I/O and has no clock.
//
// An Encoder or Decoder serves one lane and belongs to one goroutine. The lanes of
// a direction share a cache.Store at one end and a cache.Mirror at the other.
//
// # Trains and blocks
//
// Encode gives each frame a record of its own, as protocol 1 has it. EncodeBatch may do more, as far as its caller allows:
//
//	sort.go    sorts a batch by flow, and by whether its bytes are worth compressing
//	train.go   joins a flow's consecutive TCP segments, which are then searched and stored as one run of bytes
//	block.go   packs the literals of several trains or frames together, by MinLZ or zstd
//	stream.go  gives a block the earlier ones for its history, while those are likely to arrive
//
// The store then finds long, distant repeats at a long period, and the block's coder the short, near ones. Nothing waits
// for a train to grow. A block does not refer to its own bytes in the store, so that a decoder can tell beforehand whether it must wait.
//
// # Finding repeats
//
// Payloads that look random use period-opaque, since their repeats are long. They are their own fingerprints, so under
// selector=winn they are sampled by their bytes. A short period always keeps the anchors of a long one, and only the
// encoder samples, so settings change without telling the peer.
//
// A candidate counts only after its bytes are compared, and is then grown both ways and across pages. A flow whose last
// frame ended in a long repeat tries to continue it before any sampling, also past a short edit of the same length. A train
// that may well be a repeat is sampled only at its start, and further only if that fails. The
// index keeps two candidates for a key; the older is tried if the newer fails, or to find the longer with zstd.
// A body that is 90% covered by at most eight repeats a frame is not stored again, unless it has a long new stretch.
//
// Headers are coded as differences from an earlier header of the flow, as are whole short frames that
// resemble it. What is left is compressed, unless it looks random.
//
// # Staying in step
//
// A 64-byte chunk is confirmed when every record that wrote to it has been applied. With references=acked, records refer
// only to confirmed chunks and header bases. With references=auto they also refer to the lane's own bytes in flight while
// the path is clean. A loss ends that for 3 s, and an overdue acknowledgement until it comes. For TCP, a loss that is
// repaired does not count.
//
// A frame or train with references carries a CRC32C, against faults of memory. On a mismatch it is dropped and the encoder
// forgets those pages. This is only a backstop: blocks that end in their own CRC32C all look alike to it.
//
// # Both ways
//
// The decoder indexes one anchor for each page that it receives, or each fourth of a train, in the encoder's own index, so a search costs no more.
// A reference to those bytes is read from the peer's store, under a lease: see cache.Store.Share.
//
// # Shedding
//
// An overloaded worker has its encoder give up, step by step:
//
//	1    zstd, which takes three times as long as MinLZ; indexing most pages from the peer, since few bytes go back
//	2-3  short periods, since each anchor is a cache miss; sampling more than 512 bytes of text in each 2, then 4 KiB
//	4-5  compression; then half of that sampling
//	6-7  searching 1 of 2, then 7 of 8 trains of flows that are not earning; they are still stored, to earn later
//	8    storing those, and all but one search in 32
//
// # Blocks and loss
//
// A lost datagram takes its whole block with it, and those that have it in their history. So these depend on the path:
//
//   - Repaired: As much as the link carries in 3 ms: Yes.
//   - Not repaired: The same, but small enough for 255 of 256 to arrive. Above 0.4% loss there are none.: Not for 0.5 to 3 s
//     after a loss.
//   - references=acked, or a peer of protocol 1: None: each frame is coded alone: No.
//
// With auto or best, each worker takes 27 MiB for zstd, and each lane from the peer up to 6 MiB. A routed end with stores of 16
// MiB or less keeps to one level and a history of 1 MiB, and takes a quarter of that. Auto steps down when a worker is half
// busy, or 85% while the link is full, and tries again within 8 s.
//
// Unless the periods are set, a frame that is coded by itself gets eight times as many anchors, or four times if it looks
// random.
package shim
