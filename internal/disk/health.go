package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"time"

	"refrain/cache"
	"refrain/internal/human"
)

const (
	slowAfter = 10 * time.Second
	// noticeFor is how long the status tells of what a start has found.
	noticeFor = time.Minute
	// A crash in the middle of traffic leaves a few pages that differ, which is not worth a word.
	differingPercent = 2
)

// health is what there is to tell the operator. It comes to one sentence at a time.
type health struct {
	counters   Counters
	diskError  error
	waitsSince time.Time // for the disk
	notice     string
	noticeAt   time.Time
}

func (b *Backing) warning() string {
	switch {
	case errors.Is(b.diskError, ErrInUse):
		return "Another refrain uses store-dir, so the stores are not saved: give each end a folder of its own."
	case b.diskError != nil:
		return fmt.Sprintf("The stores cannot be saved (%v), so a restart will cost savings: check that store-dir is a folder with room, which this user can write to.", b.diskError)
	case !b.waitsSince.IsZero() && time.Since(b.waitsSince) > slowAfter:
		return "The disk of store-dir is slow or has stopped, so a restart will cost savings."
	case b.hasNotice():
		return b.notice
	}
	return ""
}

func (b *Backing) hasNotice() bool { return b.notice != "" && time.Since(b.noticeAt) < noticeFor }

// tell keeps the first reason, since the later ones follow from it.
func (b *Backing) tell(format string, values ...any) {
	if !b.hasNotice() {
		b.notice, b.noticeAt = fmt.Sprintf(format, values...), time.Now()
	}
}

// noteDisk reports whether all went well. An error stays until a pass has been written.
func (b *Backing) noteDisk(err error) (ok bool) {
	if err == nil {
		return true
	}
	b.counters.DiskErrors++
	b.diskError, b.retryAt = err, b.now+retryAfter
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		b.diskError = cause.Err // the same words for both files
	}
	return false
}

// noteUnused says why an epoch cannot use the files.
func (b *Backing) noteUnused(e Epoch) {
	const empty = ", so the stores start empty"
	switch {
	case e.Flushed || b.config.Device == nil || e.Hub && e.Tiered:
	case e.Hub:
		b.tell("With a hub, only the report outlives a restart unless both ends have store-disk too: set that to keep the stores.")
	case !e.Restores:
		b.tell("The peer is too old for store-dir" + empty + ", and are not saved: upgrade it.")
	case b.opening:
		b.tell("The disk of store-dir was too slow at the start" + empty + ".")
	case b.found == damagedFiles:
		b.tell("The files in store-dir are damaged" + empty + ". If that happens again, check the disk.")
	case b.found == foreignFiles:
		b.tell("The files in store-dir are from another key, or damaged" + empty + ".")
	case b.found == newerFiles:
		b.tell("The files in store-dir are from a newer refrain" + empty + ".")
	case b.header.Pages != 0:
		b.tell("The files in store-dir are for a store-size of %s and the ends have agreed on %s"+empty+".", human.Bytes(b.header.Pages*cache.PageSize), human.Bytes(e.Size))
	}
}

func (b *Backing) noteOutcome() {
	switch differing := human.Percent(b.differing, b.differing+b.agreed); {
	case b.damaged > 0:
		b.tell("Of the files in store-dir, %s is damaged or cut off, and the rest is in use. If that happens again, check the disk.", human.Bytes(b.damaged*cache.PageSize))
	case differing > differingPercent:
		b.tell("The two ends' stores differ in %.0f%% of their pages, which are lost: one end's store-dir is unset, new, older or from another peer.", differing)
	}
}
