package e2e

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type fixResult struct {
	Healthy bool
	Steps   []struct {
		Action, Text, Reason string
		Abandons             bool `json:"abandons_data"`
		KeysLost             int  `json:"keys_lost"`
	}
	Obstacles   []string
	RescueFiles []string `json:"rescue_files"`
}

func (r fixResult) actions() string {
	var actions []string
	for _, step := range r.Steps {
		actions = append(actions, step.Action)
	}
	return strings.Join(slices.Compact(actions), " ")
}

func fix(t *testing.T, addr string, flags ...string) fixResult {
	t.Helper()
	return decode[ignored, fixResult](rcm(t, append([]string{"fix", addr, "--json", "--rescue-dir", t.TempDir()}, flags...)...).ok()).Result
}

// breakage puts one slot into a broken state, by hand.
type breakage struct {
	slot cluster.Slot
	keys []string
}

func newBreakage(owner *testbed.Server, slot cluster.Slot) breakage {
	b := breakage{slot: slot}
	for i := range 4 {
		b.keys = append(b.keys, testbed.KeyIn(slot, fmt.Sprint(i)))
		owner.Must("SET", b.keys[i], "served")
	}
	return b
}

func (b breakage) set(on *testbed.Server, state string, peer *testbed.Server) {
	on.Must("CLUSTER", "SETSLOT", int(b.slot), state, string(peer.ID))
}

func (b breakage) open(source, target *testbed.Server) {
	b.set(target, "IMPORTING", source)
	b.set(source, "MIGRATING", target)
}

func (b breakage) migrate(source, target *testbed.Server, count int) {
	for _, key := range b.keys[:count] {
		source.Must("MIGRATE", target.Address.Host, target.Address.Port, key, 0, 5000)
	}
}

func (b breakage) stable(on *testbed.Server) { on.Must("CLUSTER", "SETSLOT", int(b.slot), "STABLE") }

// plant stores a key on a node that imports its slot.
func plant(t *testing.T, on *testbed.Server, key, value string) {
	t.Helper()
	pipeline := on.Pipeline()
	pipeline.Do(t.Context(), "ASKING")
	pipeline.Set(t.Context(), key, value, 0)
	_, err := pipeline.Exec(t.Context())
	testbed.Must(t, err)
}

func TestFixMendsAMoveStoppedAtAnyStep(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Replicas: 1})
	source, target, third := c.Masters[0], c.Masters[1], c.Masters[2]
	states := []struct {
		name  string
		make  func(breakage)
		owner *testbed.Server
	}{
		{"importing only", func(b breakage) { b.set(target, "IMPORTING", source) }, source},
		{"migrating only", func(b breakage) { b.set(source, "MIGRATING", target) }, source},
		{"open", func(b breakage) { b.open(source, target) }, target},
		{"keys on both sides", func(b breakage) { b.open(source, target); b.migrate(source, target, 1) }, target},
		{"all keys sent", func(b breakage) { b.open(source, target); b.migrate(source, target, 4) }, target},
		{"source forgot", func(b breakage) { b.open(source, target); b.migrate(source, target, 3); b.stable(source) }, source},
		{"target forgot", func(b breakage) { b.open(source, target); b.migrate(source, target, 1); b.stable(target) }, target},
		{"several importers", func(b breakage) {
			b.set(third, "IMPORTING", source)
			b.open(source, third)
			b.migrate(source, third, 1)
			b.open(source, target)
		}, target},
		{"closed on the target only", func(b breakage) {
			b.open(source, target)
			b.migrate(source, target, 4)
			b.set(target, "NODE", target)
		}, target},
		{"closed on the source only", func(b breakage) {
			b.open(source, target)
			b.migrate(source, target, 4)
			b.set(source, "NODE", target)
		}, target},
	}
	breakages := make([]breakage, len(states))
	for i := range states {
		breakages[i] = newBreakage(source, cluster.Slot(10*i))
	}
	want := c.Contents()
	for i, state := range states {
		state.make(breakages[i])
	}

	rcm(t, "fix", c.Addr(), "--dry-run").ok().says("Finish moving", "why: a move was cut short", "dry run")
	rcm(t, "check", c.Addr()).exits(1)
	if result := fix(t, c.Addr()); !result.Healthy || len(result.RescueFiles) > 0 {
		t.Errorf("got %+v", result)
	}
	expectSound(t, third)
	want.Expect(t, c.Contents())
	for i, state := range states {
		if got := c.Owner(breakages[i].slot); got != state.owner {
			t.Errorf("%s: the slot ended on %s, want %s", state.name, got, state.owner)
		}
	}
	rcm(t, "fix", c.Addr(), "--search-multiple-owners").ok().says("nothing needs repair")
}

