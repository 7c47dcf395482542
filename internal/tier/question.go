package tier

import (
	"slices"
	"time"
)

const (
	mostQuestions = 1024
	mostTries     = 6
)

// A question is repeated until the peer says yes or no. If it never does, the verdict is later.
type question struct {
	link    *Link
	serial  uint64
	message []byte
	tries   int
	dueAt   time.Duration
	then    func(verdict)
}

func (a *Account) ask(link *Link, m *message, then func(verdict)) {
	a.serial++
	m.serial = a.serial
	q := &question{link: link, serial: m.serial, message: m.bytes(), then: then}
	if len(a.questions) == mostQuestions || len(q.message) > mostMessage {
		then(later)
		return
	}
	if !slices.Contains(a.tier.asking, a) {
		a.tier.asking = append(a.tier.asking, a)
	}
	a.questions = append(a.questions, q)
	a.repeat(q)
}

func (a *Account) repeat(q *question) {
	const slack = 30 * time.Millisecond // for the peer's disk
	q.link.tell(q.message)
	q.dueAt = a.tier.now + a.roundTrip*3/2 + slack<<q.tries
	q.tries++
}

func (t *Tier) repeatQuestions() (due time.Duration) {
	due = never
	t.asking = slices.DeleteFunc(t.asking, func(a *Account) bool { return len(a.questions) == 0 })
	for _, a := range t.asking {
		a.questions = slices.DeleteFunc(a.questions, func(q *question) bool {
			if t.now >= q.dueAt && q.tries == mostTries {
				q.then(later)
				return true
			}
			if t.now >= q.dueAt {
				a.repeat(q)
			}
			due = min(due, q.dueAt)
			return false
		})
	}
	return due
}

func (a *Account) hear(e *event) {
	m, ok := parseMessage(e.message, nil)
	switch {
	case !ok:
	case m.kind == keep:
		e.link.answer(m.serial, a.saveForPeer(&m, e.clips))
	case m.kind == load:
		a.loadForPeer(e.link, &m)
	case m.verdict != later:
		if i := slices.IndexFunc(a.questions, func(q *question) bool { return q.serial == m.serial }); i >= 0 {
			q := a.questions[i]
			a.questions = slices.Delete(a.questions, i, i+1)
			q.then(m.verdict)
		}
	}
}

func (l *Link) answer(serial uint64, v verdict) {
	l.tell((&message{kind: answer, serial: serial, verdict: v}).bytes())
}
