package peer

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"refrain"
	"refrain/internal/disk"
	"refrain/internal/protocol"
	"refrain/internal/settings"
	"refrain/workers"
)

const (
	saveEvery = 5 * time.Second
	// A slow disk holds up a start and a stop for no longer than this.
	openWithin, saveWithin = time.Second, 10 * time.Second
)

// A storeDisk is the stores' backing, its thread, and the rings between that and the first worker.
type storeDisk struct {
	*disk.Backing
	loop             *workers.Loop
	toPeer, fromPeer mailbox
}

// A mailbox puts each message's epoch before it, since it may outlast that.
type mailbox struct {
	*workers.Ring
	taken [1][]byte
}

func newMailbox() mailbox { return mailbox{Ring: workers.NewRing(128<<10, 8+protocol.MaxDatagram)} }

// post loses the message if there is no room.
func (m *mailbox) post(epoch uint64, message []byte) {
	if buffer := m.Buffer(); buffer != nil {
		binary.NativeEndian.PutUint64(buffer, epoch)
		m.Send(8 + copy(buffer[8:], message))
		m.Flush()
	}
}

// take returns epoch zero if there is nothing.
func (m *mailbox) take() (epoch uint64, message []byte) {
	if m.Receive(m.taken[:]) == 0 {
		return 0, nil
	}
	return binary.NativeEndian.Uint64(m.taken[0]), m.taken[0][8:]
}

// deviceOf returns nil if store-dir is not set.
func deviceOf(config *Config) disk.Device {
	switch {
	case config.Settings.StoreDir == "":
		return nil
	case config.Probe.Disk != nil:
		return config.Probe.Disk
	}
	return &disk.Folder{Path: config.Settings.StoreDir}
}

func (p *Peer) startDisk(device disk.Device) (err error) {
	config := &p.config
	d := &storeDisk{toPeer: newMailbox(), fromPeer: newMailbox()}
	if d.loop, err = workers.NewLoop(workers.Options{Origin: time.Now(), Yields: true}); err != nil {
		return err
	}
	d.Backing, err = disk.New(disk.Config{
		Store: p.store, Mirror: p.mirror, Size: config.Settings.StoreSize, Kernel: refrain.Kernel(config.Settings.CPUKernel),
		Key: config.Credentials.Secret(), Device: device, SaveEvery: cmp.Or(config.Probe.SaveEvery, saveEvery),
		Tell: func(epoch uint64, message []byte) {
			d.toPeer.post(epoch, message)
			p.links[0].loop.Wake()
		},
	})
	if err != nil {
		d.loop.Close()
		return err
	}
	p.disk = d
	d.Follow(p.sampling)
	if device != nil {
		if err := within(openWithin, d.Open); errors.Is(err, disk.ErrInUse) {
			return explainInUse(err, config.Settings)
		}
	}
	if config.Stepped {
		return nil
	}
	return d.loop.Start(d.step)
}

func explainInUse(err error, s *settings.Values) error {
	if errors.Is(err, disk.ErrInUse) {
		return fmt.Errorf("another refrain uses store-dir %q: stop that one, or give each end a folder of its own", s.StoreDir)
	}
	return err
}

var errTooSlow = errors.New("the disk is too slow")

// within leaves the job running if it takes longer.
func within(limit time.Duration, job func() error) error {
	done := make(chan error, 1)
	go func() { done <- job() }()
	select {
	case err := <-done:
		return err
	case <-time.After(limit):
		return errTooSlow
	}
}

func (d *storeDisk) step(now time.Duration) (busy bool, due time.Duration) {
	for epoch, message := d.fromPeer.take(); message != nil; epoch, message = d.fromPeer.take() {
		d.Hear(now, epoch, message)
		busy = true
	}
	worked, due := d.Step(now)
	return busy || worked, due
}

// Step does the disk's work for a Peer that is Stepped. It comes before the workers' steps.
func (p *Peer) Step(now time.Duration) (busy bool, due time.Duration) {
	if p.disk == nil || !p.config.Stepped {
		return false, never
	}
	return p.disk.step(now)
}

// HasMail reports whether those have left more for Step, since they cannot wake it.
func (p *Peer) HasMail() bool {
	return p.disk != nil && p.config.Stepped && p.disk.fromPeer.Backlog() > 0
}

func (p *Peer) stopDisk() {
	d := p.disk
	if d == nil {
		return
	}
	p.disk = nil
	_ = within(saveWithin, func() error { // what is left unsaved costs only savings
		d.loop.Stop()
		d.loop.Close()
		d.Finish()
		return nil
	})
	d.Close()
}
