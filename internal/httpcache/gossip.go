package httpcache

import (
	"context"
	"errors"
	"io"
	"net/http"
	"time"
)

// Neighbours trade their logs of changes, and log what is news to them, so a change reaches all that are joined.
//
// Question and answer are alike: a place in the answering node's log, and then changes. A place is that node's instance
// and a count, and a change is a URL's key and Unix nanoseconds. All four have 8 bytes. A question has the place that
// the last answer had, and is answered with what has been logged since.

const (
	changeSize = 16
	// A neighbour of an earlier release is asked so seldom, in case it has been upgraded.
	oldNeighbourEvery = 30 * time.Second
)

var errOldNeighbour = errors.New("it knows nothing of changes")

type logPlace struct{ instance, count uint64 }

// appendChanges appends a message with those from the given count on, as far as they are still there.
func (l *changeLog) appendChanges(dst []byte, place logPlace, from uint64) []byte {
	dst = be.AppendUint64(be.AppendUint64(dst, place.instance), place.count)
	for n := max(from, l.count-uint64(len(l.ring))); n < l.count; n++ {
		c := l.ring[n%maxChanges]
		dst = be.AppendUint64(be.AppendUint64(dst, uint64(c.url)), uint64(c.at.UnixNano()))
	}
	return dst
}

func readChanges(r io.Reader) (place logPlace, changes []change, err error) {
	const most = (1 + maxChanges) * changeSize
	message, err := io.ReadAll(io.LimitReader(r, most+1))
	if err != nil || len(message) == 0 || len(message)%changeSize != 0 {
		return place, nil, errors.New("its list of changes makes no sense")
	}
	for rest := message[changeSize:]; len(rest) > 0; rest = rest[changeSize:] {
		changes = append(changes, change{urlKey(be.Uint64(rest)), time.Unix(0, int64(be.Uint64(rest[8:])))})
	}
	return logPlace{be.Uint64(message), be.Uint64(message[8:])}, changes, nil
}

func (p *peers) takeChanges(changes []change) {
	const skew = time.Minute // one from further ahead would keep its URL out of the cache until then
	c := p.cache
	for _, change := range changes {
		if change.at.Before(c.now.Add(skew)) && change.at.After(c.log.forgotten) && c.log.add(change) {
			c.remove(change.url, unixSeconds(change.at))
			p.announce()
		}
	}
}

// announce has the neighbours told now.
func (p *peers) announce() {
	for _, news := range p.news {
		select {
		case news <- struct{}{}:
		default:
		}
	}
}

func (p *peers) serveChanges(w http.ResponseWriter, r *http.Request) {
	known, changes, err := readChanges(r.Body)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	if known.instance != p.instance {
		known.count = 0
	}
	var answer []byte
	p.cache.locked(func() {
		p.takeChanges(changes)
		log := &p.cache.log
		answer = log.appendChanges(nil, logPlace{p.instance, log.count}, known.count)
	})
	writeWithin(w, answer)
}

// tradeChanges runs until the cache closes.
func (p *peers) tradeChanges(i int) {
	const leastPause = 20 * time.Millisecond // which gathers a burst of changes in one message
	var theirs logPlace
	var told uint64
	for p.ctx.Err() == nil {
		var question []byte
		var count uint64
		p.cache.locked(func() {
			question, count = p.cache.log.appendChanges(nil, theirs, told), p.cache.log.count
		})
		place, err := p.trade(i, question)
		pause, news := pollEvery, p.news[i]
		switch {
		case errors.Is(err, errOldNeighbour):
			pause, news = oldNeighbourEvery, nil
		case err != nil:
			news = nil
		case place.instance != theirs.instance && told > 0: // it has restarted
			theirs, told = place, 0
		default:
			theirs, told = place, count
		}
		time.Sleep(leastPause)
		select {
		case <-p.ctx.Done():
		case <-news:
		case <-time.After(pause):
		}
	}
}

func (p *peers) trade(i int, question []byte) (logPlace, error) {
	ctx, cancel := context.WithTimeout(p.ctx, 20*time.Second)
	defer cancel()
	response, err := p.call(ctx, i, http.MethodPost, "/v1/changes", question)
	if err != nil {
		return logPlace{}, err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusNotFound {
		return logPlace{}, errOldNeighbour
	}
	place, changes, err := readChanges(response.Body)
	p.cache.locked(func() { p.takeChanges(changes) })
	return place, err
}
