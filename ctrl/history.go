package ctrl

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"refrain/dataplane"
)

// The report's history is a file: a byte for its version, a name, and then JSON in gzip.
const (
	historyVersion = 1
	historyMagic   = "refrain report\n"
	historyName    = "report"

	// Of a hub's peers, the busiest have their hours and days saved, and the very busiest their services and hosts too.
	savedPeers, detailedPeers = 4096, 128
	// mostHistory bounds the JSON, which those keep to about 40 MiB.
	mostHistory = 64 << 20

	// It is written at most so often, and at most so many bytes a second. Without traffic, that is once an hour.
	saveEvery, saveRate = 15 * time.Second, 10 << 10
	saveWithin          = 2 * time.Second // at a stop
)

type savedHistory struct {
	Node  savedRecord
	Peers map[string]savedRecord `json:",omitempty"` // by public key
}

type savedRecord struct {
	Began       int64 // Unix seconds, as is each Start
	Hours, Days []savedPeriod
}

type savedPeriod struct {
	Start                               int64
	Bytes                               [2]uint64
	Services, Hosts, RemoteHosts, Peers map[string][2]uint64 `json:",omitempty"`
}

// A historyFile is where a daemon keeps that.
type historyFile struct {
	path    string // or empty
	dueAt   time.Time
	savedAt time.Time
	traffic uint64            // frames, by then
	waiting map[string]record // of peers that have not been seen since the start

	writing atomic.Bool
	size    atomic.Int64
	err     atomic.Pointer[error]
}

// historyPath prefers store-dir to the folder that systemd has made for the unit.
func historyPath(s *dataplane.Settings) string {
	state, _, _ := strings.Cut(os.Getenv("STATE_DIRECTORY"), ":")
	if folder := cmp.Or(s.StoreDir, state); folder != "" {
		return filepath.Join(folder, historyName)
	}
	return ""
}

func (r *record) saved(detailed bool) savedRecord {
	names := func(t tally) map[string][2]uint64 {
		if !detailed {
			return nil
		}
		out := map[string][2]uint64{}
		for name, u := range t {
			out[name] = [2]uint64{u.frameBytes, u.linkBytes}
		}
		return out
	}
	periods := func(all []period) (out []savedPeriod) {
		for _, p := range all {
			out = append(out, savedPeriod{p.start.Unix(), [2]uint64{p.frameBytes, p.linkBytes}, names(p.services), names(p.hosts), names(p.remoteHosts), names(p.peers)})
		}
		return out
	}
	return savedRecord{r.began.Unix(), periods(r.hours), periods(r.days)}
}

// restored keeps within the bounds of a record, and leaves out what a wrong clock has dated after now.
func (s savedRecord) restored(now time.Time, names int) record {
	tallyOf := func(saved map[string][2]uint64) (t tally) {
		for _, name := range slices.Sorted(maps.Keys(saved)) {
			t.add(name, usage{saved[name][0], saved[name][1]}, names+1)
		}
		return t
	}
	periods := func(saved []savedPeriod, most int) (out []period) {
		for _, s := range saved {
			if start := time.Unix(s.Start, 0); s.Start > 0 && start.Before(now.AddDate(0, 0, 1)) {
				p := current(&out, start, most)
				p.add(usage{s.Bytes[0], s.Bytes[1]})
				p.services, p.hosts = tallyOf(s.Services), tallyOf(s.Hosts)
				p.remoteHosts, p.peers = tallyOf(s.RemoteHosts), tallyOf(s.Peers)
			}
		}
		return out
	}
	return record{began: time.Unix(min(max(s.Began, 0), now.Unix()), 0), names: names, hours: periods(s.Hours, keptHours), days: periods(s.Days, keptDays)}
}

func (h *savedHistory) bytes() []byte {
	out := bytes.NewBuffer(append([]byte{historyVersion}, historyMagic...))
	packer := gzip.NewWriter(out)
	_ = json.NewEncoder(packer).Encode(h) // numbers and strings, into memory
	_ = packer.Close()
	return out.Bytes()
}

func parseHistory(file io.Reader) (h savedHistory, _ error) {
	head := make([]byte, 1+len(historyMagic))
	if _, err := io.ReadFull(file, head); err != nil || string(head[1:]) != historyMagic {
		return h, errors.New("it is damaged")
	}
	if head[0] != historyVersion {
		return h, errors.New("it is from a newer refrain")
	}
	var text []byte
	unpacker, err := gzip.NewReader(file)
	if err == nil {
		text, err = io.ReadAll(io.LimitReader(unpacker, mostHistory))
	}
	if err != nil || json.Unmarshal(text, &h) != nil {
		return savedHistory{}, errors.New("it is damaged")
	}
	return h, nil
}

