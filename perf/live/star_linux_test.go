package live

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"refrain/ctrl"
	"refrain/dataplane"
	"refrain/perf/internal/pair"
	"refrain/perf/internal/testbed"
)

// A star is a lab whose end 0 is a hub. Its sites have the numbers, keys and addresses of a simulated star's.
type star struct {
	lab
	internet *testbed.Namespace
	branches map[int]lab // each is end 1 of its own
	crowd    *testbed.Namespace
	callers  map[int]*pair.Caller
	clock    time.Duration // how far ahead that of a new one is
}

var hubAddress = netip.AddrPortFrom(netip.MustParseAddr(testbed.EndAddress[0]), pair.WANAddress(0).Port())

// newStar has started nothing. The uplink may be nil.
func newStar(t testing.TB, uplink *testbed.Line) *star {
	s := &star{lab: newLab(t, testbed.Options{Routed: true, Line: uplink}), branches: map[int]lab{}, callers: map[int]*pair.Caller{}}
	s.internet = s.Router
	if uplink != nil {
		s.internet = s.Ends[1]
		s.in(s.Ends[0], "ip route add default via "+testbed.EndAddress[1])
	}
	return s
}

func (s *star) write(l lab, end int, text string) {
	s.must(os.MkdirAll(filepath.Dir(l.ConfigFile(end)), 0o700))
	s.must(os.WriteFile(l.ConfigFile(end), []byte(text), 0o600))
}

// list writes the hub's file, with the branches up to last but for those that are absent.
func (s *star) list(last int, absent ...int) {
	s.write(s.lab, 0, pair.HubFile(last, func(site int) (string, bool) { return "", !slices.Contains(absent, site) }))
}

func branchAddress(site int) string { return fmt.Sprintf("10.16.%d.2", site) }

// attach gives a new namespace a way to the internet, by its port "to" and a number.
func (s *star) attach(number int) *testbed.Namespace {
	n, err := s.NewNamespace()
	s.must(err)
	port := fmt.Sprint("to", 100+number)
	s.must(testbed.Join(n, "wan", s.internet, port, 1500, 1))
	s.must(s.internet.Configure(port, fmt.Sprintf("10.16.%d.1/24", number), fmt.Sprintf("fd16:%d::1/64", number)))
	s.must(n.Configure("wan", branchAddress(number)+"/24", fmt.Sprintf("fd16:%d::2/64", number)))
	s.all(n, fmt.Sprintf("ip route add default via 10.16.%d.1", number), fmt.Sprintf("ip route add default via fd16:%d::1", number))
	return n
}

// addBranch gives a real branch a namespace of this number, and the file of a site.
func (s *star) addBranch(number, site int) lab {
	bed := *s.Bed
	bed.Directory, bed.Daemons = filepath.Join(s.Directory, fmt.Sprint("b", number)), [2]*testbed.Daemon{}
	bed.Ends[1] = s.attach(number)
	branch := lab{s.TB, &bed}
	s.write(branch, 1, pair.BranchFile(site, hubAddress))
	s.branches[number] = branch
	s.Cleanup(func() {
		if d := bed.Daemons[1]; d != nil {
			_ = d.Stop(syscall.SIGKILL) // nothing of it needs to be left in order
		}
	})
	return branch
}

// run starts a hub and so many real branches, all with the same arguments, and waits until they are up.
func (s *star) run(branches int, arguments ...string) {
	s.list(branches)
	s.start(0, arguments...)
	for site := 1; site <= branches; site++ {
		s.addBranch(site, site).start(1, arguments...)
	}
	for site := 1; site <= branches; site++ {
		s.awaitPing(0, site)
	}
}

// call starts a simulated branch, at an address of its own.
func (s *star) call(site int) {
	if s.crowd == nil {
		s.crowd = s.attach(0)
		s.in(s.crowd, "ip route add local 10.32.0.0/16 dev lo")
		s.in(s.internet, "ip route add 10.32.0.0/16 via "+branchAddress(0))
		s.Cleanup(func() {
			for site := range s.callers {
				s.hangUp(site)
			}
		})
	}
	values := dataplane.DefaultSettings()
	s.must(values.Assign("store-size=1MiB", "workers=1"))
	s.must(s.crowd.Do(func() error {
		conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IP{10, 32, byte(site >> 8), byte(site)}})
		if err == nil {
			s.callers[site], err = pair.Call(conn, site, values, hubAddress, s.clock)
		}
		return err
	}))
}

func (s *star) hangUp(site int) {
	if c := s.callers[site]; c != nil {
		c.Stop()
		delete(s.callers, site)
	}
}

func (s *star) host(site int) *testbed.Namespace {
	if site == 0 {
		return s.Ends[0]
	}
	return s.branches[site].Ends[1]
}

func (s *star) pings(from, to int) bool {
	s.need("ping")
	_, err := s.host(from).Run("ping", "-c1", "-W0.5", pair.TunnelAddress(to).String())
	return err == nil
}

func (s *star) awaitPing(from, to int) {
	s.Helper()
	s.await(fmt.Sprintf("site %d reaches site %d", from, to), func() bool { return s.pings(from, to) })
}

// between returns a lab whose two sites are those of the star.
func (s *star) between(from, to int) lab {
	bed := *s.Bed
	bed.Sites = [2]*testbed.Namespace{s.host(from), s.host(to)}
	return lab{s.TB, &bed}
}

// transfer moves data over TCP, and returns the bytes on the link of the last branch for each of its bytes.
func (s *star) transfer(from, to int, data []byte) (cost float64) {
	s.Helper()
	carried := func() uint64 {
		c := s.internet.Counters(fmt.Sprint("to", 100+max(from, to)))
		return c.RxBytes + c.TxBytes
	}
	before, got := carried(), bytes.NewBuffer(make([]byte, 0, len(data)))
	_, err := s.between(from, to).Transfer(s.Context(), 0, pair.TunnelAddress(to).String(), got, data)
	s.must(err)
	if !bytes.Equal(got.Bytes(), data) {
		s.Fatalf("site %d sent %d bytes, and %d other ones came to site %d", from, len(data), got.Len(), to)
	}
	return float64(carried()-before) / float64(len(data))
}

// peer returns a branch's line in the hub's status, or an empty one.
func (s *star) peer(site int) ctrl.Peer {
	for _, p := range s.status(0).Peers {
		if p.Name == fmt.Sprint("b", site) {
			return p
		}
	}
	return ctrl.Peer{}
}

func (s *star) peersUp() int {
	status, err := s.Daemons[0].Status(s.Context())
	if err != nil || status.Hub == nil {
		return len(slices.DeleteFunc(status.Peers, func(p ctrl.Peer) bool { return !p.Up }))
	}
	return status.Hub.PeersUp
}

// says runs a command at the hub, and wants each of the words in what it prints.
func (s *star) says(command string, words ...string) string {
	s.Helper()
	stdout, stderr, _ := s.cli(0, strings.Fields(command)...)
	for _, word := range words {
		if !strings.Contains(stdout+stderr, word) {
			s.Errorf("%s does not say %q:\n%s%s", command, word, stdout, stderr)
		}
	}
	return stdout
}
