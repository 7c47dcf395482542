package disk

import (
	"errors"
	"time"
)

const retryAfter = 5 * time.Second

// files is what is known of the disk.
type files struct {
	opening, locked bool
	found           finding
	header          header // as it was last read or written
	removes         bool   // before anything is written
	flushed         bool   // ever
	retryAt         time.Duration
}

// Open takes the disk and reads the headers. Only ErrInUse is returned: a disk that fails costs savings, and is tried again.
// It may run beside the other calls, but files are used only if it ends before the first Begin.
func (b *Backing) Open() error {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	var starts [2][]byte
	locked := false
	b.opening = true
	_, err := b.useDisk(func(d Device) error {
		if err := d.Lock(); err != nil {
			return err
		}
		locked = true
		var errs [2]error
		for i := range starts {
			start := make([]byte, firstSlot)
			n, err := d.Read(fileNames[i], start, 0)
			starts[i], errs[i] = start[:n], err
		}
		return errors.Join(errs[:]...)
	})
	b.opening, b.locked = false, locked
	b.noteDisk(err)
	if errors.Is(err, ErrInUse) {
		return err
	}
	for i := 0; i < len(starts) && b.epoch == 0; i++ {
		h, found := b.crypter.openHeader(starts[i])
		b.found = max(b.found, found)
		if h.Hand > b.header.Hand {
			b.header = h
		}
	}
	return nil
}

// mayUseDisk takes the lock, if Open could not.
func (b *Backing) mayUseDisk() bool {
	if b.config.Device == nil || b.opening || b.now < b.retryAt {
		return false
	}
	if !b.locked {
		current, err := b.useDisk(Device.Lock)
		b.locked = b.noteDisk(err)
		return b.locked && current
	}
	return true
}

// dropFiles forgets all about the files, and has the next Step remove them.
func (b *Backing) dropFiles() {
	for i := range b.sides {
		s := &b.sides[i]
		clear(s.entries)
		s.onDisk, s.suspended = 0, 0
	}
	b.found, b.header = noFiles, header{}
	b.loads, b.removes = false, b.config.Device != nil
	b.saver = saver{}
}

func (b *Backing) removeFiles() {
	if !b.removes || !b.mayUseDisk() {
		return
	}
	_, err := b.useDisk(func(d Device) error {
		if err := errors.Join(d.Remove(fileNames[sent]), d.Remove(fileNames[received])); err != nil {
			return err
		}
		return d.Sync(fileNames[sent])
	})
	b.removes = !b.noteDisk(err)
}
