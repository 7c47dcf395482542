package disk

import (
	"cmp"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"refrain/internal/flock"
)

// A Device has files. It may lose, tear and reorder writes.
type Device interface {
	// Lock comes first, and fails with ErrInUse if another process has the files. Unlock may run beside any call.
	Lock() error
	Unlock()
	// Read returns fewer bytes at the end of a file, and none if there is no such file.
	Read(file string, into []byte, offset int64) (int, error)
	Write(file string, bytes []byte, offset int64) error
	Remove(file string) error
	// Sync makes sure of a file's bytes and name, or that it is gone.
	Sync(file string) error
	List() (sizes map[string]int64, _ error)
}

// ErrInUse says that another process has the folder.
var ErrInUse = errors.New("it is in use")

// A Folder is a real Device.
type Folder struct {
	Path string

	mutex  sync.Mutex
	locked *os.File
	done   bool
}

// Lock makes the folder if need be. It locks the folder itself, which works on a read-only disk too.
func (f *Folder) Lock() error {
	if err := os.MkdirAll(f.Path, 0o700); err != nil {
		return err
	}
	folder, err := os.Open(f.Path)
	if err != nil {
		return err
	}
	if err = flock.Take(folder); errors.Is(err, syscall.EAGAIN) {
		err = ErrInUse
	}
	f.mutex.Lock()
	defer f.mutex.Unlock()
	if err != nil || f.done {
		_ = folder.Close() // it was only read
		return cmp.Or(err, fs.ErrClosed)
	}
	f.locked = folder
	return nil
}

// Unlock is for good.
func (f *Folder) Unlock() {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	f.done = true
	_ = f.locked.Close() // nothing was written through it
}

// with opens a file for one job only, so that a file or a disk that is replaced is picked up.
func (f *Folder) with(name string, flags int, job func(*os.File) error) error {
	file, err := os.OpenFile(filepath.Join(f.Path, name), flags, 0o600)
	if err != nil {
		return err
	}
	err = job(file)
	return errors.Join(err, file.Close())
}

func unlessMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func (f *Folder) Read(name string, into []byte, offset int64) (n int, _ error) {
	err := f.with(name, os.O_RDONLY, func(file *os.File) (err error) {
		n, err = file.ReadAt(into, offset)
		return err
	})
	return n, unlessMissing(err)
}

func (f *Folder) Write(name string, bytes []byte, offset int64) error {
	return f.with(name, os.O_WRONLY|os.O_CREATE, func(file *os.File) error {
		_, err := file.WriteAt(bytes, offset)
		return err
	})
}

// Sync does the folder too.
func (f *Folder) Sync(name string) error {
	return errors.Join(unlessMissing(f.with(name, os.O_WRONLY, (*os.File).Sync)), unlessMissing(f.with(".", os.O_RDONLY, (*os.File).Sync)))
}

// List returns the size of each file.
func (f *Folder) List() (map[string]int64, error) {
	entries, err := os.ReadDir(f.Path)
	sizes := map[string]int64{}
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && info.Mode().IsRegular() {
			sizes[entry.Name()] = info.Size()
		}
	}
	return sizes, err
}

// Remove asks first, since a read-only disk refuses to remove even what is not there.
func (f *Folder) Remove(name string) error {
	path := filepath.Join(f.Path, name)
	if _, err := os.Lstat(path); err != nil {
		return unlessMissing(err)
	}
	return os.Remove(path)
}
