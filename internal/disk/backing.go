// Package disk lets the stores outlive an epoch and a process. It saves their pages in the background (save.go),
// loads them after a start (survey.go), and wakes a page only when the peer has the same one (agree.go).
// So a file that is torn, stale or another's costs savings and nothing else.
//
// At a new epoch, pages are suspended: they keep their bytes and positions, and nothing refers to them. After a start they
// are first loaded, and indexed again. Each end then offers keyed sums of its store's pages, one for 128 at first. The
// mirror wakes those that it has too, and the store wakes them when it hears so. New traffic takes any page meanwhile.
// Since only that comparison puts a page in use, the files need no journal and no order of writes. Changed pages
// are found by reading their descriptions, so saving costs the workers nothing.
//
// One goroutine calls Step and Finish, and never holds the lock while it waits for the disk. Any may call the rest.
package disk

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

// A Config is what a Backing is made from.
type Config struct {
	Store  *cache.Store
	Mirror *cache.Mirror
	Size   int // the most that either can hold
	Kernel refrain.Kernel
	Key    [32]byte
	Device Device // nil if only the peer has one
	// SaveEvery is the pause between two passes over the pages.
	SaveEvery time.Duration
	// Tell sends a message to the peer's Hear, or loses it.
	Tell func(epoch uint64, message []byte)
}

// memory is a cache.Store or a cache.Mirror.
type memory interface {
	Describe(number int) (_ cache.Page, suspended bool)
	Copy(dst *[cache.PageSize]byte, number int, p cache.Page) bool
	Restore(number int, p cache.Page, bytes *[cache.PageSize]byte) cache.Position
	Wake(number int)
}

// A side is the memory of one direction, and its file.
type side struct {
	memory
	entries   []entry // for each page
	onDisk    int     // pages
	counted   int     // of those, so far in this pass
	suspended int     // pages on which the ends may yet agree
}

type entry struct {
	saved    cache.Page // what the file has
	savedSum uint64
	refused  bool   // by the peer, so it is of no more use while it stays suspended
	offered  uint64 // the sum of the page as this epoch found it, or zero
}

const (
	sent = iota
	received
)

var fileNames = [...]string{sent: "sent", received: "received"}

// A Backing looks after one end's store and mirror.
type Backing struct {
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
	tiered  bool
	round   int // changes with the epoch, and with a flush
	files
	saver
	survey
	agreement
	health
}

// New returns a Backing that has not touched its disk yet.
func New(config Config) (*Backing, error) {
	pages := config.Size / cache.PageSize
	region, err := mem.Map(2 * pages * mem.SizeOf[entry]())
	if err != nil {
		return nil, err
	}
	b := &Backing{
		config: config, crypter: newCrypter(config.Key), indexer: shim.NewIndexer(config.Store, config.Kernel),
		region: region, slots: make([]byte, groupPages*slotSize),
	}
	entries := mem.Slice[entry](region.Bytes)
	b.sides[sent] = side{memory: config.Store, entries: entries[:pages]}
	b.sides[received] = side{memory: config.Mirror, entries: entries[pages:]}
	return b, nil
}

// Follow tells it how the encoders sample.
func (b *Backing) Follow(options shim.Options) {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	b.options = options
}

// Rekey has the pages saved anew under another key, and removes the files that the old one opens.
func (b *Backing) Rekey(key [32]byte) {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	b.crypter = newCrypter(key)
	b.round++
	b.dropFiles()
	b.surveyed, b.agreement = b.pages, agreement{concluded: true}
}

// An Epoch is what the ends have agreed.
type Epoch struct {
	Number   uint64
	Size     int
	Restores bool // the peer takes part
	Flushed  bool
	Hub      bool // it has many peers, and so does not
	Tiered   bool // new bytes go to a larger store on the disk, so pages are saved only by Finish
}

// Begin resets the store and the mirror for a new epoch, and keeps what it can. No worker may be using them.
func (b *Backing) Begin(e Epoch) {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	store, mirror := b.config.Store, b.config.Mirror
	_, sizeBefore := store.Fill()
	first, keeps := b.epoch == 0, e.Restores && !e.Flushed
	b.epoch, b.pages = e.Number, e.Size/cache.PageSize
	b.round++
	b.flushed, b.tiered = b.flushed || e.Flushed, e.Tiered
	b.survey, b.agreement = survey{loads: b.loads}, agreement{}
	switch {
	case first && keeps && b.header.Pages == uint64(b.pages):
		store.Reset(e.Size)
		mirror.Reset(e.Size)
		store.Resume(b.header.Hand)
		b.loads = true
	case keeps && sizeBefore == b.pages*cache.PageSize:
		b.forgetRefusals()
		store.Suspend()
		mirror.Suspend()
		if first {
			b.noteUnused(e)
			b.dropFiles()
		}
	default:
		store.Reset(e.Size)
		mirror.Reset(e.Size)
		b.noteUnused(e)
		b.dropFiles()
	}
	b.sides[sent].suspended, b.sides[received].suspended = 0, 0
	if !e.Restores {
		b.pages = 0
	}
}

// Flush runs a flush of the store and the mirror, and then removes the files.
func (b *Backing) Flush(flush func()) {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	flush()
	b.flushed = true
	b.round++
	b.dropFiles()
	b.surveyed, b.agreement = b.pages, agreement{concluded: true}
}

// Step does a little of what is due, and returns when more is.
func (b *Backing) Step(now time.Duration) (busy bool, due time.Duration) {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	if b.closed {
		return false, now + time.Hour
	}
	b.now = now
	b.removeFiles()
	if b.surveyed < b.pages {
		b.surveyGroup()
		b.agree()
		return true, now
	}
	busy, due = b.save()
	return busy, min(due, b.agree())
}

// Close frees the Backing. It may leave behind a Step that waits for the disk, which then touches nothing.
func (b *Backing) Close() {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	b.closed = true
	b.pages = 0
	b.round++
	b.region.Free()
	if b.config.Device != nil {
		b.config.Device.Unlock()
	}
}

// useDisk runs job without the lock. It reports false if what the caller was doing has been overtaken meanwhile.
func (b *Backing) useDisk(job func(Device) error) (current bool, err error) {
	round := b.round
	b.waitsSince = time.Now()
	b.mutex.Unlock()
	err = job(b.config.Device)
	b.mutex.Lock()
	b.waitsSince = time.Time{}
	return b.round == round, err
}

// Stats describe a Backing. The arrays have bytes: of the store, then of the mirror.
type Stats struct {
	OnDisk, Suspended [2]int
	Restoring         bool
	Removing          bool // the files, for a flush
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
func (b *Backing) Stats() Stats {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	s := Stats{Restoring: b.pages > 0 && !b.concluded, Removing: b.removes && b.flushed, Counters: b.counters, Warning: b.warning()}
	for i := range b.sides {
		s.OnDisk[i] = b.sides[i].onDisk * cache.PageSize
		s.Suspended[i] = b.sides[i].suspended * cache.PageSize
	}
	return s
}