func TestFixKeepsTheServedCopyAndSavesTheOther(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3})
	owner, other := c.Masters[0], c.Masters[1]
	moving, stray := newBreakage(owner, 1), newBreakage(owner, 2)
	moving.open(owner, other)
	plant(t, other, moving.keys[0], "stale in a move")
	plant(t, other, moving.keys[1], "served")
	// The strays outnumber the owner's keys, which must not make them win.
	stray.set(other, "IMPORTING", owner)
	plant(t, other, stray.keys[0], "stale\x00\"stray\"\n")
	for i := range 10 {
		plant(t, other, testbed.KeyIn(2, fmt.Sprint("only", i)), "unique")
	}
	stray.stable(other)

	result := fix(t, c.Addr(), "--search-multiple-owners")
	client := c.Client()
	for _, key := range slices.Concat(moving.keys, stray.keys) {
		if got := client.Get(t.Context(), key).Val(); got != "served" {
			t.Errorf("%s holds %q", key, got)
		}
	}
	if got := len(c.Contents()); got != 18 || c.Owner(2) != owner {
		t.Errorf("there are %d keys, want 18, and slot 2 is on %s", got, c.Owner(2))
	}

	// The way that the manual gives to get the losers back.
	for _, path := range result.RescueFiles {
		saved, err := os.ReadFile(path)
		testbed.Must(t, err)
		if stat, _ := os.Stat(path); stat.Mode().Perm() != 0o600 {
			t.Errorf("%s has the mode %v", path, stat.Mode())
		}
		redisCLI(t, "-c", "-u", "redis://"+c.Addr()).input(string(saved)).run().ok().says("OK")
	}
	for key, want := range map[string]string{moving.keys[0]: "stale in a move", stray.keys[0]: "stale\x00\"stray\"\n"} {
		if got := client.Get(t.Context(), "rcm-rescued:1:"+key).Val(); got != want {
			t.Errorf("the saved copy of %s is %q, want %q", key, got, want)
		}
	}
	if got := len(c.Contents()); got != 20 {
		t.Errorf("there are %d keys, want 20: only differing copies are saved", got)
	}
}

func TestFixDoesNotFloodAFullOwnerWithStrays(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2})
	owner, other := c.Masters[0], c.Masters[1]
	b := newBreakage(owner, 1)
	b.set(other, "IMPORTING", owner)
	for i := range 100 {
		plant(t, other, testbed.KeyIn(1, fmt.Sprint("stray", i)), testbed.Value(i, 100_000))
	}
	owner.Must("CONFIG", "SET", "maxmemory-policy", "allkeys-random")
	owner.Must("CONFIG", "SET", "maxmemory", "8mb")
	refusesRisk(t, "target-evicts", "--allow-eviction", "fix", c.Addr()).says("not enough memory", "would evict")

	owner.Must("CONFIG", "SET", "maxmemory", "0")
	fix(t, c.Addr())
	if got := len(c.Contents()); got != 104 {
		t.Errorf("there are %d keys, want 104", got)
	}
}

