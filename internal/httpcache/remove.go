package httpcache

import (
	"cmp"
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"
)

// removal is the state of the files that are to go.
type removal struct {
	unsynced    [256]bool // the folders from which some have
	removeError error     // since the last sync
	syncs       int       // that have been asked for and not begun
	syncing     bool
}

// removed is told by the index of each entry that leaves it.
func (c *Cache) removed(e *entry) {
	c.publish(e.name)
	c.changes++
	l := c.laneOf(e.name)
	l.doomed = append(l.doomed, e.ref)
	if len(l.doomed) == 1 {
		c.submit(e.name, func([]byte) func() { return func() { c.removeFiles(l) } })
	}
}

// removeFiles takes the doomed files of a lane a few at a time, so that a purge does not look like a stall.
func (c *Cache) removeFiles(l *lane) {
	const few = 32
	batch := slices.Clone(l.doomed[:min(len(l.doomed), few)])
	c.submit(batch[0].name, func([]byte) func() {
		var failure error
		for _, r := range batch {
			if err := os.Remove(r.path(c.dir)); !errors.Is(err, fs.ErrNotExist) {
				failure = cmp.Or(failure, err)
			}
		}
		return func() {
			for _, r := range batch {
				c.unsynced[r.name[0]] = true
			}
			c.removeError = cmp.Or(failure, c.removeError)
			l.doomed = l.doomed[len(batch):]
			l.unlinked += uint64(len(batch))
			if len(l.doomed) > 0 {
				c.removeFiles(l)
			}
		}
	})
}

func (c *Cache) removing() bool {
	for i := range c.lanes {
		if len(c.lanes[i].doomed) > 0 {
			return true
		}
	}
	return false
}

// await waits, without the lock, until a condition holds under it.
func (c *Cache) await(holds func() bool) (err error) {
	for done := false; !done && err == nil; {
		c.locked(func() {
			done = holds()
			err = c.trouble()
		})
		if !done {
			time.Sleep(5 * time.Millisecond)
		}
	}
	return err
}

// sync returns once the objects that have been removed would stay so after a power cut.
func (c *Cache) sync() error {
	c.syncMutex.Lock()
	defer c.syncMutex.Unlock()
	var targets [diskLanes]uint64
	c.locked(func() {
		for i := range c.lanes {
			targets[i] = c.lanes[i].unlinked + uint64(len(c.lanes[i].doomed))
		}
	})
	for i, target := range targets {
		if err := c.await(func() bool { return c.lanes[i].unlinked >= target }); err != nil {
			return err
		}
	}
	var folders [256]bool
	var err error
	c.locked(func() {
		folders, c.unsynced = c.unsynced, folders
		err, c.removeError = c.removeError, nil
	})
	for i, unsynced := range folders {
		if unsynced {
			err = cmp.Or(err, syncFolder(filepath.Join(c.dir, hex.EncodeToString([]byte{byte(i)}))))
		}
	}
	return err
}

func syncFolder(path string) error {
	folder, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer folder.Close()
	return folder.Sync()
}

// syncSoon is for obsolete objects. Those that are only evicted may as well come back.
func (c *Cache) syncSoon() {
	c.syncs++
	if c.syncing || c.options.Stepped {
		return
	}
	c.syncing = true
	go func() {
		c.lock()
		defer c.unlock()
		for c.syncs > 0 {
			c.syncs = 0
			c.unlock()
			err := c.sync()
			c.lock()
			if err != nil {
				c.diskError, c.diskErrorAt = err, c.now
			}
		}
		c.syncing = false
	}()
}
