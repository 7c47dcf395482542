package sim

import (
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// defaultSeeds keeps make test short. CI runs more.
const defaultSeeds = 20

var (
	firstSeed = flag.Uint64("first", 1, "the first seed")
	seeds     = flag.Uint64("seeds", defaultSeeds, "how many seeds to run")
	keepGoing = flag.Bool("all", false, "go on after a seed has failed")
	frames    = flag.Int("frames", 10_000, "frames for each seed")
)

// eachSeed runs a simulation for so many seeds, on all cores.
func eachSeed(t *testing.T, count uint64, simulate func(seed uint64)) {
	var next atomic.Uint64
	var group sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		group.Go(func() {
			for n := next.Add(1) - 1; n < max(count, 1) && (*keepGoing || !t.Failed()); n = next.Add(1) - 1 {
				simulate(*firstSeed + n)
			}
		})
	}
	group.Wait()
}

// runSeeds adds up the outcomes of all seeds.
func runSeeds(t *testing.T, simulate func(seed uint64) (outcome, error)) (total outcome) {
	var mutex sync.Mutex
	eachSeed(t, *seeds, func(seed uint64) {
		o, err := simulate(seed)
		if err != nil {
			t.Errorf("seed %d %v", seed, err)
		}
		mutex.Lock()
		defer mutex.Unlock()
		total.add(o)
	})
	t.Logf("%+v", total)
	return total
}

func TestPromises(t *testing.T) {
	total := runSeeds(t, func(seed uint64) (outcome, error) { return simulate(seed, *frames) })
	if !t.Failed() && *seeds >= 100 && (total.delivered < total.frames/2 || total.promised < total.frames/5 ||
		total.savedBytes < 100*total.frames || min(total.shedBytes, total.restarts, total.rotations, total.checksumDrops, total.resent, total.borrowedBytes) == 0 ||
		min(total.trains, total.blocks, total.streamedBytes, total.passed) < int(*seeds)) {
		t.Error("the simulations did too little to prove anything")
	}
}

// These seeds have found faults.
func TestHardSeeds(t *testing.T) {
	for _, seed := range []uint64{26, 140, 248, 323} {
		if _, err := simulate(seed, 10_000); err != nil {
			t.Errorf("seed %d %v", seed, err)
		}
	}
	for _, seed := range []uint64{747, 3025, 8061} {
		if _, err := simulate(seed, 5000); err != nil {
			t.Errorf("seed %d %v", seed, err)
		}
	}
	for _, seed := range []uint64{1560, 9372} {
		if _, err := simulate(seed, 1500); err != nil {
			t.Errorf("seed %d %v", seed, err)
		}
	}
	for _, seed := range []uint64{712, 1176, 3392} {
		if _, err := simulate(seed, 2000); err != nil {
			t.Errorf("seed %d %v", seed, err)
		}
	}
	if _, err := simulateRepair(401, 1000); err != nil {
		t.Error(err)
	}
	for _, seed := range []uint64{2, 64, 140, 526, 969, 2370, 2430, 2833, 3207, 3264} {
		if _, err := simulateAcceleration(seed); err != nil {
			t.Errorf("seed %d of acceleration %v", seed, err)
		}
	}
}

func TestASeedReplays(t *testing.T) {
	for seed := range uint64(4) {
		first, _ := simulate(seed, 3000)
		if again, _ := simulate(seed, 3000); first != again {
			t.Errorf("seed %d gave %+v, then %+v", seed, first, again)
		}
	}
}

