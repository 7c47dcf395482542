package ctrl

import (
	"context"
	"log/slog"
	"strings"
	"sync"
	"time"

	"refrain/internal/wgconf"
)

const (
	logBurst  = 10 // lines with one message, about one peer
	logWindow = time.Minute
)

// A limiter passes each message only so often, and then says how many it held back.
type limiter struct {
	slog.Handler
	mutex *sync.Mutex
	seen  map[string]*quota
}

type quota struct {
	since      time.Time
	used, held int
}

func limitRate(next slog.Handler) slog.Handler {
	return limiter{next, new(sync.Mutex), map[string]*quota{}}
}

func (l limiter) Handle(ctx context.Context, record slog.Record) error {
	if strings.HasPrefix(record.Message, "configuration ") { // only an operator can cause those, and waits for each
		return l.Handler.Handle(ctx, record)
	}
	key := record.Message
	for attribute := range record.Attrs {
		if attribute.Key == "name" { // so that one of a hub's peers does not hide the others
			key += attribute.Value.String()
		}
	}
	l.mutex.Lock()
	defer l.mutex.Unlock()
	q := l.seen[key]
	if q == nil || record.Time.Sub(q.since) > logWindow {
		if q != nil && q.held > 0 {
			record.AddAttrs(slog.Int("suppressed", q.held))
		}
		if len(l.seen) > 1000+2*wgconf.MaxPeers {
			clear(l.seen)
		}
		q = &quota{since: record.Time}
		l.seen[key] = q
	}
	q.used++
	if q.used > logBurst {
		q.held++
		return nil
	}
	return l.Handler.Handle(ctx, record)
}
