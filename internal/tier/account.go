package tier

import (
	"crypto/hmac"
	"crypto/sha256"
	"hash"
	"sync/atomic"
	"time"

	"refrain/cache"
	"refrain/internal/disk"
)

// An Account is one peer's part of a Tier.
type Account struct {
	tier   *Tier
	store  *cache.Store
	mirror *cache.Mirror
	used   atomic.Int64

	// Only the tier's thread uses the rest.
	owner  *owner
	sealer *disk.Sealer
	mac    hash.Hash
	round  uint64 // zero while it is not in use
	rounds uint64
	serial uint64 // of its last question
	terms  Terms
	scale  scale
	talk
}

// talk is what an account has under way in one round.
type talk struct {
	roundTrip time.Duration
	hand      uint64
	// allowance is how many bytes may be recalled on trust. It keeps hits that lead nowhere from flushing the store in memory.
	allowance int
	hits      [32][2]id // the latest on no recall, each with the segment after it

	lastOn    map[trackKey]name
	saving    map[name]bool
	questions []*question
	recalls   map[id]*recall
	placed    []*recall // in that order
	answering map[uint64]bool
	reads     []func(buffer []byte)
}

type trackKey struct {
	link  *Link
	track int
}

// Terms are what the ends have agreed.
type Terms struct {
	Tiered   bool // the peer has a Tier too
	Size     int  // of the stores
	BothWays bool
}

// A Round is what a Link needs to know. It lasts until the next epoch, flush or key.
type Round struct {
	number uint64
	scale  scale
	salt   uint64
}

// Open returns the account of a peer with the given key and stores. It needs a Begin.
func (t *Tier) Open(key [32]byte, store *cache.Store, mirror *cache.Mirror) *Account {
	a := &Account{tier: t, store: store, mirror: mirror}
	t.loop.Do(func() { a.attach(key) })
	return a
}

func (a *Account) attach(key [32]byte) {
	t := a.tier
	a.sealer = disk.NewSealer(key, "refrain segments 1")
	a.mac = hmac.New(sha256.New, disk.Derive(key, nil, "refrain segment names 1"))
	a.owner = t.ownerOf(ownerID(be.Uint64(disk.Derive(key, nil, "refrain segment files 1"))))
	a.owner.account = a
	a.used.Store(int64(a.owner.bytes))
	t.loads = append(t.loads, a.owner.volumes...)
}

func (a *Account) detach() {
	a.begin(Terms{})
	a.tier.closeVolume(a.owner)
	a.tier.writeCredits(a.owner)
	a.owner.account = nil
	a.tier.forgetIfEmpty(a.owner)
}

// Begin starts a round, and drops all that was under way. The links must be in none.
func (a *Account) Begin(terms Terms) (r Round) {
	a.tier.loop.Do(func() { r = a.begin(terms) })
	return r
}

func (a *Account) begin(terms Terms) Round {
	a.terms, a.talk = terms, talk{}
	a.round = 0
	if !terms.Tiered {
		return Round{}
	}
	a.rounds++
	a.round, a.scale = a.rounds, scaleFor(terms.Size)
	a.talk = talk{
		allowance: a.mostAllowance(),
		lastOn:    map[trackKey]name{}, saving: map[name]bool{}, recalls: map[id]*recall{}, answering: map[uint64]bool{},
	}
	return Round{a.round, a.scale, uint64(a.owner.id)}
}

// Flush removes the peer's files. A Begin must follow.
func (a *Account) Flush() { a.tier.loop.Do(a.flush) }

func (a *Account) flush() {
	a.begin(Terms{})
	a.tier.removeAll(a.owner)
}

// Rekey removes the files that the old key opens. A Begin must follow.
func (a *Account) Rekey(key [32]byte) {
	a.tier.loop.Do(func() {
		a.flush()
		a.detach()
		a.attach(key)
	})
}

// Close comes before that of the stores. The files stay, and are the first to be evicted.
func (a *Account) Close() { a.tier.loop.Do(a.detach) }

// Used returns the bytes that the peer has on the disk.
func (a *Account) Used() int { return int(a.used.Load()) }

// follow takes what every event has.
func (a *Account) follow(e *event) {
	a.roundTrip, a.hand = e.roundTrip, max(a.hand, e.hand)
	a.tier.noteSkipped(e.skipped)
	a.allowance = min(a.allowance+e.earned, a.mostAllowance())
}

func (a *Account) nameOf(data []byte) name {
	a.mac.Reset()
	a.mac.Write(data)
	return name(a.mac.Sum(nil))
}

func (a *Account) named(n name) *segment { return a.tier.named(a.owner, n) }

// named returns nil unless the disk has that segment for that owner.
func (t *Tier) named(o *owner, n name) *segment {
	for _, i := range t.index.findTagged(n.key(), isName) {
		if s := t.index.segment(i); s != nil && s.name == n && s.flags&isLost == 0 && t.volumes[s.volume].owner == o {
			return s
		}
	}
	return nil
}
