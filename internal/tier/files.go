package tier

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"time"

	"refrain/internal/disk"
)

const (
	retryAfter = 5 * time.Second
	// A crash loses the segments of the last indexEvery, and the credit of the last creditEvery.
	indexEvery, creditEvery = time.Second, time.Minute
	// mostIndex bounds what is read of a file: a volume has no more entries, unless its segments are tiny.
	mostIndex = 16 << 20
)

// tendShelf does what is due apart from segments.
func (t *Tier) tendShelf() (due time.Duration) {
	if t.now >= t.retryAt {
		t.list()
		t.loadNext()
		t.retryRemovals()
	}
	if t.now >= t.fullUntil {
		t.limit = t.config.Size
	}
	if t.now >= t.creditAt && t.creditAt > 0 { // by when all peers have their accounts
		t.makeRoom(0)
	}
	t.writeIndexes(false)
	due = max(t.creditAt, t.now+indexEvery)
	if len(t.unindexed) > 0 {
		due = min(due, max(t.indexesAt, t.now+indexEvery/10))
	}
	if t.now < t.retryAt {
		due = min(due, t.retryAt)
	}
	return due
}

// list takes the folder, and finds the volumes.
func (t *Tier) list() {
	if t.isListed || t.isListing {
		return
	}
	t.isListing = true
	device, isLocked := t.config.Device, t.isLocked
	var sizes map[string]int64
	t.reader.send(func() (err error) {
		if !isLocked {
			if err = device.Lock(); err != nil {
				return err
			}
		}
		isLocked = true
		sizes, err = device.List()
		return err
	}, func(err error) {
		t.isListing, t.isLocked = false, isLocked
		if t.isListed = t.noteRead(err); t.isListed {
			t.takeList(sizes)
		}
	})
}

func (t *Tier) takeList(sizes map[string]int64) {
	for _, file := range slices.Sorted(maps.Keys(sizes)) {
		id, number, ok := parseFileName(file)
		v := t.volumes[number]
		if !ok || v != nil && v.owner.id != id {
			continue
		}
		if v == nil {
			v = t.addVolume(t.ownerOf(id), number)
			t.loads = append(t.loads, v)
		}
		t.count(v, int(sizes[file]), 0)
		if file == v.file(indexSuffix) {
			v.indexEnd = int(min(sizes[file], mostIndex))
		}
	}
	for _, id := range slices.Sorted(maps.Keys(t.owners)) {
		if o := t.owners[id]; o.isFlushed {
			t.removeAll(o)
			t.forgetIfEmpty(o)
		}
	}
}

// loadNext reads one index. Those of a peer come oldest first, so that each segment finds the one that it follows.
func (t *Tier) loadNext() {
	for !t.isLoading && len(t.loads) > 0 && (t.loads[0].isLoaded || t.loads[0].isGone || t.loads[0].owner.account == nil) {
		shift(&t.loads)
	}
	if t.isLoading || len(t.loads) == 0 {
		return
	}
	t.isLoading = true
	v := t.loads[0]
	file, bytes := v.file(indexSuffix), make([]byte, v.indexEnd)
	t.reader.send(func() error {
		n, err := t.config.Device.Read(file, bytes, 0)
		bytes = bytes[:n]
		return err
	}, func(err error) {
		t.isLoading = false
		v.isLoaded = !t.noteRead(err) // it is then only left to be evicted
		if !v.isLoaded && !v.isGone && v.owner.account != nil {
			t.takeIndex(v, bytes)
		}
	})
}

func (t *Tier) takeIndex(v *volume, file []byte) {
	h, entries, damaged := parseIndex(v.owner.account.sealer, v.number, file)
	t.noteDamage(damaged)
	v.isLoaded = true
	if h.Turn != 0 {
		v.header, v.saved = h, h
		t.counter = max(t.counter, h.Turn)
	}
	for i := range entries {
		t.add(v, &entries[i])
	}
	if len(entries) == 0 {
		t.remove(v, func() {})
	}
}

// addWritten is for a segment whose box has been written. Its account may have been closed meanwhile.
func (t *Tier) addWritten(v *volume, e *entry, sealer *disk.Sealer) {
	t.add(v, e)
	if len(t.unindexed) == 0 {
		t.indexesAt = t.now + indexEvery
	}
	if len(v.unindexed) == 0 {
		t.unindexed = append(t.unindexed, v)
	}
	v.unindexed = appendSealed(v.unindexed, sealer, asEntry, v.number, e)
}

// writeIndexes adds nothing to the work of a disk that has stopped.
func (t *Tier) writeIndexes(all bool) {
	if t.writer.isStuck() {
		return
	}
	if all || t.now >= t.indexesAt {
		for _, v := range t.unindexed {
			t.writeIndex(v)
		}
		t.unindexed = nil
	}
	if t.now >= t.creditAt {
		t.creditAt = t.now + creditEvery
		for _, id := range slices.Sorted(maps.Keys(t.owners)) {
			t.writeCredits(t.owners[id])
		}
	}
}

func (t *Tier) writeCredits(o *owner) {
	for _, v := range o.volumes {
		if v.isLoaded && v.slots > 0 && v.header != v.saved && o.account != nil {
			t.writeHeader(v)
		}
	}
}

func (t *Tier) writeIndex(v *volume) {
	if len(v.unindexed) > 0 {
		t.write(v, indexSuffix, v.unindexed, v.indexEnd)
		v.indexEnd, v.unindexed = v.indexEnd+len(v.unindexed), nil
	}
}

func (t *Tier) writeHeader(v *volume) {
	v.saved = v.header
	t.write(v, indexSuffix, sealHeader(v.owner.account.sealer, v.number, v.header), 0)
}

func (t *Tier) write(v *volume, suffix string, bytes []byte, offset int) {
	file := v.file(suffix)
	t.writer.send(func() error { return t.config.Device.Write(file, bytes, int64(offset)) }, func(err error) { t.noteWrite(v, err) })
}

// A removal is one that has failed.
type removal struct {
	volume *volume
	then   func()
}

func (t *Tier) removeFiles(v *volume, then func()) {
	device, isFlush := t.config.Device, t.removing > 0
	index, data := v.file(indexSuffix), v.file(dataSuffix)
	isLast := len(v.owner.volumes) == 0
	t.writer.send(func() error {
		err := errors.Join(device.Remove(index), device.Remove(data))
		if isFlush && isLast {
			return cmp.Or(err, device.Sync(data))
		}
		return err
	}, func(err error) {
		if err == nil {
			then()
			return
		}
		t.noteError(&t.writeError, err)
		t.unremoved = append(t.unremoved, removal{v, then})
	})
}

func (t *Tier) retryRemovals() {
	for _, r := range t.unremoved {
		t.writeError = nil // unless it fails again
		t.removeFiles(r.volume, r.then)
	}
	t.unremoved = nil
}
