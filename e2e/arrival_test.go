package e2e

import (
	"bytes"
	"fmt"
	"math"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/internal/move/atomicmigration"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// loadHashes stores small hashes, which an atomic job sends as dumps.
func loadHashes(t *testing.T, c *testbed.Cluster, count int) {
	t.Helper()
	_, err := c.Client().Pipelined(t.Context(), func(p redis.Pipeliner) error {
		for i := range count {
			p.HSet(t.Context(), fmt.Sprint("hash:", i), "field", i)
		}
		return nil
	})
	testbed.Must(t, err)
}

// fromTheFuture returns a copy of a server that has only nines in its version.
func fromTheFuture(t *testing.T, binary string) string {
	t.Helper()
	program, err := os.ReadFile(binary)
	testbed.Must(t, err)
	version := []byte(regexp.MustCompile(`v=(\S+)`).FindStringSubmatch(newProcess(t, binary, "--version").run().ok().stdout)[1] + "\x00")
	return writeProgram(t, "server", bytes.ReplaceAll(program, version, regexp.MustCompile(`\d`).ReplaceAll(version, []byte("9"))))
}

// Guarantee: a move is refused if the target cannot load the keys.
func TestAnOlderTargetIsRefusedWhateverItsVersionSays(t *testing.T) {
	t.Parallel()
	newer, older := testbed.Binary(t), testbed.OlderBinary(t)
	for name, specs := range map[string][2]testbed.Spec{
		"as released":    {{Binary: newer}, {Binary: older}},
		"newer than rcm": {{Binary: fromTheFuture(t, newer)}, {Binary: fromTheFuture(t, older)}},
		"not to be asked": {
			{Binary: fromTheFuture(t, newer), Config: []string{"user default on nopass ~* &* +@all -function"}}, {Binary: older},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			testbed.Needs(t, "a way to ask for the dump format", name == "as released" || testbed.Version(t).AtLeast(7, 4))
			p := pairOf(t, specs[0], specs[1])
			loadHashes(t, p.Cluster, 20_000)
			p.want = p.Contents()
			expectUnchanged(t, p.Cluster, func() {
				rcm(t, "reshard", p.Addr(), "--from", p.source.Addr(), "--to", p.target.Addr(), "--slots", "2000", "--yes").
					exits(1).says("load the dump format", p.target.Addr())
			})
			p.expectWhole()
		})
	}
}

// Guarantee: a move is refused if a replica of the target cannot load the keys.
func TestATargetWithAnOlderReplicaIsRefused(t *testing.T) {
	t.Parallel()
	// In an upgrade the replicas go first and take over, and the old masters follow them.
	older, newer := testbed.StartSeveral(t, 2, testbed.Spec{Binary: testbed.OlderBinary(t)}), testbed.StartSeveral(t, 2, testbed.Spec{})
	c := testbed.Form(t, older, nil, newer)
	c.Load(20_000, 20)
	want := c.Contents()
	for _, replica := range newer {
		rcm(t, "failover", c.Addr(), replica.Addr()).ok()
	}
	args := []string{"reshard", c.Addr(), "--to", newer[1].Addr(), "--slot-range", "0-1999", "--yes"}
	expectUnchanged(t, c, func() {
		rcm(t, args...).exits(1).says(older[1].Addr()+", a replica of "+newer[1].Addr(), "cannot load the dump format", "upgrade it first")
	})

	older[1].Upgrade()
	testbed.Settle(t, c.Members()...)
	rcm(t, args...).ok()
	rcm(t, "failover", c.Addr(), older[1].Addr()).ok()
	want.Expect(t, c.Contents())
}

// without returns a server that lacks commands. With COMMAND among them, nothing
// shows that beforehand.
func without(commands ...string) (spec testbed.Spec) {
	for _, name := range commands {
		spec.Config = append(spec.Config, "rename-command "+name+` ""`)
	}
	return spec
}

// Guarantee: no key is sent to a target that would drop it.
func TestAnAtomicMoveRisksNoKeyOnATargetThatDropsThem(t *testing.T) {
	t.Parallel()
	needsAtomicMigration(t)
	for _, specs := range [][2]testbed.Spec{
		{{}, without("RESTORE", "HMSET", "COMMAND")},
		{without("RESTORE", "HMSET"), without("RESTORE", "HMSET")},
	} {
		p := pairOf(t, specs[0], specs[1])
		loadHashes(t, p.Cluster, 20_000)
		p.want = p.Contents()
		expectUnchanged(t, p.Cluster, func() { p.reshard("0-1999", "--atomic", "always").run().exits(1).says("renamed") })
		expectMethod(t, p.reshard("0-1999", "--atomic", "auto", "--json").run().says("renamed"), nonAtomic(t))
		p.expectWhole()
	}
}

func numberOfKeysIn(t *testing.T, server *testbed.Server, slots string) (keys int64) {
	t.Helper()
	set, err := cluster.ParseSlots(slots)
	testbed.Must(t, err)
	for slot := range set.All() {
		keys += server.ClusterCountKeysInSlot(t.Context(), int(slot)).Val()
	}
	return keys
}