// readHistory sets a file aside that it cannot use, so that nothing is lost.
func readHistory(path string) (savedHistory, error) {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return savedHistory{}, nil
	}
	if err != nil {
		return savedHistory{}, err
	}
	defer file.Close()
	h, err := parseHistory(file)
	if err != nil && os.Rename(path, path+".unread") == nil {
		err = fmt.Errorf("%w, and has been renamed to %s.unread", err, historyName)
	}
	return h, err
}

// loadHistory comes before the first tick. It does not wait long for a disk, and then never overwrites what it has not read.
func (d *daemon) loadHistory(path string) {
	type result struct {
		savedHistory
		err error
	}
	if path == "" {
		return
	}
	read := make(chan result, 1)
	go func() {
		h, err := readHistory(path)
		read <- result{h, err}
	}()
	select {
	case <-time.After(saveWithin):
		d.log.Warn("The report begins anew and is not saved, since the disk is too slow.", "file", path)
	case r := <-read:
		if r.err != nil {
			d.log.Warn("The report begins anew, since its history cannot be read.", "error", r.err)
		}
		d.file.path, d.file.waiting = path, map[string]record{}
		if r.Node.Began != 0 {
			d.record = r.Node.restored(time.Now(), keptNames)
		}
		for key, saved := range r.Peers {
			if len(d.file.waiting) < savedPeers {
				d.file.waiting[key] = saved.restored(time.Now(), peerNames)
			}
		}
	}
}

// snapshot is for the caller that holds the lock.
func (d *daemon) snapshot() *savedHistory {
	records, totals := map[string]*record{}, map[string]uint64{}
	for key, r := range d.file.waiting {
		records[key] = &r
	}
	for key, w := range d.peers.byKey {
		records[key] = &w.record
	}
	for key, r := range records {
		r.expire(time.Now())
		for _, day := range r.days {
			totals[key] += day.frameBytes
		}
	}
	h := &savedHistory{Node: d.record.saved(true), Peers: map[string]savedRecord{}}
	busiest := slices.SortedFunc(maps.Keys(totals), func(a, b string) int { return cmp.Compare(totals[b], totals[a]) })
	for i, key := range busiest[:min(len(busiest), savedPeers)] {
		h.Peers[key] = records[key].saved(i < detailedPeers)
	}
	return h
}

// saveHistory starts to write the file, if that is due. The caller holds the lock.
func (d *daemon) saveHistory(traffic uint64) {
	f, now := &d.file, time.Now()
	if f.path == "" || now.Before(f.dueAt) || traffic == f.traffic && now.Sub(f.savedAt) < time.Hour && f.err.Load() == nil || f.writing.Load() {
		return
	}
	f.dueAt = now.Add(max(saveEvery, time.Duration(f.size.Load()/saveRate)*time.Second))
	f.savedAt, f.traffic = now, traffic
	f.startWriting(d.snapshot())
}

func (f *historyFile) startWriting(h *savedHistory) {
	f.writing.Store(true)
	go func() {
		defer f.writing.Store(false)
		content := h.bytes()
		f.size.Store(int64(len(content)))
		f.err.Store(nil)
		if err := replaceFile(f.path, content); err != nil {
			f.err.Store(&err)
		}
	}()
}

func replaceFile(path string, content []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	if err = cmp.Or(err, file.Sync(), file.Close()); err != nil {
		_ = os.Remove(file.Name()) // the last whole one stays
		return err
	}
	return os.Rename(file.Name(), path)
}

// closeHistory is for a stop.
func (d *daemon) closeHistory() {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	f, deadline := &d.file, time.Now().Add(saveWithin)
	idle := func() bool {
		for f.writing.Load() && time.Now().Before(deadline) {
			time.Sleep(time.Millisecond)
		}
		return !f.writing.Load()
	}
	if f.path != "" && idle() {
		d.accountAll()
		f.startWriting(d.snapshot())
		idle()
	}
}

func (f *historyFile) warning() string {
	err := f.err.Load()
	if err == nil {
		return ""
	}
	return fmt.Sprintf("The report's history cannot be saved (%v), so a restart will lose it.", *err)
}
