// Package ctrl runs an end as a daemon and talks to one: the configuration file,
// the control socket and its client, the metrics and the tuner.
//
// The control API is HTTP and JSON on a Unix socket; this file has its types.
// Everything here is safe for concurrent use except a Tuner.
package ctrl

import (
	"net/netip"
	"time"
)

// Status is the answer to GET /v1/status. Rates and loads cover the last second,
// recent figures the last ten, and counters the time since the start.
type Status struct {
	Version          string  `json:"version"`
	Up               bool    `json:"up"`
	State            string  `json:"state"`
	Peer             string  `json:"peer"`
	UpSeconds        float64 `json:"up_seconds"`
	RoundTripSeconds float64 `json:"round_trip_seconds"`
	LossPercent      float64 `json:"loss_percent"` // of the datagrams sent recently
	PathMTU          int     `json:"path_mtu"`
	Lanes            int     `json:"lanes"`
	CPUKernel        string  `json:"cpu_kernel"`

	Listen               string   `json:"listen,omitempty"`                 // only in a tunnel
	LastHandshakeSeconds *float64 `json:"last_handshake_seconds,omitempty"` // ago, if there has been one

	Keys   *Keys   `json:"keys,omitempty"`   // only in a tunnel
	Routed *Routed `json:"routed,omitempty"` // only in a routed one

	// A hub is up while any peer is. What describes one peer is then only in Peers, unless ?peer=NAME narrows the status to that.
	Hub   *Hub   `json:"hub,omitempty"`
	Peers []Peer `json:"peers,omitempty"` // only with a WireGuard file

	// These are of both directions, and count what the cache and the labels save.
	SavedBytes int64   `json:"saved_bytes"` // negative if the WAN has carried more than the LAN
	Speedup    float64 `json:"speedup"`     // the LAN's bytes for each on the WAN

	LAN      Side    `json:"lan"`
	WAN      Side    `json:"wan"`
	Sent     Savings `json:"sent"`
	Received Savings `json:"received"`

	StoreUsedBytes    int       `json:"store_used_bytes"`
	StoreSizeBytes    int       `json:"store_size_bytes"`
	WorkerLoadPercent []float64 `json:"worker_load_percent"`
	// The share of the bytes sent that got less effort, so that the workers kept up.
	ShedPercent       float64 `json:"shed_percent"`
	RecentShedPercent float64 `json:"recent_shed_percent"`
	// The share of the bytes sent recently that were new and looked encrypted or compressed.
	RecentOpaquePercent float64 `json:"recent_opaque_percent"`

	Drops    map[string]uint64 `json:"drops"`    // frames, by reason
	Rejects  map[string]uint64 `json:"rejects"`  // datagrams, by reason
	Bypasses map[string]uint64 `json:"bypasses"` // frames, by reason
	Settings []Setting         `json:"settings"` // those that can change while the tunnel runs
	Warnings []string          `json:"warnings"`

	// While the tunnel is up, these leave out what its start or its last change of path has caused.
	RecentDrops   map[string]uint64 `json:"recent_drops"`
	RecentRejects map[string]uint64 `json:"recent_rejects"`

	LocalAddress string `json:"local_address"` // the source of the tunnel's datagrams
	PathChanges  uint64 `json:"path_changes"`

	// The rate that the WAN is paced to, as set or as wan-rate=auto has found it; 0 is unlimited.
	WANRateBitsPerSecond int   `json:"wan_rate_bits_per_second"`
	Contested            bool  `json:"contested"`      // auto has found that other traffic shares the link's queue
	Pace                 *Pace `json:"pace,omitempty"` // only in a tunnel

	Limits       *Limits       `json:"limits,omitempty"`     // only in a tunnel, or for one peer of a hub
	Encoding     *Encoding     `json:"encoding,omitempty"`   // only in a tunnel
	Stores       *Stores       `json:"stores,omitempty"`     // only in a tunnel
	Repair       *Repair       `json:"repair,omitempty"`     // only in a tunnel
	Acceleration *Acceleration `json:"accelerate,omitempty"` // only once accelerate has been on

	Link   string  `json:"link"` // tunnel or bridge; a bridge has no peer, stores or savings
	Video  Video   `json:"video"`
	Cache  *Cache  `json:"cache,omitempty"`  // only with cache-dir
	Labels *Labels `json:"labels,omitempty"` // only with label-ports or label-cache-size
}

// Hub is what the peers of a hub share.
type Hub struct {
	Peers        int    `json:"peers"`
	PeersUp      int    `json:"peers_up"`
	SharedBytes  uint64 `json:"shared_bytes"`  // sent to one peer when the store had them for another, and not kept again
	RefusedBytes uint64 `json:"refused_bytes"` // from peers, that the store had no room for
	RecordBytes  int    `json:"record_bytes"`  // memory for each peer's record of what it has

	// Memory for what is under way, and for zstd's histories.
	TableBytes     int    `json:"table_bytes"`
	TableSizeBytes int    `json:"table_size_bytes"`
	TablesRefused  uint64 `json:"tables_refused"` // times
}

