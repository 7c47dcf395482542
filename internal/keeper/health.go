package keeper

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

func (k *Keeper) warning() string {
	switch {
	case errors.Is(k.diskError, ErrInUse):
		return "Another refrain uses store-dir, so the stores are not saved: give each end a folder of its own."
	case k.diskError != nil:
		return fmt.Sprintf("The stores cannot be saved (%v), so a restart will cost savings: check that store-dir is a folder with room, which this user can write to.", k.diskError)
	case !k.waitsSince.IsZero() && time.Since(k.waitsSince) > slowAfter:
		return "The disk of store-dir is slow or has stopped, so a restart will cost savings."
	case k.hasNotice():
		return k.notice
	}
	return ""
}

func (k *Keeper) hasNotice() bool { return k.notice != "" && time.Since(k.noticeAt) < noticeFor }

// tell keeps the first reason, since the later ones follow from it.
func (k *Keeper) tell(format string, values ...any) {
	if !k.hasNotice() {
		k.notice, k.noticeAt = fmt.Sprintf(format, values...), time.Now()
	}
}

// noteDisk reports whether all went well. An error stays until a pass has been written.
func (k *Keeper) noteDisk(err error) (ok bool) {
	if err == nil {
		return true
	}
	k.counters.DiskErrors++
	k.diskError, k.retryAt = err, k.now+retryAfter
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		k.diskError = cause.Err // the same words for both files
	}
	return false
}

// noteUnused says why an epoch cannot use the files.
func (k *Keeper) noteUnused(e Epoch) {
	const empty = ", so the stores start empty"
	switch {
	case e.Flushed || k.config.Disk == nil:
	case !e.Restores:
		k.tell("The peer is too old for store-dir" + empty + ", and are not saved: upgrade it.")
	case k.opening:
		k.tell("The disk of store-dir was too slow at the start" + empty + ".")
	case k.found == damagedFiles:
		k.tell("The files in store-dir are damaged" + empty + ". If that happens again, check the disk.")
	case k.found == foreignFiles:
		k.tell("The files in store-dir are from another key, or damaged" + empty + ".")
	case k.found == newerFiles:
		k.tell("The files in store-dir are from a newer refrain" + empty + ".")
	case k.header.Pages != 0:
		k.tell("The files in store-dir are for a store-size of %s and the ends have agreed on %s"+empty+".", human.Bytes(k.header.Pages*cache.PageSize), human.Bytes(e.Size))
	}
}

func (k *Keeper) noteOutcome() {
	switch differing := human.Percent(k.differing, k.differing+k.agreed); {
	case k.damaged > 0:
		k.tell("Of the files in store-dir, %s is damaged or cut off, and the rest is in use. If that happens again, check the disk.", human.Bytes(k.damaged*cache.PageSize))
	case differing > differingPercent:
		k.tell("The two ends' stores differ in %.0f%% of their pages, which are lost: one end's store-dir is unset, new, older or from another peer.", differing)
	}
}
