// Package tun is the LAN port of a routed tunnel: a TUN device, and all that wg-quick sets up around one.
//
//	queue.go      a worker's queue of the device, which looks like one of Ethernet frames without addresses
//	split.go      cuts the kernel's long TCP packets into the segments of a train
//	join.go       makes one such packet of a train's segments again
//	device.go     the device, and what its file says of it
//	routes.go     its addresses and routes
//	rules.go      the policy rules of a default route, and firewall_linux.go its filter
//	commands.go   hooks and resolvconf, and what is left to undo after a crash
//
// The device ends with the process, however that ends, and takes its addresses and routes along.
// A Device belongs to one goroutine, and each of its queues to a worker.
package tun