// silenceGossip leaves every node without a bus link, so that views stay as a test
// makes them. It returns the function that ends that.
func silenceGossip(t *testing.T, c *testbed.Cluster) (resume func()) {
	t.Helper()
	members, closedPort := c.Members(), testbed.Port(t)
	announce := func(port int, linked bool) {
		for _, server := range members {
			server.Must("CONFIG", "SET", "cluster-announce-bus-port", port)
		}
		testbed.Eventually(t, func() (err error) {
			for _, server := range members {
				view := server.View()
				for _, peer := range members {
					if entry := view.Member(peer.ID); peer != server && (entry.BusPort == closedPort) == linked {
						server.Must("CLUSTER", "MEET", peer.Address.Host, peer.Address.Port)
						err = fmt.Errorf("%s has the wrong bus port for %s", server, peer)
					}
				}
				if len(view.Members) > len(members) {
					err = fmt.Errorf("%s is in a handshake", server)
				}
			}
			return err
		})
	}
	announce(closedPort, false)
	return func() { announce(0, true) }
}

// patient nodes suspect nobody during a test. Valkey retries a link every twentieth of
// this timeout, so a longer one would slow the tests.
func patient() testbed.Spec { return testbed.Spec{Config: []string{"cluster-node-timeout 120000"}} }

func TestFixCoversSlots(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: patient(), Masters: 3, Replicas: 1})
	first, last := c.Masters[0], c.Masters[2]
	newBreakage(last, 16000)
	want := c.Contents()
	resume := silenceGossip(t, c)
	for _, server := range c.Members() {
		testbed.Must(t, server.ClusterDelSlotsRange(t.Context(), 100, 199).Err())
		server.Must("CLUSTER", "DELSLOTS", 16000)
	}
	first.Must("CLUSTER", "DELSLOTS", 20)
	resume()

	expectUnchanged(t, c, func() {
		rcm(t, "--cluster", "fix", c.Addr(), "--cluster-yes").exits(1).says("Fix these slots by covering with a random node?")
	})
	command(t, "--cluster", "fix", c.Addr()).input("yes\nyes\n").run().ok().says("covering with those nodes?", "[OK] All 16384 slots covered.")
	expectSlots(t, c, first, "0-5460")
	expectSlots(t, c, last, "10923-16383")
	expectSound(t, last)
	want.Expect(t, c.Contents())
}

func TestFixSettlesRivalClaimsAndWrongViews(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: patient(), Masters: 3})
	low, bystander, high := c.Masters[0], c.Masters[1], c.Masters[2] // by epoch
	ofLow, ofHigh := newBreakage(low, 1), newBreakage(high, 16000)
	resume := silenceGossip(t, c)
	takeOver := func(server *testbed.Server, b breakage) {
		server.Must("CLUSTER", "DELSLOTS", int(b.slot))
		server.Must("CLUSTER", "ADDSLOTS", int(b.slot))
		server.Must("SET", b.keys[0], "stale")
		server.Must("SET", testbed.KeyIn(b.slot, "only"), "served")
	}
	takeOver(high, ofLow)
	takeOver(low, ofHigh)
	bystander.Must("CLUSTER", "SETSLOT", 50, "NODE", string(high.ID))
	rcm(t, "check", c.Addr()).exits(1).says("multiple-owners", "disagreement")

	if result := fix(t, c.Addr()); result.actions() != "withdraw align carry" || len(result.RescueFiles) != 1 {
		t.Errorf("got %+v", result)
	}
	resume()
	testbed.Settle(t, c.Members()...)
	expectSlots(t, c, high, "1,10923-16383")
	expectSound(t, low)
	contents, client := c.Contents(), c.Client()
	for key := range contents {
		if got := client.Get(t.Context(), key).Val(); got != "served" || len(contents) != 10 {
			t.Errorf("%s holds %q, among %d keys", key, got, len(contents))
		}
	}
}

func TestFixCorrectsAReplicasView(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1})
	// Slots go to a master with a lower epoch, which a replica will not believe.
	low, high := c.Masters[0], c.Masters[1]
	for _, master := range []*testbed.Server{high, low} {
		master.Must("CLUSTER", "SETSLOT", 16000, "NODE", string(low.ID))
	}
	fix(t, c.Addr())
	expectSlots(t, c, c.Owner(16000), c.Owner(16000).Slots().String())
	expectSound(t, c.Replicas[0])
}
