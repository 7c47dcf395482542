package analyze

import (
	"refrain/dataplane"
	"refrain/internal/page"
)

// A Report is the result of an analysis. Sizes of frames count from the Ethernet header on.
type Report struct {
	Model  string   `json:"model"` // "refrain" or "paper"
	Inputs []string `json:"inputs"`

	InputPackets     uint64 `json:"input_packets"`
	InputBytes       uint64 `json:"input_bytes"`
	Files            int    `json:"files"`             // sent as TCP transfers
	JoinedPackets    uint64 `json:"joined_packets"`    // cut to the MTU
	DuplicatePackets uint64 `json:"duplicate_packets"` // left out, because another interface had shown them

	Frames                uint64 `json:"frames"`
	FrameBytes            uint64 `json:"frame_bytes"`     // on the wire without Refrain
	PayloadBytes          uint64 `json:"payload_bytes"`   // behind the headers
	MatchedBytes          uint64 `json:"matched_bytes"`   // that crossed as references
	SentBackBytes         uint64 `json:"sent_back_bytes"` // of those, the ones that had come the other way
	References            uint64 `json:"references"`
	CompressionSavedBytes uint64 `json:"compression_saved_bytes"`
	OpaqueBytes           uint64 `json:"opaque_bytes"` // of frames that look encrypted or compressed, and were no repeat
	RecordBytes           uint64 `json:"record_bytes"` // before tunnel framing
	WireBytes             uint64 `json:"wire_bytes"`   // both ways, with acknowledgements and keepalives

	WireSavedPercent float64 `json:"wire_saved_percent"`
	Mismatches       uint64  `json:"mismatches"`   // frames that arrived altered or, without loss, not at all
	LostFrames       uint64  `json:"lost_frames"`  // to the loss that was asked for
	Repaired         bool    `json:"repaired"`     // that loss was, as on a paced link
	RepairBytes      uint64  `json:"repair_bytes"` // of WireBytes

	SidesBy      string   `json:"sides_by"`                // what told the two sites apart: "mac", "ip", "inside" or "none"
	SideStations []string `json:"side_stations,omitempty"` // by "mac" or "ip", a busy one of side A and of side B

	Stores           int     `json:"stores"`
	StoreSize        int     `json:"store_size"`
	StoreUsed        int     `json:"store_used"`
	DiskSize         int     `json:"store_disk,omitempty"`
	DiskUsed         int     `json:"disk_used,omitempty"`
	DiskSavedBytes   uint64  `json:"disk_saved_bytes,omitempty"` // of MatchedBytes
	RoundTripSeconds float64 `json:"rtt_seconds"`
	LossPercent      float64 `json:"loss_percent"`
	Seconds          float64 `json:"seconds"`           // that the pass took
	Markers          []int   `json:"markers,omitempty"` // that SAMPLEBYTE learned

	ByDirection []Share      `json:"by_direction,omitempty"`
	ByPort      []Share      `json:"by_port"`
	BySize      []Share      `json:"by_size"`
	ByTextiness []Share      `json:"by_textiness"`
	ByKind      []ChunkKind  `json:"by_kind"`
	StoreSizes  []Trial      `json:"store_sizes,omitempty"`
	DiskSizes   []Trial      `json:"disk_sizes,omitempty"`
	Ladder      []Trial      `json:"ladder,omitempty"`
	Cache       *CacheReport `json:"cache,omitempty"` // if the input has HTTP on cache-ports
	Advice      []string     `json:"advice"`
	Warnings    []string     `json:"warnings"`

	diskWritten uint64
	charts      []page.Chart
	settings    dataplane.Settings
}

// A Share is a part of the traffic.
type Share struct {
	Name        string `json:"name"`
	Service     string `json:"service,omitempty"` // of a port that is well known
	Frames      uint64 `json:"frames"`
	FrameBytes  uint64 `json:"frame_bytes"`
	RecordBytes uint64 `json:"record_bytes"`
}

// A ChunkKind is the repeats of one kind of content.
type ChunkKind struct {
	Name         string  `json:"name"`
	MatchedBytes uint64  `json:"matched_bytes"`
	Chunks       []Chunk `json:"chunks"` // the most valuable
}

// A Chunk stands for the repeats that begin alike.
type Chunk struct {
	Start        string `json:"start"`         // with all but printable ASCII escaped
	MatchedBytes uint64 `json:"matched_bytes"` // at least
}

// A Trial is one pass of a comparison.
type Trial struct {
	Name             string  `json:"name"`
	StoreSize        int     `json:"store_size"`
	DiskSize         int     `json:"store_disk,omitempty"`
	MatchedPercent   float64 `json:"matched_percent"` // of the payload
	SavedPercent     float64 `json:"saved_percent"`   // before tunnel framing
	WireSavedPercent float64 `json:"wire_saved_percent"`
	Seconds          float64 `json:"seconds"`
}
