package tier

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"syscall"
	"time"

	"refrain/internal/disk"
	"refrain/internal/human"
)

const (
	stuckAfter = 3 * time.Second
	// noticeFor is how long the status tells of a loss.
	noticeFor = time.Minute
	// fullFor is how long it keeps to the room that a full disk has had.
	fullFor = time.Minute
)

// health is what there is to tell the operator. It comes to one sentence at a time.
type health struct {
	counters              Counters
	readError, writeError error
	retryAt, fullUntil    time.Duration
	fullAt                int // bytes that the disk had when it was last full
	filled, failed        recent
	damaged, skipped      recent
}

// recent counts what has happened with no pause of noticeFor.
type recent struct {
	count int
	at    time.Time
}

func (r *recent) add(now time.Time, count int) { *r = recent{r.get(now) + count, now} }

func (r *recent) get(now time.Time) int {
	if now.Sub(r.at) > noticeFor {
		return 0
	}
	return r.count
}

// Counters are totals since the start, in bytes but for the last two.
type Counters struct {
	Written, Read uint64
	Known         uint64 // that were not written, since the disk had them
	Skipped       uint64 // that it had no time or room for
	Recalled      uint64 // by both ends, to be sent
	Refused       uint64 // that this end has recalled, and the peer had lost
	Damaged       uint64 // segments
	Errors        uint64
}

// Stats describe a Tier.
type Stats struct {
	Size, Used, IndexSize int
	Reach                 time.Duration // back to when it has all that it was given
	Loading               bool
	Removing              bool // files, for a flush
	Counters
	Warning string
}

// Stats does not wait for the disk.
func (t *Tier) Stats() (s Stats) {
	t.loop.Do(func() {
		s = Stats{
			Size: t.config.Size, Used: t.used, IndexSize: indexSize(t.config.Size), Reach: t.reach(),
			Loading: !t.isListed || len(t.loads) > 0, Removing: t.isRemoving(), Counters: t.counters, Warning: t.warning(),
		}
	})
	return s
}

func (t *Tier) isRemoving() bool {
	for _, o := range t.owners {
		if o.isFlushed {
			return true
		}
	}
	return t.removing > 0
}

// reach leaves out volumes that have been spared, unless all have.
func (t *Tier) reach() time.Duration {
	var oldest [2]int64
	for _, v := range t.volumes {
		started := &oldest[0]
		if v.header.Turn != v.number {
			started = &oldest[1]
		}
		if v.slots > 0 && v.header.Started != 0 && v.owner.account != nil && (*started == 0 || v.header.Started < *started) {
			*started = v.header.Started
		}
	}
	if started := cmp.Or(oldest[:]...); started != 0 {
		return max(t.config.Clock().Sub(time.Unix(started, 0)), 0)
	}
	return 0
}

func (t *Tier) warning() string {
	const cost = ", which costs savings"
	now := t.config.Clock()
	if t.isListed && t.failed.get(now) == 0 {
		t.readError = nil
	}
	switch err := cmp.Or(t.writeError, t.readError); {
	case errors.Is(err, disk.ErrInUse):
		return "Another refrain uses store-dir, so store-disk is not used: give each end a folder of its own."
	case t.filled.get(now) > 0:
		return fmt.Sprintf("The disk of store-dir was full when store-disk had %s of its %s"+cost+": make room, or lower store-disk.", human.Bytes(t.fullAt), human.Bytes(t.config.Size))
	case err != nil:
		return fmt.Sprintf("The disk of store-dir has failed or gone (%v)"+cost+": see that this user can write to the folder segments there.", err)
	case t.writer.isStuck() || t.reader.isStuck():
		return "The disk of store-dir has stopped" + cost + "."
	case t.damaged.get(now) > 0:
		return "Of store-disk, some segments were damaged or missing" + cost + ". Unless the machine has crashed, check the disk."
	case t.skipped.get(now) > 8*mostSegment:
		return "The disk of store-dir, or the processor, is too slow to keep all of this traffic" + cost + "."
	}
	return ""
}

func (t *Tier) mayWrite() bool { return t.isListed && (t.writeError == nil || t.now >= t.retryAt) }

func (t *Tier) skip(bytes int) {
	t.counters.Skipped += uint64(bytes)
	t.noteSkipped(bytes)
}

func (t *Tier) noteSkipped(bytes int) {
	if bytes > 0 && t.mayWrite() {
		t.skipped.add(t.config.Clock(), bytes)
	}
}

func (t *Tier) noteDamage(segments int) {
	if segments > 0 {
		t.counters.Damaged += uint64(segments)
		t.damaged.add(t.config.Clock(), segments)
	}
}

func (t *Tier) noteError(last *error, err error) {
	t.counters.Errors++
	t.failed.add(t.config.Clock(), 1)
	*last, t.retryAt = err, t.now+retryAfter
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		*last = cause.Err // the same words for all files
	}
}

// noteRead reports whether all went well.
func (t *Tier) noteRead(err error) bool {
	t.readError = nil
	if err != nil {
		t.noteError(&t.readError, err)
	}
	return err == nil
}

// noteWrite reports whether all went well, and the volume is still there.
func (t *Tier) noteWrite(v *volume, err error) bool {
	if err == nil {
		t.writeError = nil
		return !v.isGone
	}
	isFull := errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
	if v == v.owner.open {
		v.owner.open = nil
		if isFull {
			t.shrink()
		}
	}
	if v.slots == 0 && !v.isGone {
		t.remove(v, func() {})
	}
	if isFull && t.limit > 0 {
		t.counters.Errors++
	} else {
		t.noteError(&t.writeError, err)
	}
	return false
}

// shrink goes on in the room that there is, less the writes that are under way.
func (t *Tier) shrink() {
	t.filled.add(t.config.Clock(), 1)
	t.fullAt = max(t.used-t.buffers.writing*bufferSize, 0)
	t.limit, t.fullUntil = max(t.fullAt-t.volumeSize(), 0), t.now+fullFor
	if t.limit == 0 {
		t.fullUntil = t.now + retryAfter
	}
}