// A Peer is one [Peer] of the file.
type Peer struct {
	Name       string   `json:"name"` // from a comment, or else its public key
	PublicKey  string   `json:"public_key"`
	AllowedIPs []string `json:"allowed_ips"`
	Up         bool     `json:"up"`
	State      string   `json:"state"`
	Endpoint   string   `json:"endpoint"` // where it is, or last was

	UpSeconds            float64  `json:"up_seconds"`
	LastHandshakeSeconds *float64 `json:"last_handshake_seconds,omitempty"`
	RoundTripSeconds     float64  `json:"round_trip_seconds"`
	LossPercent          float64  `json:"loss_percent"`
	Limits               *Limits  `json:"limits"`

	WANRateBitsPerSecond int     `json:"wan_rate_bits_per_second"` // its own, or its part of the uplink if that is less
	RxBitsPerSecond      float64 `json:"rx_bits_per_second"`       // on the WAN, as is the next
	TxBitsPerSecond      float64 `json:"tx_bits_per_second"`
	Sent                 Savings `json:"sent"`
	Received             Savings `json:"received"`

	Warnings []string `json:"warnings"`
}

// Keys is how a tunnel is sealed.
type Keys struct {
	Cipher        string `json:"cipher"`               // aes-256-gcm or chacha20-poly1305, once the ends have met
	PublicKey     string `json:"public_key,omitempty"` // with key pairs, as is the next
	PeerPublicKey string `json:"peer_public_key,omitempty"`
	// After a change of keys here, how long the peer has left to follow.
	OldKeysSeconds float64 `json:"old_keys_seconds,omitempty"`
}

// Routed is the state of a tunnel that carries IP packets.
type Routed struct {
	AllowedIPs []string `json:"allowed_ips"`
	// TCP segments that the kernel has given in longer packets, and has taken so.
	CutSegments    uint64 `json:"cut_segments"`
	JoinedSegments uint64 `json:"joined_segments"`
}

// Encoding is how an end has coded what it sends.
type Encoding struct {
	Protocol int    `json:"protocol"` // that both ends speak; 0 until they have met
	Coder    string `json:"coder"`    // that has packed the most bytes recently: fast, zstd or stream, or none

	Trains      uint64            `json:"trains"`
	TrainFrames uint64            `json:"train_frames"`
	Blocks      uint64            `json:"blocks"`
	Passed      uint64            `json:"passed_frames"` // short ones that have overtaken a long record
	PackedBytes map[string]uint64 `json:"packed_bytes"`  // before packing, by coder
}

// Stores is the memory of both directions.
type Stores struct {
	Sent          Store  `json:"sent"`
	Received      Store  `json:"received"`
	BothWays      bool   `json:"both_ways"`       // is on at both ends
	SentBackBytes uint64 `json:"sent_back_bytes"` // that had come from the peer, and went back as references

	Saved         bool   `json:"saved"`     // this end has store-dir
	Restoring     bool   `json:"restoring"` // pages are being loaded, or compared with the peer's
	RestoredBytes uint64 `json:"restored_bytes"`
	WrittenBytes  uint64 `json:"written_bytes"`
	DamagedPages  uint64 `json:"damaged_pages"`
	DiskErrors    uint64 `json:"disk_errors"`

	Disk *Disk `json:"disk,omitempty"` // with store-disk
}

// A Store is the memory of one direction.
type Store struct {
	UsedBytes    int `json:"used_bytes"`
	SizeBytes    int `json:"size_bytes"`
	OnDiskBytes  int `json:"on_disk_bytes"`
	WaitingBytes int `json:"waiting_bytes"` // from before a restart, and not agreed with the peer yet
}

// Pace tells how the link's rate is being followed.
type Pace struct {
	QueueSeconds float64 `json:"queue_seconds"` // that the tunnel's datagrams wait at the link
	Drains       uint64  `json:"drains"`        // of that queue
	LossCuts     uint64  `json:"loss_cuts"`     // of the rate
	Contests     uint64  `json:"contests"`      // tries for a share against other traffic
}

// Repair is what an end does about the datagrams that it sends and the WAN loses. Status.LossPercent is the loss before it.
type Repair struct {
	State            string  `json:"state"`              // on, or why not: off, unpaced, old-peer or no-memory
	LossAfterPercent float64 `json:"loss_after_percent"` // of the datagrams sent recently
	CostPercent      float64 `json:"cost_percent"`       // of the bytes sent recently

	Resent     uint64 `json:"resent_datagrams"`
	Parity     uint64 `json:"parity_datagrams"`
	Bytes      uint64 `json:"bytes"`
	Repaired   uint64 `json:"repaired_datagrams"`
	Unrepaired uint64 `json:"unrepaired_datagrams"`

	// Frames from the peer that have waited for an earlier one, and those of them that went on without it.
	Held    uint64 `json:"held_frames"`
	Expired uint64 `json:"expired_frames"`
}

