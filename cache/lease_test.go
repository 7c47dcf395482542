package cache

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

// One end keeps storing new pages. The other borrows them, and its records take any time to arrive.
func TestABorrowedPageOutlastsItsRecord(t *testing.T) {
	const pages = 32
	random := rand.New(rand.NewPCG(1, 1))
	var stores [2]*Store
	var mirrors [2]*Mirror
	for i := range stores {
		stores[i], _ = NewStore(pages*PageSize, 1)
		mirrors[i], _ = NewMirror(pages * PageSize)
		defer stores[i].Close()
		defer mirrors[i].Close()
		stores[i].Share(mirrors[i])
	}
	lender, borrower := stores[0].Shard(0), stores[1].Shard(0)
	type record struct {
		number uint64
		at     Position
		bytes  []byte
	}
	var stored []Position
	var underWay []record
	var stream Stream
	borrowed, got := 0, make([]byte, PageSize)
	for step := range 20_000 {
		switch roll := random.IntN(10); {
		case roll < 4:
			data := bytes.Repeat([]byte{byte(step), byte(step >> 8)}, PageSize/2)
			number := lender.Begin(false)
			if at, n := lender.Append(&stream, data); n > 0 {
				lender.Judge(number, random.IntN(5) > 0 && mirrors[1].Write(at, data))
				stored = append(stored, at)
			}
			lender.Release(number)
		case roll < 6:
			stores[0].Grant(stores[1].Yield(lender.Claim()))
		case roll < 8 && len(stored) > 0:
			at := stored[max(len(stored)-1-random.IntN(2*pages), 0)] | Borrowed
			number := borrower.Begin(false)
			if _, seen := borrower.View(at); len(seen) > 0 {
				borrower.Refer(at, len(seen))
				if borrower.Secure() {
					underWay = append(underWay, record{number, at, bytes.Clone(seen)})
				}
			}
		case roll == 8 && len(underWay) > 0:
			r := underWay[0]
			if !stores[0].Read(got, r.at) || !bytes.Equal(got, r.bytes) {
				t.Fatalf("at step %d, a page has been reused under a record", step)
			}
			borrower.Release(r.number)
			underWay = underWay[1:]
			borrowed++
		}
	}
	if borrowed < 500 || len(stored) < 3000 {
		t.Errorf("%d pages were stored and %d borrowed: the lease holds one end up", len(stored), borrowed)
	}
}
