// Package settings is the one table of settings. Flags, the configuration file,
// get, set, completion and the reference page are all made from it.
//
// The table never changes. Values are copied, not shared.
package settings

import (
	"net/netip"
	"time"

	"refrain/internal/wgconf"
)

// Values holds a value for every setting.
type Values struct {
	LAN, WAN, Peer, Listen string
	KeyFile                string
	Control, Metrics       string
	Workers                int
	CPUs                   []int
	WANMode                string
	SinglePort, BusyPoll   bool
	CPUKernel              string
	StoreSize              int
	StoreDir               string
	StoreDisk              int
	BothWays               bool

	CacheDir, CacheListen  string
	CacheSize, CacheRadius int
	CachePorts             []Range
	CacheNeighbours        []string

	LabelPorts                 []Range
	LabelCacheSize, LabelFlows int

	Accelerate            bool
	AccelerateMemory      int
	AccelerateBypassPorts []Range

	Policy, Selector     string
	Period, PeriodOpaque int
	BypassBelow          int
	BypassPorts          []Range
	BypassNetworks       []netip.Prefix
	Compress, References string
	FlushDelay           time.Duration
	WANRate              int // bits a second; zero is unlimited, and AutoRate has it found
	Discard, Repair      string
	MSSClamp             bool
	MACLearning          bool
	DSCP                 int
	Autotune             bool

	file    *wgconf.File         // or nil
	section *wgconf.Peer         // that these values are for, or nil
	byPeer  map[[32]byte]choices // which is copied before a change
	chosen  uint64               // a bit for each row of the table that the operator has set
}

// A Setting is one row of the table.
type Setting struct {
	Name    string
	Default string
	Live    bool // it can change while Refrain runs
	Flag    bool // run also takes it as a flag of its own
	Bridge  bool // a bridge takes it too
	Help    string
	Kind
}

// Limits that other packages share.
const (
	DefaultPort = 7464
	MaxWorkers  = 64
	AutoRate    = -1
)

const (
	maxPeriod = 65536
	bypassAll = 65535
)