// Acceleration is the state of the connections that an end answers for.
type Acceleration struct {
	State       string `json:"state"` // on, or why new connections pass untouched: off, unpaced, peer or no-memory
	Connections int    `json:"connections"`
	HeldBytes   int    `json:"held_bytes"`
	SizeBytes   int    `json:"size_bytes"`

	Accelerated uint64 `json:"accelerated_connections"`
	NoRoom      uint64 `json:"no_room_connections"`
	Reset       uint64 `json:"reset_connections"`
	HandedBack  uint64 `json:"handed_back_connections"` // to their hosts, which go on without acceleration
	TakenBytes  uint64 `json:"taken_bytes"`             // from this LAN's hosts
	FedBytes    uint64 `json:"fed_bytes"`               // to them
}

// Labels is the state of labelled content.
type Labels struct {
	Sender bool   `json:"sender"`
	Router string `json:"router"` // off, stateful or stateless

	Labels        uint64 `json:"labels"` // that the sender has given: to responses, or as servers asked
	LabelledBytes uint64 `json:"labelled_bytes"`
	WithheldBytes uint64 `json:"withheld_bytes"` // that the sender has left to routers

	ServedBytes uint64 `json:"served_bytes"`
	ResentBytes uint64 `json:"resent_bytes"` // to clients that had lost them
	StoredBytes uint64 `json:"stored_bytes"`
	UsedBytes   int64  `json:"used_bytes"`
	SizeBytes   int64  `json:"size_bytes"`
	Conflicts   uint64 `json:"conflicts"` // times that a label came with other bytes than before

	Connections int    `json:"connections"`
	Unwatched   uint64 `json:"unwatched_connections"`
	Evicted     uint64 `json:"evicted_connections"` // dead handshakes and idle ones that have given way
}

// A Mark is the body of POST /v1/label: what a server writes to a connection next. Package label sends them.
type Mark struct {
	Client  netip.AddrPort `json:"client"`
	Server  netip.AddrPort `json:"server"`
	Written int64          `json:"written"` // all the bytes before
	Name    string         `json:"name"`    // empty for no label
	Offset  int64          `json:"offset"`
	Length  int64          `json:"length"` // 0 for all until the next mark
}

// marked is the answer to a Mark.
type marked struct {
	Labelled bool `json:"labelled"`
}

// Cache is the state of the HTTP cache.
type Cache struct {
	Objects   int   `json:"objects"`
	UsedBytes int64 `json:"used_bytes"`
	SizeBytes int64 `json:"size_bytes"`

	Hits          uint64            `json:"hits"`
	Revalidated   uint64            `json:"revalidated"`    // of the hits, after the origin has said 304
	NeighbourHits uint64            `json:"neighbour_hits"` // of the hits
	Misses        map[string]uint64 `json:"misses"`         // by reason
	ServedBytes   uint64            `json:"served_bytes"`

	Stored            uint64 `json:"stored"`
	NotStored         uint64 `json:"not_stored"`  // for want of room or time
	Invalidated       uint64 `json:"invalidated"` // objects that a change has made obsolete
	DiskErrors        uint64 `json:"disk_errors"`
	NeighbourFailures uint64 `json:"neighbour_failures"`
	Connections       int    `json:"connections"`
	Unwatched         uint64 `json:"unwatched_connections"`
	Evicted           uint64 `json:"evicted_connections"` // dead handshakes and idle ones that have given way
}

// An Object is an element of the answer to GET /v1/cache.
type Object struct {
	URL          string `json:"url"`
	Server       string `json:"server"`
	Status       int    `json:"status"`
	Bytes        int64  `json:"bytes"`
	AgeSeconds   int64  `json:"age_seconds"`
	FreshSeconds int64  `json:"fresh_seconds"` // that are left; negative once it is stale
}

// purge is the body of POST /v1/cache/purge, and purged its answer.
type (
	purge struct {
		Prefix string `json:"prefix"`
	}
	purged struct {
		Objects int `json:"objects"`
	}
)

// Video is what the paced queue has done with the pictures that it recognised.
type Video struct {
	PicturesSent    uint64 `json:"pictures_sent"`
	PicturesDropped uint64 `json:"pictures_dropped"`
	CutBytes        uint64 `json:"cut_bytes"` // from datagrams that were sent without them
}