// TestTeeth builds the simulation with one guard taken out at a time. It must notice each.
func TestTeeth(t *testing.T) {
	for _, guard := range []struct {
		name, simulation, file, symptom string
		edits                           []string // pairs of code and what replaces it
	}{
		{"confirmation", "Promises", "cache/shard.go", "loss spread", []string{"usable := info.confirmed.Load()", "usable := info.written"}},
		{"generation", "Promises", "cache/mirror.go", "wrong frame", []string{"info.state.Load()>>1", "generation", "reload(&info.state)>>1", "generation"}},
		{"reuse of pages", "Promises", "cache/store.go", "loss spread", []string{"Load() > released", "Load() > released && false"}},
		{"checksum", "Promises", "shim/decoder.go", "wrong frame", []string{"== p.checksum", "== p.checksum || true"}},
		{"end of a label", "Labels", "internal/labels/serve.go", "wrong bytes", []string{"min(c.mss, r.end-next)", "c.mss"}},
		{"order of a flow", "Repair$", "internal/repair/reorder.go", "overtaken", []string{"if b.waitsForOrder(now, record, r) {", "if false {"}},
		{"wait for a reference", "Repair$", "internal/peer/receive.go", "not repaired", []string{"record, order, mayWait)", "record, order, false)"}},
		{"brief wait", "Repair$", "internal/repair/reorder.go", "has waited", []string{"if r.brief {", "if false {"}},
		{"wide window", "Repair$", "internal/tunnel/open.go", "too little", []string{"limit, opened = wide,", "limit, opened = 64,"}},
		{"order past a block", "Repair$", "internal/peer/outbox.go", "overtaken", []string{"flow.Hash == order", "flow.Hash == order && false"}},
		{"order of the stream", "Repair$", "internal/repair/marks.go", "seed", []string{"follow(&s.chains.stream)", "_ = 0"}},
		{"early FIN", "AccelerationGives", "internal/tcp/stream.go", "acknowledged early", []string{"if s.FinAcked {", "if s.Ended() {"}},
		{"FIN beyond a gap", "AccelerationGives", "internal/tcp/stream.go", "looks complete", []string{"s.fin && s.Next == s.finSeq", "s.fin"}},
		{"lease", "Stores", "cache/lease.go", "loss spread", []string{"m.expiry(p) >= m.limit.Load()", "true"}},
		{"sums of pages", "Stores", "internal/disk/agree.go", "seed", []string{"ours == theirs", "ours != 0"}},
		{"sum of a segment", "StoresOnDisk", "internal/tier/read.go", "seed", []string{"if !ok || n < len(box) {", "if plain = box[24 : len(box)-16]; !ok && false {"}},
		{"peer's word on a recall", "StoresOnDisk", "internal/tier/recall.go", "seed", []string{"if v != yes {", "if false {"}},
		{"bound on the flight", "AFallOrAStall", "internal/rate/estimator.go", "stall", []string{"max(room, trickle*rate)", "max(room, rate)"}},
		{"new base", "GoodputIsSoonBack", "internal/rate/drain.go", "Mbit/s", []string{"e.base, e.drain = d.least, drain{}", "e.drain = drain{}"}},
		{"share of a worker", "WorkersShare", "internal/rate/pacer.go", "have come", []string{"if s.flows < all {", "if false {"}},
		{"way of an idle lane", "ReadyForTheNext", "internal/peer/supervisor.go", "workers", []string{"if !lane.leader && lane.Heard()", "if false && lane.Heard()"}},
		{"source of a packet", "OnlyThePeers", "dataplane/egress.go", "want", []string{"case g.sources.slotOf(bytes) != x.slot:", "case false:"}},
		{"end of old keys", "AnOldKey", "internal/tunnel/handshake.go", "were lost", []string{"h.expire(now)", ""}},
		// The simulator's LAN is never full, and it meets the other cases in few seeds, which any change of timing moves.
		// So the packages' own tests stand in for these.
		{"reset of the far host", "HaveGoneWithANode in internal/accelerate", "internal/accelerate/handback.go", "hangs", []string{"c.intact = s.Bare() && s.Seq == c.down.Last() && !c.lacks", "c.intact = true"}},
		{"timestamps", "AStaleFIN in internal/accelerate", "internal/tcp/endpoint.go", "of time 600", []string{"!near || stale ||", "!near || stale && false ||"}},
		{"number in the stream", "TheStreamStartsAnew in shim", "shim/stream.go", "after a lost one", []string{"number != s.number+1", "false"}},
		{"end of the stream", "TheStreamStartsAnew in shim", "shim/stream.go", "that were sent", []string{"if !applied &&", "if false &&"}},
		{"early block", "AnEarlyBlock in shim", "shim/block.go", "early false", []string{"if mayWait &&", "if false &&"}},
		{"a block's own bytes", "NeverWaitsForItself in shim", "shim/block.go", "that were sent", []string{"Withhold(true)", "Withhold(false)"}},
		{"size of a block", "ExpandsPast in shim", "shim/stream.go", "that claims", []string{"size == len(dst)-1", "size > 0", "dst[:size], nil", "dst, nil"}},
		{"several marks", "EachOfItsFlows in internal/tunnel", "internal/repair/reorder.go", "does not wait", []string{"r.marksAt = uint8(count)", "r.marksAt = uint8(min(count, 1))"}},
		{"caller's key", "AStranger in internal/tunnel", "internal/tunnel/handshake.go", "been answered", []string{"call.Peer != h.id.Peer", "call.Peer == [32]byte{}"}},
		{"a pool's cleared pages", "LastUser in cache", "cache/pooledmirror.go", "ee ee", []string{"clear(h.pool.bytes(info.loan))", ""}},
		{"a pool's generations", "OnlyTheirOwn in cache", "cache/pooledstore.go", "other bytes", []string{"return t.pool.holds(&t.places[number].extent)", "return t.places[number].first != 0"}},
		{"split keys", "KeepsToOlderKeys in internal/tunnel", "internal/tunnel/handshake.go", "began: false", []string{"|| split", "|| split && false"}},
		{"pins of the lease", "ABorrowedPage in cache", "cache/lease.go", "reused under", []string{"min(tick, shard.pinned.Load())", "min(tick, shard.pinned.Load()|noTick)"}},
		{"verdict on held records", "AHeldRecord in internal/tunnel", "internal/tunnel/ack.go", "is held", []string{"number >= heldFrom", "false"}},
		{"end of repair", "OrderOutlastsTheEnd in internal/tunnel", "internal/repair/reorder.go", "with no room", []string{" && b.unordered == 0", ""}},
	} {
		t.Run(guard.name, func(t *testing.T) {
			t.Parallel()
			path, _ := filepath.Abs("../../" + guard.file)
			source, err := os.ReadFile(path)
			changed := strings.NewReplacer(guard.edits...).Replace(string(source))
			if err != nil || changed == string(source) {
				t.Fatal("the guard has moved: ", err)
			}
			folder := t.TempDir()
			mutant, overlay := filepath.Join(folder, "mutant.go"), filepath.Join(folder, "overlay.json")
			replacement, _ := json.Marshal(map[string]any{"Replace": map[string]string{path: mutant}})
			if os.WriteFile(mutant, []byte(changed), 0o600) != nil || os.WriteFile(overlay, replacement, 0o600) != nil {
				t.Fatal("cannot write the mutant")
			}
			where := []string{".", "-seeds", "100"}
			if pattern, home, found := strings.Cut(guard.simulation, " in "); found {
				guard.simulation, where = pattern, []string{"refrain/" + home}
			}
			output, _ := exec.Command("go", append([]string{"test", "-vet=off", "-overlay", overlay, "-run", guard.simulation}, where...)...).CombinedOutput()
			t.Logf("%s", output)
			if !strings.Contains(string(output), guard.symptom) {
				t.Errorf("want %q", guard.symptom)
			}
		})
	}
}
