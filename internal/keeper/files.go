package keeper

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
func (k *Keeper) Open() error {
	k.mutex.Lock()
	defer k.mutex.Unlock()
	var starts [2][]byte
	locked := false
	k.opening = true
	_, err := k.useDisk(func(d Disk) error {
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
	k.opening, k.locked = false, locked
	k.noteDisk(err)
	if errors.Is(err, ErrInUse) {
		return err
	}
	for i := 0; i < len(starts) && k.epoch == 0; i++ {
		h, found := k.crypter.openHeader(starts[i])
		k.found = max(k.found, found)
		if h.Hand > k.header.Hand {
			k.header = h
		}
	}
	return nil
}

// mayUseDisk takes the lock, if Open could not.
func (k *Keeper) mayUseDisk() bool {
	if k.config.Disk == nil || k.opening || k.now < k.retryAt {
		return false
	}
	if !k.locked {
		current, err := k.useDisk(Disk.Lock)
		k.locked = k.noteDisk(err)
		return k.locked && current
	}
	return true
}

// dropFiles forgets all about the files, and has the next Step remove them.
func (k *Keeper) dropFiles() {
	for i := range k.sides {
		s := &k.sides[i]
		clear(s.entries)
		s.onDisk, s.dormant = 0, 0
	}
	k.found, k.header = noFiles, header{}
	k.loads, k.removes = false, k.config.Disk != nil
	k.saver = saver{}
}

func (k *Keeper) removeFiles() {
	if !k.removes || !k.mayUseDisk() {
		return
	}
	_, err := k.useDisk(func(d Disk) error { return errors.Join(d.Remove(fileNames[sent]), d.Remove(fileNames[received])) })
	k.removes = !k.noteDisk(err)
}
