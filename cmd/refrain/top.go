package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"refrain/ctrl"
)

const (
	enterScreen = "\x1b[?1049h\x1b[?25l"
	leaveScreen = "\x1b[?25h\x1b[?1049l"
)

func topCommand() *cobra.Command {
	var client ctrl.Client
	return withPeer(&cobra.Command{
		Use:   "top",
		Short: "Watch rates, savings and the busiest flows",
		Long: `Watch rates, savings and the flows of both directions. The keys r, w, b and s sort them by
their rate on the LAN, their rate on the WAN, their bytes and the bytes that they have
saved. Flows that have been silent for 5 s are left out, until you press a.`,
		Args: cobra.NoArgs,
		RunE: func(c *cobra.Command, _ []string) error { return runTop(c.Context(), client) },
	}, &client)
}

func runTop(ctx context.Context, client ctrl.Client) error {
	view := topView{order: 'r'}
	view.fetch(ctx, client)
	if view.err != nil {
		return view.err
	}
	keyboard, screen := int(os.Stdin.Fd()), int(os.Stdout.Fd())
	if !term.IsTerminal(keyboard) || !term.IsTerminal(screen) {
		return errors.New("top needs a terminal: in a script, use 'refrain status' and 'refrain flows'")
	}
	saved, err := term.MakeRaw(keyboard)
	if err != nil {
		return err
	}
	defer func() { _ = term.Restore(keyboard, saved) }()
	fmt.Print(enterScreen)
	defer fmt.Print(leaveScreen)
	keys := readKeys(os.Stdin)
	for shown := ""; ; {
		if time.Since(view.fetched) >= time.Second {
			view.fetch(ctx, client)
		}
		width, height, _ := term.GetSize(screen)
		page := fmt.Sprint("\x1b[H\x1b[K", strings.Join(view.render(cmp.Or(width, 80), cmp.Or(height, 24)), "\r\n\x1b[K"))
		if page != shown {
			shown = page
			fmt.Print(page)
		}
		select {
		case key, ok := <-keys:
			if !ok || !view.press(key) {
				return nil
			}
		case <-ctx.Done():
			return nil
		case <-time.After(100 * time.Millisecond):
		}
	}
}

func readKeys(keyboard io.Reader) <-chan rune {
	keys := make(chan rune)
	go func() {
		defer close(keys)
		for typed := bufio.NewReader(keyboard); ; {
			key, _, err := typed.ReadRune()
			if err != nil {
				return
			}
			keys <- key
		}
	}()
	return keys
}
