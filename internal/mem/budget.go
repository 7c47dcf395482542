package mem

import "sync/atomic"

// Assured is what each Account may have, whatever is left of its Budget.
const Assured = 128 << 10

// A Budget is the memory into which the tables of many peers may grow. Any goroutine may use it.
type Budget struct {
	Size int

	used     atomic.Int64
	refusals atomic.Uint64
}

// Used returns how much of it is taken, and how often it has been refused.
func (b *Budget) Used() (bytes int, refusals uint64) { return int(b.used.Load()), b.refusals.Load() }

// An Account is one peer's part of a Budget, and belongs to one goroutine. The nil Account has no limit.
type Account struct {
	Budget *Budget
	// Spares, if set, are shared with the goroutine's other accounts, whose own buffers would each be cold by their next turn.
	Spares *Spares
	// Refused says that Take has, since the last Settle.
	Refused bool

	used int
}

// A Buffer has room for a datagram.
type Buffer [1536]byte

// Spares are free ones. They are a stack, so that a few stay warm. A buffer keeps what its last user has left in it.
type Spares []*Buffer

// Take reports whether a table may grow by so many bytes. No account gets more than it leaves to the others.
func (a *Account) Take(bytes int) bool {
	if a == nil {
		return true
	}
	left := a.Budget.Size - int(a.Budget.used.Load()) - bytes
	if a.used+bytes > max(Assured, left) {
		a.Refused = true
		a.Budget.refusals.Add(1)
		return false
	}
	a.used += bytes
	a.Budget.used.Add(int64(bytes))
	return true
}

// TakeSpare is Take for what is only nice to have. It leaves half of the budget to the rest, and a refusal does not count.
func (a *Account) TakeSpare(bytes int) bool {
	return int(a.Budget.used.Load())+bytes <= a.Budget.Size/2 && a.used+bytes <= a.Budget.Size/4 && a.Take(bytes)
}

// Settle says how much the tables have now. Nothing is given back in between, so no mistake in that can add up.
func (a *Account) Settle(bytes int) {
	a.Budget.used.Add(int64(bytes - a.used))
	a.used, a.Refused = bytes, false
}