// A Side is the LAN or the WAN port.
type Side struct {
	Interface       string  `json:"interface"`
	Mode            string  `json:"mode"` // zero-copy, copy, generic, socket or tun
	RxFrames        uint64  `json:"rx_frames"`
	RxBytes         uint64  `json:"rx_bytes"`
	TxFrames        uint64  `json:"tx_frames"`
	TxBytes         uint64  `json:"tx_bytes"`
	RxBitsPerSecond float64 `json:"rx_bits_per_second"`
	TxBitsPerSecond float64 `json:"tx_bits_per_second"`
}

// Savings compare one direction's frames with all its bytes on the WAN.
type Savings struct {
	FrameBytes         uint64  `json:"frame_bytes"`
	WireBytes          uint64  `json:"wire_bytes"`
	SavedPercent       float64 `json:"saved_percent"`
	RecentSavedPercent float64 `json:"recent_saved_percent"`
	RecentFrameBytes   uint64  `json:"recent_frame_bytes"`
}

// A Setting is an element of the answer to GET /v1/settings.
type Setting struct {
	Name    string `json:"name"`
	Value   string `json:"value"`    // as configured
	InForce string `json:"in_force"` // which the tuner may have moved
	Reason  string `json:"reason"`   // default, set, set for this peer, or the tuner's reason
	Live    bool   `json:"live"`
}

// A Flow is an element of the answer to GET /v1/flows: traffic from this end's LAN and, with ?direction=both, to it.
type Flow struct {
	Peer         string  `json:"peer,omitempty"` // its name, in a routed tunnel
	Direction    string  `json:"direction"`      // sent or received
	Service      string  `json:"service"`
	IdleSeconds  float64 `json:"idle_seconds"` // to within two
	Protocol     string  `json:"protocol"`
	Source       string  `json:"source"`
	Destination  string  `json:"destination"`
	Frames       uint64  `json:"frames"`
	FrameBytes   uint64  `json:"frame_bytes"`
	RecordBytes  uint64  `json:"record_bytes"`
	SavedPercent float64 `json:"saved_percent"`    // before the tunnel's overhead
	Opaque       bool    `json:"opaque"`           // most of what was searched looked encrypted or compressed
	Bypass       string  `json:"bypass,omitempty"` // why most of its bytes were not searched

	// These are for TCP, once accelerate has been on.
	Accelerated    bool   `json:"accelerated"`
	NotAccelerated string `json:"not_accelerated,omitempty"` // why

	// These are for a flow in which the paced queue has found video.
	Video           string `json:"video,omitempty"` // mpeg2, h264 or h265
	PicturesSent    uint64 `json:"pictures_sent"`
	PicturesDropped uint64 `json:"pictures_dropped"`

	// These are for a connection with labelled content, whichever way that goes.
	LabelledBytes uint64 `json:"labelled_bytes,omitempty"`
	SparedBytes   uint64 `json:"spared_bytes,omitempty"` // those of them that have not crossed the link
}

// Report is the answer to GET /v1/report: both directions, since the start or for the last 31 days. Hours and days are the end's own.
type Report struct {
	Since        time.Time `json:"since"`
	Until        time.Time `json:"until,omitzero"` // if that was asked for
	FrameBytes   uint64    `json:"frame_bytes"`
	WireBytes    uint64    `json:"wire_bytes"`
	SavedBytes   int64     `json:"saved_bytes"`
	SavedPercent float64   `json:"saved_percent"`
	Speedup      float64   `json:"speedup"`

	ByHour       []Period `json:"by_hour"` // the last 48
	ByDay        []Period `json:"by_day"`
	ByService    []Share  `json:"by_service"`
	ByHost       []Share  `json:"by_host"` // of this LAN
	ByRemoteHost []Share  `json:"by_remote_host"`
	ByPeer       []Share  `json:"by_peer,omitempty"` // of a hub, and with the tunnel's overhead
	Peer         string   `json:"peer,omitempty"`    // that ?peer=NAME has narrowed it to
}

// A Period is an hour or a day.
type Period struct {
	Start        time.Time `json:"start"`
	FrameBytes   uint64    `json:"frame_bytes"`
	WireBytes    uint64    `json:"wire_bytes"`
	SavedPercent float64   `json:"saved_percent"`
}

// A Share is the flows of a service or a host, or of "others". The busiest comes first.
type Share struct {
	Name         string  `json:"name"`
	FrameBytes   uint64  `json:"frame_bytes"`
	RecordBytes  uint64  `json:"record_bytes"`
	SavedPercent float64 `json:"saved_percent"` // before the tunnel's overhead
}

// change is the body of POST /v1/settings.
type change struct {
	Set []string `json:"set"` // NAME=VALUE pairs
}

// failure is the body of any answer that is not 200.
type failure struct {
	Error string `json:"error"`
}