// Guarantee: keys are checked after each window, and a loss exits 1 and names the slots.
func TestAMoveStopsAtTheFirstKeyThatDoesNotArrive(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 10_000)
	doomed := testbed.KeyIn(600, "doomed")
	p.source.Must("SET", doomed, "value")
	p.set(stepRestore.of(ends{p.source, p.target}, func(command []string) testbed.Verdict {
		if command[1] == doomed {
			copy(command, []string{"CONFIG", "SET", "maxmemory", "0"}) // the target answers OK, and stores nothing
		}
		return testbed.Altered
	}))
	r := p.reshard("0-3999", "--json").run().exits(1).says("data is lost in 1 slot (600)", "lacks 1 key ", "no slot is open")
	if got := decode[ignored, moveResult](r).Result; got.Slots != 1024 || got.Keys != numberOfKeysIn(t, p.target, "0-3999") {
		t.Errorf("want the run to stop with that window, and report the keys that are there; got %+v", got)
	}
}

// Guarantee: a move that has lost keys exits 1 and names the slots.
func TestATargetThatRestartsEmptyFailsTheMove(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 10_000)
	r, trap := p.holdAt(stepImporting, 513, p.reshard("0-3999", "--json")) // the first window is done and checked
	p.target.Restart()
	trap.release(testbed.Pass)
	ended := r.wait().exits(1).says("data may be lost in", p.target.Addr(), "no slot is open")
	if moved := decode[ignored, moveResult](ended).Result.Slots; moved > 1024 {
		t.Errorf("the run went on to move %d slots", moved)
	}
}

func TestKeysThatClientsRemoveMeanwhileAreNoLoss(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 0)
	for slot := range cluster.Slot(4) {
		p.LoadNamed(testbed.KeyIn(slot, ""), 10, 10)
	}
	p.source.Must("RPUSH", testbed.KeyIn(4, "queue"), "job")
	r, trap := p.holdAt(stepImporting, 1, p.reshard("0-9", "--json"))
	for _, key := range p.source.ClusterGetKeysInSlot(t.Context(), 0, 10).Val() {
		p.source.Must("PEXPIRE", key, 1)
	}
	p.source.Must("EVAL", "return redis.call('DEL', unpack(KEYS))", 2, testbed.KeyIn(1, "0"), testbed.KeyIn(1, "1"))
	p.source.Must("LPOP", testbed.KeyIn(4, "queue"))
	awaitTrue(t, "the keys have not expired", func() bool { return len(p.source.Keys(t.Context(), testbed.KeyIn(0, "*")).Val()) == 0 })
	trap.release(testbed.Pass)
	wantCount(t, "keys", decode[ignored, moveResult](r.wait().ok()).Result.Keys, 28)
}

// Guarantee: a key arrives even if its expiry would overflow on the target.
func TestKeysThatExpireAtTheEndOfTimeArrive(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 0)
	p.target.Proxy.SetRoundTrip(4 * time.Millisecond) // the target's clock moves on meanwhile
	for i, atomic := range []string{"migrate", "never", "auto"} {
		for slot := range cluster.Slot(10) {
			key := testbed.KeyIn(10*cluster.Slot(i)+slot, "")
			p.source.Must("HSET", key, "field", "value")
			p.source.Must("PEXPIREAT", key, math.MaxInt64)
		}
		p.want = p.Contents()
		p.reshardBy(atomic, fmt.Sprint(10*i, "-", 10*i+9)).run().ok()
		p.expectWhole()
	}
}

// Guarantee: a move does not change the target's function libraries.
func TestAnAtomicMoveLeavesTheTargetsFunctionsAlone(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "atomic jobs that copy functions", atomicmigration.DialectOf(testbed.Version(t)) == atomicmigration.Redis)
	p := newPassage(t, testbed.Layout{Masters: 2}, 2000)
	p.source.Must("FUNCTION", "LOAD", greeter)
	p.target.Must("FUNCTION", "LOAD", strings.Replace(greeter, "hello", "hello again", 1))
	p.reshard("0-99", "--atomic", "always").run().exits(1).says("function library greeter")
	expectMethod(t, p.reshard("0-99", "--atomic", "auto", "--json").run().says("function library greeter"), "copy")
	expectEqual(t, p.target.Must("FCALL", "greet", 0), "hello again")

	// A library that only the target has is in no danger.
	p.target.Must("FUNCTION", "LOAD", "REPLACE", greeter)
	p.target.Must("FUNCTION", "LOAD", strings.ReplaceAll(greeter, "greet", "meet"))
	expectMethod(t, p.reshard("100-199", "--atomic", "auto", "--json").run(), "atomic")
	expectEqual(t, p.target.Must("FCALL", "meet", 0), "hello")
}

func TestALossIsNoticedAmongKeysWithTTLsAndBesideAQueueWorker(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 0)
	for slot := range cluster.Slot(600) {
		p.source.Must("SET", testbed.KeyIn(slot, ""), "value", "EX", 500)
	}
	r, trap := p.holdAt(stepImporting, 513, p.reshard("0-599", "--json"))
	for range 600 {
		p.target.Must("LPOP", testbed.KeyIn(16000, "queue"))
	}
	p.target.Must("FLUSHALL")
	trap.release(testbed.Pass)
	expectEqual(t, decode[ignored, moveResult](r.wait().exits(1)).Result.LostSlots, "0-511")
}

func TestKeysThatExpireAreNoLossOnceTheStatisticsAreGone(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 0)
	for slot := range cluster.Slot(100) {
		p.source.Must("SET", testbed.KeyIn(slot, ""), "value", "EX", 3)
	}
	r, trap := p.holdAt(stepImporting, 513, p.reshard("0-599", "--connect-timeout", "60"))
	awaitTrue(t, "the keys have not expired", func() bool { return p.target.Must("DBSIZE") == "0" })
	p.source.Must("CONFIG", "RESETSTAT")
	p.target.Must("CONFIG", "RESETSTAT")
	trap.release(testbed.Pass)
	r.wait().ok().omits("warning")
}
