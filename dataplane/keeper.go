package dataplane

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"refrain"
	"refrain/internal/disk"
	"refrain/internal/protocol"
	"refrain/workers"
)

const (
	saveEvery = 5 * time.Second
	// A slow disk holds up a start and a stop for no longer than this.
	openWithin, saveWithin = time.Second, 10 * time.Second
)

// A storeKeeper is a keeper, its thread, and the rings between that and the first worker.
type storeKeeper struct {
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

// diskOf returns nil if store-dir is not set.
func diskOf(config *Config) disk.Device {
	switch {
	case config.Settings.StoreDir == "":
		return nil
	case config.Probe.Disk != nil:
		return config.Probe.Disk
	}
	return &disk.Folder{Path: config.Settings.StoreDir}
}

func (p *peer) startKeeper(files disk.Device) (err error) {
	config := p.config
	k := &storeKeeper{toPeer: newMailbox(), fromPeer: newMailbox()}
	if k.loop, err = workers.NewLoop(workers.Options{Origin: time.Now(), Yields: true}); err != nil {
		return err
	}
	k.Backing, err = disk.New(disk.Config{
		Store: p.store, Mirror: p.mirror, Size: config.Settings.StoreSize, Kernel: refrain.Kernel(config.Settings.CPUKernel),
		Key: config.Key, Device: files, SaveEvery: cmp.Or(config.Probe.SaveEvery, saveEvery),
		Tell: func(epoch uint64, message []byte) {
			k.toPeer.post(epoch, message)
			p.carriers[0].loop.Wake()
		},
	})
	if err != nil {
		k.loop.Close()
		return err
	}
	p.keeper = k
	k.Follow(p.sampling)
	if files != nil && errors.Is(within(openWithin, k.Open), disk.ErrInUse) {
		return fmt.Errorf("another refrain uses store-dir %q: stop that one, or give each end a folder of its own", config.Settings.StoreDir)
	}
	if config.Stepped {
		return nil
	}
	return k.loop.Start(k.step)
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

func (k *storeKeeper) step(now time.Duration) (busy bool, due time.Duration) {
	for epoch, message := k.fromPeer.take(); message != nil; epoch, message = k.fromPeer.take() {
		k.Hear(now, epoch, message)
		busy = true
	}
	worked, due := k.Step(now)
	return busy || worked, due
}

// keeperHasMail is for Step, in which no worker can wake the keeper's thread.
func (e *End) keeperHasMail() bool {
	p, ok := e.link.transport.(*peer)
	return ok && p.keeper != nil && e.config.Stepped && p.keeper.fromPeer.Backlog() > 0
}

// stopKeeper comes after the workers have stopped, and before their loops are closed.
func (p *peer) stopKeeper() {
	k := p.keeper
	if k == nil {
		return
	}
	p.keeper = nil
	_ = within(saveWithin, func() error { // what is left unsaved costs only savings
		k.loop.Stop()
		k.loop.Close()
		k.Finish()
		return nil
	})
	k.Close()
}
