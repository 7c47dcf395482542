package dataplane

import (
	"encoding/binary"
	"fmt"
	"io"
	"net/netip"

	"refrain/internal/labels"
	"refrain/internal/mem"
	"refrain/internal/settings"
	"refrain/internal/tcp"
	"refrain/internal/tunnel"
	"refrain/workers"
)

const (
	// labelWorker has all labelled connections, so that they share one cache without a lock.
	labelWorker = 0
	// A frame from the LAN may become several: cut at a label's ends and to the longest labelled segment.
	labelFanOut = 8
	// labelFrames wait for each port at most.
	labelFrames = 2 * labelFanOut * batchSize
)

// A labelStage is the sender and the router of labelled content.
type labelStage struct {
	*labels.Node
	settings *Settings
	memory   *mem.Region // or nil

	toLAN, toLink *workers.Ring
	forLAN, own   input // read them
}

// openLabels returns nil if the node has no part in labelled content.
func openLabels(config *Config) (_ *labelStage, err error) {
	settings, maxFrame := &config.Settings, config.LAN.MaxFrame
	if len(settings.LabelPorts) == 0 && settings.LabelCacheSize == 0 {
		return nil, nil
	}
	s := &labelStage{settings: settings}
	s.toLAN = workers.NewRing(labelFrames*maxFrame, maxFrame)
	s.toLink = workers.NewRing(labelFrames*maxFrame, maxFrame)
	s.forLAN = input{Receiver: s.toLAN}
	s.own = input{Receiver: s.toLink, relayed: true}
	c := labels.Config{
		Flows: settings.LabelFlows, MaxFrame: maxFrame,
		LAN: s.toLAN, Link: s.toLink, Reserve: tunnel.MaxFrames + batchSize,
	}
	var random [len(c.Secret) + 2]byte
	if _, err := io.ReadFull(config.Random, random[:]); err != nil {
		return nil, err
	}
	c.ID = binary.BigEndian.Uint16(random[copy(c.Secret[:], random[:]):])
	if len(settings.LabelPorts) > 0 {
		c.Ports = portSet(settings.LabelPorts)
	}
	if settings.LabelCacheSize > 0 {
		if s.memory, err = mem.Map(settings.LabelCacheSize); err != nil {
			return nil, fmt.Errorf("%w: lower label-cache-size", err)
		}
		c.Memory = s.memory.Bytes
	}
	s.Node = labels.New(c)
	return s, nil
}

func (s *labelStage) close() {
	if s.memory != nil {
		s.memory.Free()
	}
}

func (s *labelStage) run(step *step) {
	step.wakeBy(s.Step(step.now))
	s.toLink.Flush()
	step.note(s.toLAN.Flush(), false)
}

// LabelStats describe a node's part in labelled content.
type LabelStats struct {
	Sender, Router, Stateless bool
	Connections               int
	Unwatched                 uint64 // connections that passed unseen, for want of room
	Evicted                   uint64 // dead handshakes and idle connections that have given way to new ones

	Labels, LabelledBytes, WithheldBytes uint64 // of the sender
	StoredBytes, ServedBytes, Conflicts  uint64 // of the router
	ResentBytes                          uint64 // by the router, to a client that had lost them
	Used, Size                           int64
}

func (s *labelStage) report(stats *Stats) {
	c, routes := s.Counters(), s.memory != nil
	stats.Drops[LANFull] += c.LANFull
	stats.Drops[QueueFull] += c.LinkFull
	*stats.Labels = LabelStats{
		Sender: len(s.settings.LabelPorts) > 0, Router: routes, Stateless: routes && s.settings.LabelFlows == 0,
		Connections: c.Connections, Unwatched: c.Unwatched, Evicted: c.Evicted,
		Labels: c.Labels, LabelledBytes: c.LabelledBytes, WithheldBytes: c.WithheldBytes,
		StoredBytes: c.StoredBytes, ServedBytes: c.ServedBytes, Conflicts: c.Conflicts, ResentBytes: c.ResentBytes,
		Used: c.UsedBytes, Size: int64(s.settings.LabelCacheSize),
	}
}

// A LabelledFlow is a connection that has had labelled bytes.
type LabelledFlow struct {
	Client, Server netip.AddrPort
	// Spared are those of the labelled bytes that have not crossed the link.
	Labelled, Spared uint64
}

// LabelledFlows returns those that the node remembers.
func (e *End) LabelledFlows() (flows []LabelledFlow) {
	e.control.Lock()
	defer e.control.Unlock()
	if e.labels == nil {
		return nil
	}
	found := make([]labels.Flow, 0, e.labels.MaxFlows())
	e.workers[labelWorker].loop.Do(func() { found = e.labels.AppendFlows(found) })
	for _, f := range found {
		flows = append(flows, LabelledFlow(f))
	}
	return flows
}

// A Mark is a server's word on what it writes to a connection next.
type Mark struct {
	Client, Server netip.AddrPort
	Written        int64  // all the bytes before
	Name           string // or empty, for bytes without a label
	Offset         int64
	Length         int64 // or zero, for all until the next mark
}

// Mark ends a connection's label, and starts the one named. It reports false if the bytes will cross without one.
func (e *End) Mark(m Mark) (labelled bool, err error) {
	e.control.Lock()
	defer e.control.Unlock()
	if e.labels == nil {
		return false, labels.ErrNoSender
	}
	e.workers[labelWorker].loop.Do(func() { labelled, err = e.labels.Mark(labels.Mark(m)) })
	return labelled, err
}

func portSet(ranges []settings.Range) *tcp.Ports {
	ports := new(tcp.Ports)
	for _, r := range ranges {
		ports.AddRange(r.First, r.Last)
	}
	return ports
}
