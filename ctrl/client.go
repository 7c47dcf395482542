package ctrl

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const (
	socketDirectory = "/run/refrain"
	hostSocket      = socketDirectory + "/refrain.sock"
	namespaced      = socketDirectory + "/netns-"
)

// defaultSocket is different in each network namespace, as interfaces are.
func defaultSocket() string {
	// The first process's namespace may not be readable, but the files of its network are.
	first, err := os.Stat("/proc/1/net/dev")
	if ours, _ := os.Stat("/proc/self/net/dev"); err != nil || ours == nil || os.SameFile(first, ours) {
		return hostSocket
	}
	own, _ := os.Readlink("/proc/self/ns/net")
	return namespaced + strings.Trim(own, "net:[]") + ".sock"
}

// A Client talks to a running end.
type Client struct {
	// Socket is the end's control socket. Empty means the default one or, if there
	// is none, the only other in the same directory.
	Socket string
	// Peer, if set, narrows Status, Flows, Report, Settings and Set to one peer. It is a name, a public key or an address in the tunnel.
	Peer string
}

func (c Client) socket() (string, error) {
	if c.Socket != "" {
		return c.Socket, nil
	}
	path := defaultSocket()
	others, _ := filepath.Glob(socketDirectory + "/*.sock")
	others = slices.DeleteFunc(others, func(other string) bool { return strings.HasPrefix(other, namespaced) })
	switch {
	case path != hostSocket || len(others) == 0 || slices.Contains(others, path):
		return path, nil
	case len(others) == 1:
		return others[0], nil
	}
	return "", fmt.Errorf("several ends are running: give --control one of %s", strings.Join(others, ", "))
}

func (c Client) call(ctx context.Context, method, path string, request, answer any) error {
	return c.callWithin(ctx, 10*time.Second, method, path, request, answer)
}

// searchTimeout lets a slow disk read every object of a full cache.
const searchTimeout = 12 * time.Hour

func (c Client) callWithin(ctx context.Context, timeout time.Duration, method, path string, request, answer any) error {
	socket, err := c.socket()
	if err != nil {
		return err
	}
	body, err := json.Marshal(request)
	if err != nil {
		return err
	}
	r, err := http.NewRequestWithContext(ctx, method, "http://refrain"+path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	if c.Peer != "" {
		query := r.URL.Query()
		query.Set("peer", c.Peer)
		r.URL.RawQuery = query.Encode()
	}
	client := http.Client{Timeout: timeout, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", socket)
		},
	}}
	response, err := client.Do(r)
	switch {
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("only its owner may use the control socket %q: try sudo", socket)
	case errors.Is(err, context.Canceled):
		return context.Canceled
	case os.IsTimeout(err):
		return fmt.Errorf("refrain does not answer on %q: it may be stopped or stuck", socket)
	case err != nil:
		return fmt.Errorf("refrain is not running on %q: start it with 'refrain run', or give --control its socket", socket)
	}
	defer response.Body.Close()
	decoder := json.NewDecoder(io.LimitReader(response.Body, 256<<20))
	if response.StatusCode != http.StatusOK {
		if f := (failure{}); decoder.Decode(&f) == nil && f.Error != "" {
			return errors.New(f.Error)
		}
	} else if decoder.Decode(answer) == nil {
		return nil
	}
	return fmt.Errorf("what answers on %q is not a refrain that knows %s: check --control and the versions", socket, path)
}

// Status returns the end's state and counters.
func (c Client) Status(ctx context.Context) (status Status, err error) {
	err = c.call(ctx, http.MethodGet, "/v1/status", nil, &status)
	return status, err
}

// Flows returns the flows from its LAN that the end remembers, the busiest first.
func (c Client) Flows(ctx context.Context) (flows []Flow, err error) {
	err = c.call(ctx, http.MethodGet, "/v1/flows", nil, &flows)
	return flows, err
}

// AllFlows is Flows for both directions.
func (c Client) AllFlows(ctx context.Context) (flows []Flow, err error) {
	err = c.call(ctx, http.MethodGet, "/v1/flows?direction=both", nil, &flows)
	return flows, err
}

// Report returns the end's history of savings.
func (c Client) Report(ctx context.Context) (report Report, err error) {
	err = c.call(ctx, http.MethodGet, "/v1/report", nil, &report)
	return report, err
}

// ReportBetween is Report for a span of time, which has no end if until is zero.
// An end widens it to whole hours or days, and an older one ignores it: see Report.Since and Report.Until.
func (c Client) ReportBetween(ctx context.Context, since, until time.Time) (report Report, err error) {
	path := "/v1/report?since=" + since.UTC().Format(time.RFC3339)
	if !until.IsZero() {
		path += "&until=" + until.UTC().Format(time.RFC3339)
	}
	err = c.call(ctx, http.MethodGet, path, nil, &report)
	return report, err
}

// Settings returns every setting.
func (c Client) Settings(ctx context.Context) (list []Setting, err error) {
	err = c.call(ctx, http.MethodGet, "/v1/settings", nil, &list)
	return list, err
}

// Config returns the settings as a configuration file.
func (c Client) Config(ctx context.Context) (text string, err error) {
	err = c.call(ctx, http.MethodGet, "/v1/config", nil, &text)
	return text, err
}

// Set applies all of the NAME=VALUE pairs, or none. They are in force when it returns.
func (c Client) Set(ctx context.Context, pairs ...string) error {
	return c.call(ctx, http.MethodPost, "/v1/settings", change{pairs}, &struct{}{})
}

// Flush empties the stores at both ends.
func (c Client) Flush(ctx context.Context) error {
	return c.call(ctx, http.MethodPost, "/v1/flush", nil, &struct{}{})
}

// Objects returns those in the cache whose URLs start with prefix: the MaxListed that were used last.
func (c Client) Objects(ctx context.Context, prefix string) (list []Object, err error) {
	err = c.callWithin(ctx, searchTimeout, http.MethodGet, "/v1/cache?prefix="+url.QueryEscape(prefix), nil, &list)
	return list, err
}

// Purge removes the objects whose URLs start with prefix, and returns how many there were.
func (c Client) Purge(ctx context.Context, prefix string) (int, error) {
	var answer purged
	err := c.callWithin(ctx, searchTimeout, http.MethodPost, "/v1/cache/purge", purge{prefix}, &answer)
	return answer.Objects, err
}

// Mark tells a sender what a server writes next. It reports false if those bytes will cross without a label.
func (c Client) Mark(ctx context.Context, mark Mark) (labelled bool, err error) {
	var answer marked
	err = c.call(ctx, http.MethodPost, "/v1/label", mark, &answer)
	return answer.Labelled, err
}
