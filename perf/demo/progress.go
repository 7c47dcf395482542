package demo

import (
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/term"
)

// progress is a line that is written over, on a terminal only.
type progress struct{ out io.Writer }

func newProgress(out io.Writer) *progress {
	if file, ok := out.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		return &progress{out}
	}
	return &progress{io.Discard}
}

func (p *progress) show(line string) { fmt.Fprintf(p.out, "\r%-72s", line) }

func (p *progress) clear() { fmt.Fprintf(p.out, "\r%72s\r", "") }

// follow keeps showing a line until stop is called.
func (p *progress) follow(line func() string) (stop func()) {
	stopping, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for {
			p.show(line())
			select {
			case <-stopping:
				p.clear()
				return
			case <-time.After(100 * time.Millisecond):
			}
		}
	}()
	return func() {
		close(stopping)
		<-stopped
	}
}
