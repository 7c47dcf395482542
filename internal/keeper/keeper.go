// Package keeper lets the stores outlive an epoch and a process. It saves their pages in the background (save.go),
// loads them after a start (survey.go), and wakes a page only when the peer has the same one (agree.go).
// So a file that is torn, stale or another's costs savings and nothing else.
//
// One goroutine calls Step and Finish, and never holds the lock while it waits for the disk. Any may call the rest.
package keeper

import (
	"sync"
	"time"

	"refrain"
	"refrain/cache"
	"refrain/internal/mem"
	"refrain/shim"
)

// groupPages is how many pages are read or written in one step, and offered in one message.
const groupPages = 128

// A Config is what a Keeper is made from.
type Config struct {
	Store  *cache.Store
	Mirror *cache.Mirror
	Size   int // the most that either can hold
	Kernel refrain.Kernel
	Key    [32]byte
	Disk   Disk // nil if only the peer has one
	// SaveEvery is the pause between two passes over the pages.
	SaveEvery time.Duration
	// Tell sends a message to the peer's Hear, or loses it.
	Tell func(epoch uint64, message []byte)
}

// memory is a cache.Store or a cache.Mirror.
type memory interface {
	Describe(number int) (_ cache.Page, dormant bool)
	Copy(dst *[cache.PageSize]byte, number int, p cache.Page) bool
	Restore(number int, p cache.Page, bytes *[cache.PageSize]byte) cache.Position
	Wake(number int)
}

// A side is the memory of one direction, and its file.
type side struct {
	memory
	entries []entry // for each page
	onDisk  int     // pages
	counted int     // of those, so far in this pass
	dormant int     // pages on which the ends may yet agree
}

type entry struct {
	saved    cache.Page // what the file has
	savedSum uint64
	refused  bool   // by the peer, so it is of no more use while it stays dormant
	offered  uint64 // the sum of the page as this epoch found it, or zero
}

const (
	sent = iota
	received
)

var fileNames = [...]string{sent: "sent", received: "received"}

// A Keeper looks after one end's store and mirror.
type Keeper struct {
	config  Config
	crypter *crypter
	indexer *shim.Indexer
	region  *mem.Region
	page    [cache.PageSize]byte
	slots   []byte // of one group

	mutex   sync.Mutex
	now     time.Duration
	closed  bool
	options shim.Options
	sides   [2]side
	epoch   uint64
	pages   int // in use; zero unless the peer can restore too
	round   int // changes with the epoch, and with a flush
	files
	saver
	survey
	agreement
	health
}

// New returns a keeper that has not touched its disk yet.
func New(config Config) (*Keeper, error) {
	pages := config.Size / cache.PageSize
	region, err := mem.Map(2 * pages * mem.SizeOf[entry]())
	if err != nil {
		return nil, err
	}
	region.Populate()
	k := &Keeper{
		config: config, crypter: newCrypter(config.Key), indexer: shim.NewIndexer(config.Store, config.Kernel),
		region: region, slots: make([]byte, groupPages*slotSize),
	}
	entries := mem.Slice[entry](region.Bytes)
	k.sides[sent] = side{memory: config.Store, entries: entries[:pages]}
	k.sides[received] = side{memory: config.Mirror, entries: entries[pages:]}
	return k, nil
}

// Follow tells it how the encoders sample.
func (k *Keeper) Follow(options shim.Options) {
	k.mutex.Lock()
	defer k.mutex.Unlock()
	k.options = options
}

// An Epoch is what the ends have agreed.
type Epoch struct {
	Number   uint64
	Size     int
	Restores bool // the peer takes part
	Flushed  bool
}

// Begin resets the store and the mirror for a new epoch, and keeps what it can. No worker may be using them.
func (k *Keeper) Begin(e Epoch) {
	k.mutex.Lock()
	defer k.mutex.Unlock()
	store, mirror := k.config.Store, k.config.Mirror
	_, sizeBefore := store.Fill()
	first, keeps := k.epoch == 0, e.Restores && !e.Flushed
	k.epoch, k.pages = e.Number, e.Size/cache.PageSize
	k.round++
	k.flushed = k.flushed || e.Flushed
	k.survey, k.agreement = survey{loads: k.loads}, agreement{}
	switch {
	case first && keeps && k.header.Pages == uint64(k.pages):
		store.Reset(e.Size)
		mirror.Reset(e.Size)
		store.Resume(k.header.Hand)
		k.loads = true
	case keeps && sizeBefore == k.pages*cache.PageSize:
		k.forgetRefusals()
		store.Suspend()
		mirror.Suspend()
		if first {
			k.noteUnused(e)
			k.dropFiles()
		}
	default:
		store.Reset(e.Size)
		mirror.Reset(e.Size)
		k.noteUnused(e)
		k.dropFiles()
	}
	k.sides[sent].dormant, k.sides[received].dormant = 0, 0
	if !e.Restores {
		k.pages = 0
	}
}

// Flush runs a flush of the store and the mirror, and then removes the files.
func (k *Keeper) Flush(flush func()) {
	k.mutex.Lock()
	defer k.mutex.Unlock()
	flush()
	k.flushed = true
	k.round++
	k.dropFiles()
	k.surveyed, k.agreement = k.pages, agreement{concluded: true}
}

// Step does a little of what is due, and returns when more is.
func (k *Keeper) Step(now time.Duration) (busy bool, due time.Duration) {
	k.mutex.Lock()
	defer k.mutex.Unlock()
	if k.closed {
		return false, now + time.Hour
	}
	k.now = now
	k.removeFiles()
	if k.surveyed < k.pages {
		k.surveyGroup()
		k.agree()
		return true, now
	}
	busy, due = k.save()
	return busy, min(due, k.agree())
}

// Close frees the keeper. It may leave behind a Step that waits for the disk, which then touches nothing.
func (k *Keeper) Close() {
	k.mutex.Lock()
	defer k.mutex.Unlock()
	k.closed = true
	k.pages = 0
	k.round++
	k.region.Free()
	if k.config.Disk != nil {
		k.config.Disk.Unlock()
	}
}

// useDisk runs job without the lock. It reports false if what the caller was doing has been overtaken meanwhile.
func (k *Keeper) useDisk(job func(Disk) error) (current bool, err error) {
	round := k.round
	k.waitsSince = time.Now()
	k.mutex.Unlock()
	err = job(k.config.Disk)
	k.mutex.Lock()
	k.waitsSince = time.Time{}
	return k.round == round, err
}

// Stats describe a keeper. The arrays have bytes: of the store, then of the mirror.
type Stats struct {
	OnDisk, Dormant [2]int
	Restoring       bool
	Removing        bool // the files, for a flush
	Counters
	Warning string
}

// Counters are totals since the start.
type Counters struct {
	WrittenBytes  uint64
	RestoredBytes uint64 // of pages on which the ends have agreed
	DamagedPages  uint64
	DiskErrors    uint64
}

// Stats does not wait for the disk.
func (k *Keeper) Stats() Stats {
	k.mutex.Lock()
	defer k.mutex.Unlock()
	s := Stats{Restoring: k.pages > 0 && !k.concluded, Removing: k.removes && k.flushed, Counters: k.counters, Warning: k.warning()}
	for i := range k.sides {
		s.OnDisk[i] = k.sides[i].onDisk * cache.PageSize
		s.Dormant[i] = k.sides[i].dormant * cache.PageSize
	}
	return s
}
