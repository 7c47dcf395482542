package cache

import (
	"bytes"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
)

func newTestPool(t *testing.T) *Pool {
	pool, err := NewPool(1 << 20)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(pool.Close)
	return pool
}

// Forty peers push each other's pages out, from four workers. What a shard can vouch for must be what it has stored.
func TestAPoolsStoresSeeOnlyTheirOwnBytes(t *testing.T) {
	pool := newTestPool(t)
	content := make([]byte, 32<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	type stored struct {
		at    Position
		bytes []byte
	}
	type tenant struct {
		shard  *Shard
		stream Stream
		kept   []stored
	}
	var running sync.WaitGroup
	var seen, gone atomic.Int64
	for worker := range 4 {
		tenants := make([]tenant, 10)
		for i := range tenants {
			store, err := pool.NewStore()
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(store.Close)
			tenants[i].shard = store.Shard(0)
		}
		running.Go(func() {
			random := rand.New(rand.NewPCG(uint64(worker), 0))
			for range 400 {
				p := &tenants[random.IntN(len(tenants))]
				record := p.shard.Begin(false)
				from := random.IntN(512) * (len(content) / 512)
				for data := content[from:][:1+random.IntN(60_000)]; len(data) > 0; {
					at, n := p.shard.Place(&p.stream, len(data))
					if n == 0 {
						break
					}
					if n > 64 {
						p.shard.Index(uint64(from+1)*0x9e3779b97f4a7c15, at)
					}
					p.shard.Fill(&p.stream, at, data[:n])
					p.kept = append(p.kept, stored{at, data[:n]})
					data, from = data[n:], from+n
				}
				p.shard.Judge(record, true)
				p.shard.Release(record)
				for range 20 {
					s := p.kept[random.IntN(len(p.kept))]
					_, got := p.shard.View(s.at)
					got = got[:min(len(got), len(s.bytes))]
					same := bytes.HasPrefix(s.bytes, got)
					switch _, still := p.shard.View(s.at); { // the page may have gone while it was read
					case len(still) == 0:
						gone.Add(1)
					case same:
						seen.Add(1)
					default:
						t.Error("a store has other bytes than it was given")
					}
				}
			}
		})
	}
	running.Wait()
	if min(seen.Load(), gone.Load()) < 1000 || pool.Use().Shared == 0 {
		t.Errorf("too little has happened: %d seen, %d gone, %+v", seen.Load(), gone.Load(), pool.Use())
	}
}

// A peer can make a chunk look whole by writing one half of it twice.
func TestAPoolsMirrorShowsNothingOfAPagesLastUser(t *testing.T) {
	pool := newTestPool(t)
	secret, whole := bytes.Repeat([]byte{0xee}, PageSize), 0
	for range 40 { // which is more than a lap of the pool
		victim, err := pool.NewMirror()
		if err != nil {
			t.Fatal(err)
		}
		for number := range uint64(200) {
			victim.Write(victim.position(1, number), secret)
		}
		victim.Close()
		rogue, err := pool.NewMirror()
		if err != nil {
			t.Fatal(err)
		}
		at, got := rogue.position(1, 0), make([]byte, 64)
		rogue.Write(at, make([]byte, 32))
		rogue.Write(at, make([]byte, 32))
		if rogue.Read(got, at) {
			whole++
		}
		rogue.Close()
		if bytes.Contains(got, secret[:1]) {
			t.Fatalf("% x", got)
		}
	}
	if use := pool.Use(); whole == 0 || use.Received != 0 || use.Described != 0 {
		t.Errorf("%d chunks were read, and the pool has %+v", whole, use)
	}
}