// Table lists every setting, in the order in which they are shown.
var Table = []Setting{
	{Name: "lan", Flag: true, Bridge: true, Help: "Interface that faces this site's LAN; a routed tunnel has none",
		Kind: text("an interface name", nil, func(v *Values) *string { return &v.LAN })},
	{Name: "wan", Flag: true, Bridge: true, Help: "Interface that leads to the other side",
		Kind: text("an interface name", nil, func(v *Values) *string { return &v.WAN })},
	{Name: "peer", Flag: true, Help: "The other end; one end may leave it out and wait to be called",
		Kind: text("HOST or HOST:PORT", checkPeer, func(v *Values) *string { return &v.Peer })},
	{Name: "listen", Default: ":7464", Flag: true, Help: "This end's UDP address",
		Kind: text("[ADDR]:PORT", checkListen, func(v *Values) *string { return &v.Listen })},
	{Name: "key-file", Flag: true, Bridge: true, Help: "File with the key that both ends share; a bridge needs one only for its cache's neighbours",
		Kind: text("a path", nil, func(v *Values) *string { return &v.KeyFile })},
	{Name: "control", Flag: true, Bridge: true, Help: "Socket for the client commands; by default one in /run/refrain",
		Kind: text("a path", nil, func(v *Values) *string { return &v.Control })},
	{Name: "metrics", Flag: true, Bridge: true, Help: "Address that serves /metrics and /healthz",
		Kind: text("[HOST]:PORT", checkMetrics, func(v *Values) *string { return &v.Metrics })},
	{Name: "workers", Default: "0", Flag: true, Bridge: true, Help: "Worker threads; 0 is one for each receive queue, up to the cores available",
		Kind: number(0, MaxWorkers, func(v *Values) *int { return &v.Workers })},
	{Name: "cpus", Flag: true, Bridge: true, Help: "Cores to pin the workers to; by default they are pinned only if cores are to spare",
		Kind: cpuList(func(v *Values) *[]int { return &v.CPUs })},
	{Name: "wan-mode", Default: "auto", Flag: true, Help: "Whether the WAN side uses AF_XDP or a UDP socket; auto takes the socket where AF_XDP cannot work",
		Kind: choice(func(v *Values) *string { return &v.WANMode }, "auto", "xdp", "socket")},
	{Name: "single-port", Default: "off", Help: "Keep all lanes on one pair of UDP ports",
		Kind: toggle(func(v *Values) *bool { return &v.SinglePort })},
	{Name: "busy-poll", Default: "off", Bridge: true, Help: "Let the workers drive the NIC's queues instead of interrupts, and never sleep",
		Kind: toggle(func(v *Values) *bool { return &v.BusyPoll })},
	{Name: "cpu-kernel", Default: "auto", Help: "Fingerprint code; one that the processor lacks stands for auto",
		Kind: choice(func(v *Values) *string { return &v.CPUKernel }, "auto", "avx512", "avx2", "portable")},
	{Name: "store-size", Default: "512MiB", Help: "Bytes remembered in each direction, for all peers together; the smaller of the two ends' sizes is used. With under 4 GiB of memory, the default is at most an eighth of that",
		Kind: size(64<<10, 64<<30, func(v *Values) *int { return &v.StoreSize })},
	{Name: "store-dir", Help: "Folder in which the stores outlive a restart, encrypted; it takes a little over twice store-size",
		Kind: text("a path", nil, func(v *Values) *string { return &v.StoreDir })},
	{Name: "store-disk", Default: "0", Help: "Bytes remembered in store-dir, for both directions and all peers together, so that repeats far larger than store-size are found; both ends need some",
		Kind: sizeOrNone(1<<20, 8<<40, func(v *Values) *int { return &v.StoreDisk })},
	{Name: "both-ways", Default: "on", Help: "Let bytes that have come from the peer go back as references; off at either end is off for both",
		Kind: toggle(func(v *Values) *bool { return &v.BothWays })},
	{Name: "cache-dir", Bridge: true, Help: "Folder for HTTP responses, from which the LAN's repeated requests are answered; setting it switches that on",
		Kind: text("a path", nil, func(v *Values) *string { return &v.CacheDir })},
	{Name: "cache-size", Default: "10GiB", Bridge: true, Help: "Most bytes in cache-dir; no object takes more than half",
		Kind: size(1<<20, 1<<50, func(v *Values) *int { return &v.CacheSize })},
	{Name: "cache-ports", Default: "80", Bridge: true, Help: "Servers' ports on which the cache expects plain HTTP",
		Kind: portList(func(v *Values) *[]Range { return &v.CachePorts })},
	{Name: "cache-radius", Default: "1", Bridge: true, Help: "Of so many caches in a row, a router apart, only one keeps each object",
		Kind: number(1, 16, func(v *Values) *int { return &v.CacheRadius })},
	{Name: "cache-listen", Bridge: true, Help: "TCP address at which neighbours with the same key may ask this cache",
		Kind: text("[HOST]:PORT", checkMetrics, func(v *Values) *string { return &v.CacheListen })},
	{Name: "cache-neighbours", Bridge: true, Help: "Other nodes' cache-listen addresses, to be asked before the origin",
		Kind: neighbourList(func(v *Values) *[]string { return &v.CacheNeighbours })},
	{Name: "label-ports", Bridge: true, Help: "Ports of this LAN's servers whose content gets labels, so that routers near the clients can send it again",
		Kind: portList(func(v *Values) *[]Range { return &v.LabelPorts })},
	{Name: "label-cache-size", Default: "0", Bridge: true, Help: "Memory for labelled bytes on their way to this LAN; setting it makes the node a router for them",
		Kind: sizeOrNone(64<<10, 64<<30, func(v *Values) *int { return &v.LabelCacheSize })},
	{Name: "label-flows", Default: "16384", Bridge: true, Help: "Most connections that such a router follows; with 0 it answers only for another router, nearer to the clients",
		Kind: number(0, 1<<18, func(v *Values) *int { return &v.LabelFlows })},
	{Name: "accelerate-memory", Default: "256MiB", Help: "Memory for the bytes that accelerate has acknowledged and not yet delivered. The default is at most an eighth of the memory",
		Kind: size(1<<20, 64<<30, func(v *Values) *int { return &v.AccelerateMemory })},

	{Name: "policy", Default: "lsa", Live: true, Help: "Eviction: lsa spares pages that have saved bytes, fifo takes the oldest",
		Kind: choice(func(v *Values) *string { return &v.Policy }, "lsa", "fifo")},
	{Name: "selector", Default: "winn", Live: true, Help: "Rule that chooses anchors",
		Kind: choice(func(v *Values) *string { return &v.Selector }, "winn", "modp", "maxp", "samplebyte", "fixed")},
	{Name: "period", Default: "256", Live: true, Help: "Bytes between anchors in text and other structured payloads",
		Kind: number(1, maxPeriod, func(v *Values) *int { return &v.Period })},
	{Name: "period-opaque", Default: "1024", Live: true, Help: "Bytes between anchors in payloads that look random; 0 skips them",
		Kind: number(0, maxPeriod, func(v *Values) *int { return &v.PeriodOpaque })},
	{Name: "bypass-below", Default: "96", Live: true, Help: "Frames with fewer bytes of IP payload are not searched, stored or compressed",
		Kind: number(0, bypassAll, func(v *Values) *int { return &v.BypassBelow })},
	{Name: "bypass-ports", Live: true, Bridge: true, Help: "TCP and UDP ports whose traffic is carried as it is",
		Kind: portList(func(v *Values) *[]Range { return &v.BypassPorts })},
	{Name: "bypass-networks", Live: true, Bridge: true, Help: "Networks whose traffic is carried as it is",
		Kind: networkList(func(v *Values) *[]netip.Prefix { return &v.BypassNetworks })},
	{Name: "compress", Default: "auto", Live: true, Help: "Compression of the bytes that are no repeat: fast is S2, best is zstd, and auto the strongest that there is time for",
		Kind: choice(func(v *Values) *string { return &v.Compress }, "auto", "off", "fast", "best")},
	{Name: "references", Default: "auto", Live: true, Help: "acked codes each frame alone, from bytes the peer has confirmed; auto also joins frames and uses bytes in flight, as far as loss allows",
		Kind: choice(func(v *Values) *string { return &v.References }, "auto", "acked")},
	{Name: "flush-delay", Default: "100us", Live: true, Help: "Longest wait of a partly filled datagram",
		Kind: duration(time.Second, func(v *Values) *time.Duration { return &v.FlushDelay })},
	{Name: "wan-rate", Default: "auto", Live: true, Bridge: true, Help: "Rate to pace the WAN port to, so that the queue stays on this side, fair and short. At a hub it is the uplink, which busy peers share evenly. A tunnel finds it with auto; a bridge is then unlimited",
		Kind: rate(func(v *Values) *int { return &v.WANRate })},
	{Name: "repair", Default: "auto", Live: true, Help: "Unless wan-rate is unlimited, auto makes good the datagrams that the WAN loses, so that the hosts see no loss",
		Kind: choice(func(v *Values) *string { return &v.Repair }, "auto", "off")},
	{Name: "accelerate", Default: "off", Live: true, Help: "At both ends, and not with wan-rate=unlimited: acknowledge TCP's bytes early, so that the round trip does not limit it",
		Kind: toggle(func(v *Values) *bool { return &v.Accelerate })},
	{Name: "accelerate-bypass-ports", Live: true, Help: "TCP ports whose connections are not accelerated, though their repeats are still saved",
		Kind: portList(func(v *Values) *[]Range { return &v.AccelerateBypassPorts })},
	{Name: "discard", Default: "gop", Live: true, Bridge: true, Help: "What video loses when wan-rate is too little: gop drops whole pictures that hurt least, priority spares only I-pictures, packet treats it as any UDP",
		Kind: choice(func(v *Values) *string { return &v.Discard }, "gop", "priority", "packet")},
	{Name: "mss-clamp", Default: "off", Live: true, Help: "Lower the MSS in TCP SYNs so that a full segment fits one datagram",
		Kind: toggle(func(v *Values) *bool { return &v.MSSClamp })},
	{Name: "mac-learning", Default: "on", Live: true, Help: "Keep unicast between two stations of this LAN off the WAN",
		Kind: toggle(func(v *Values) *bool { return &v.MACLearning })},
	{Name: "dscp", Default: "0", Live: true, Help: "DSCP of the tunnel's datagrams",
		Kind: number(0, 63, func(v *Values) *int { return &v.DSCP })},
	{Name: "autotune", Default: "on", Live: true, Help: "Search less rather than drop frames, and search more finely while that earns and there is time",
		Kind: toggle(func(v *Values) *bool { return &v.Autotune })},
}
