package httpcache

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"refrain/internal/flock"
)

// Objects have a folder of their own, so that nothing else in the user's is ever removed.
const objectsFolder = "objects"

// prepareDir makes the folder, and locks it against other processes for as long as the file is open.
func prepareDir(dir string) (*os.File, error) {
	objects := filepath.Join(dir, objectsFolder)
	err := os.MkdirAll(objects, 0o700)
	if err == nil {
		err = os.Chmod(objects, 0o700)
	}
	var lock *os.File
	if err == nil {
		lock, err = os.OpenFile(filepath.Join(objects, "lock"), os.O_RDWR|os.O_CREATE, 0o600)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot use cache-dir (%w): name a folder that this user can write to", err)
	}
	if err := flock.Take(lock); err != nil {
		_ = lock.Close() // it is empty
		return nil, sharedError{fmt.Errorf("cannot have cache-dir %q alone (%w): stop the other refrain that uses it, or name another folder", dir, err)}
	}
	return lock, nil
}

// A sharedError says that another process has the folder. That is a mistake in the settings, and no fault of the disk.
type sharedError struct{ error }

// start takes the folder, for as long as it takes, and then loads it. Traffic passes meanwhile. It sends the first try's result.
func (c *Cache) start(first chan<- error) {
	const retryEvery = 2 * time.Second
	for tried := false; !c.closing.Load(); tried = true {
		lock, err := prepareDir(c.options.Dir)
		c.locked(func() { c.lockOf, c.unusable = lock, err })
		if !tried {
			first <- err
		}
		if err == nil {
			c.load()
		}
		if err == nil || c.options.Stepped {
			return
		}
		select {
		case <-c.stopped:
		case <-time.After(retryEvery):
		}
	}
}

// load lists the objects that are there, by the time of their last use, and removes those that are torn.
func (c *Cache) load() {
	type found struct {
		*entry
		used time.Time
	}
	var all []found
	var torn, newer uint64
	_ = filepath.WalkDir(c.dir, func(path string, d fs.DirEntry, err error) error {
		if c.closing.Load() {
			return fs.SkipAll
		}
		if err != nil || !d.Type().IsRegular() {
			return nil //nolint:nilerr // what cannot be read is only a miss
		}
		r, ours := parseRef(d.Name())
		if !ours || r.path(c.dir) != path {
			return nil
		}
		f, o, err := openFile(c.dir, r, os.O_RDONLY)
		switch {
		case errors.Is(err, errNewer):
			newer++
		case err != nil || len(all) == 2*maxObjects:
			torn++
			_ = os.Remove(path) // it is tried again at the next start
		default:
			f.close()
			if info, err := d.Info(); err == nil {
				all = append(all, found{newEntry(o, r.nonce), info.ModTime()})
			}
		}
		return nil
	})
	slices.SortFunc(all, func(a, b found) int { return a.used.Compare(b.used) })
	for batch := range slices.Chunk(all, 1000) {
		c.lock()
		for _, f := range batch {
			c.add(f.entry)
		}
		c.unlock()
	}
	free := freeBytes(c.dir)
	c.lock()
	defer c.unlock()
	c.loaded, c.newerFiles = true, newer
	c.stats.DiskErrors += torn
	for _, url := range c.obsolete {
		c.remove(url, forever)
	}
	c.obsolete = nil
	if !c.removing() {
		c.fitTo(free)
	}
}
