package e2e

import (
	"errors"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/rcm-cli/rcm/internal/move/atomicmigration"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func needsAtomicMigration(t *testing.T) {
	t.Helper()
	testbed.Needs(t, "atomic slot migration", atomicmigration.DialectOf(testbed.Version(t)) != atomicmigration.None)
}

// moveFirstHundred moves slots 0-99 to the second master.
func moveFirstHundred(t *testing.T, c *testbed.Cluster, flags ...string) *process {
	t.Helper()
	return command(t, append([]string{"reshard", c.Addr(), "--to", c.Masters[1].Addr(), "--slot-range", "0-99", "--yes"}, flags...)...)
}

func expectMethod(t *testing.T, r result, want string) {
	t.Helper()
	if got := decode[ignored, moveResult](r.ok()).Result.Method; got != want {
		t.Errorf("the method was %q, want %q: %s", got, want, r)
	}
}

// judgeJobs judges the first words between the two ends of each atomic job.
func judgeJobs(c *testbed.Cluster, verdict func() testbed.Verdict) {
	for _, server := range c.Members() {
		server.Proxy.SetJudge(func(command []string) testbed.Verdict {
			if len(command) > 1 && strings.EqualFold(command[1], "SYNCSLOTS") {
				return verdict()
			}
			return testbed.Pass
		})
	}
}

func TestAtomicMigrationIsUsedWhereItExists(t *testing.T) {
	t.Parallel()
	needsAtomicMigration(t)
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Replicas: 1, Empty: 2})
	c.Load(20_000, 20)
	testbed.LoadEveryType(t, c.Client())
	want, writer := c.Contents(), c.StartWriter()

	expectMethod(t, rcm(t, "rebalance", c.Addr(), "--use-empty-masters", "--max-slots", "6000", "--json"), "atomic")
	expectMethod(t, moveFirstHundred(t, c, "--rate", "1GB", "--json").run(), "atomic")
	expectMethod(t, rcm(t, "rebalance", c.Addr(), "--threshold", "0", "--max-slots", "50", "--atomic", "never", "--json"), nonAtomic(t))
	rcm(t, "--cluster", "rebalance", c.Addr(), "--cluster-weight", c.Addr()+"=0", "--cluster-use-atomic-slot-migration").ok()
	expectCounts(t, slices.Concat(c.Masters, c.Empty), 0, 4096, 4096, 4096, 4096)
	rcm(t, "check", c.Masters[1].Addr(), "--search-multiple-owners").ok()
	want.Expect(t, writer.Verify())
}

func TestAtomicAlwaysRefusesAServerWithoutIt(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "a want of atomic migration", atomicmigration.DialectOf(testbed.Version(t)) == atomicmigration.None)
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2})
	expectUnchanged(t, c, func() {
		moveFirstHundred(t, c, "--atomic", "always").run().exits(1).says("needs Valkey 9 or Redis 8.4")
	})
}

func TestAtomicMigrationNeedsTheReplicationLogin(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "atomic migration over a replication link", atomicmigration.DialectOf(testbed.Version(t)) == atomicmigration.Valkey)
	c := testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Password: "secret"}, Masters: 2})
	c.Load(5000, 10)
	source, target := c.Masters[0], c.Masters[1]
	source.Must("CONFIG", "SET", "primaryauth", "")
	moveFirstHundred(t, c, "-a", "secret", "--atomic", "always").run().exits(1).says("primaryauth")

	target.Must("ACL", "SETUSER", "narrow", "on", ">secret", "+psync", "+replconf", "+ping")
	source.Must("CONFIG", "SET", "primaryauth", "secret", "primaryuser", "narrow")
	expectMethod(t, moveFirstHundred(t, c, "-a", "secret", "--json").run().says("too few rights"), "migrate")
	wantCount(t, "keys", int64(len(c.Contents())), 5000)
}

func TestAFailedAtomicJobIsNotRetriedWithoutEnd(t *testing.T) {
	t.Parallel()
	needsAtomicMigration(t)
	c := testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Proxied: true}, Masters: 2})
	c.Load(5000, 10)
	want := c.Contents()
	judgeJobs(c, func() testbed.Verdict { return testbed.CutBefore })
	expectFallBack(t, c)
	rcm(t, "check", c.Addr()).ok().omits("atomic")
	want.Expect(t, c.Contents())
}

// expectFallBack is for a cluster in which every atomic job fails.
func expectFallBack(t *testing.T, c *testbed.Cluster) {
	t.Helper()
	expectUnchanged(t, c, func() {
		moveFirstHundred(t, c, "--atomic", "always").run().exits(1).says("the atomic migration failed: ")
	})
	expectMethod(t, moveFirstHundred(t, c, "--json").run().says("the atomic migration failed: ", "going on with "), nonAtomic(t))
	expectSlots(t, c, c.Masters[1], "0-99,8192-16383")
}

func TestAtomicJobsAreCancelledOnCtrlCAndAwaitedAfterAKill(t *testing.T) {
	t.Parallel()
	needsAtomicMigration(t)
	c := testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Proxied: true}, Masters: 2})
	c.Load(5000, 10)
	want := c.Contents()
	var held atomic.Int32
	gate := make(chan struct{})
	open := sync.OnceFunc(func() { close(gate) })
	t.Cleanup(open)
	judgeJobs(c, func() testbed.Verdict {
		held.Add(1)
		<-gate
		return testbed.Pass
	})
	stopMidJob := func(signal os.Signal) result {
		before, p := held.Load(), moveFirstHundred(t, c).start()
		testbed.Eventually(t, func() error {
			if held.Load() == before {
				return errors.New("no job has started")
			}
			return nil
		})
		testbed.Must(t, p.Process.Signal(signal))
		return p.wait()
	}

	expectUnchanged(t, c, func() { stopMidJob(os.Interrupt).exits(130).says("no slot is open") })
	rcm(t, "check", c.Addr()).ok().omits("atomic")

	stopMidJob(os.Kill)
	rcm(t, "check", c.Addr()).says("atomic", "0-99")
	next := moveFirstHundred(t, c).atTerminal().expect("Waiting for the atomic migration")
	open()
	next.wait().ok()
	expectSlots(t, c, c.Masters[1], "0-99,8192-16383")
	want.Expect(t, c.Contents())
}

func TestASignalLetsAValkeyJobEndThatIsHandingItsSlotsOver(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "Valkey's atomic migration", atomicmigration.DialectOf(testbed.Version(t)) == atomicmigration.Valkey)
	p := newPassage(t, testbed.Layout{Masters: 2}, 1000)
	r, trap := p.holdAt(step{name: "grant", at: theTarget, words: []string{"FAILOVER-GRANTED"}}, 1, p.reshard("0-9", "--atomic", "always"))
	r.signal(os.Interrupt)
	r.awaitWords("Stopping at the next safe point")
	var looks atomic.Int64
	p.set(func(_ *testbed.Server, command []string) testbed.Verdict {
		if hasWords(command, "CANCELSLOTMIGRATIONS") {
			t.Error("the source was told to take writes again")
		}
		looks.Add(1)
		return testbed.Pass
	})
	awaitTrue(t, "rcm goes on", func() bool { return looks.Load() > 10 })
	trap.release(testbed.Pass)
	r.wait().exits(130).says("10 of 10 slots moved")
	p.expectWhole()
}

// Guarantee: a job puts no more at stake than the target's replicas take in within about 100 ms.
func TestAtomicJobsAreAsSmallAsASlowReplicaNeeds(t *testing.T) {
	t.Parallel()
	needsAtomicMigration(t)
	const link, slotBytes = 1_000_000, 20_000
	p := newPassage(t, testbed.Layout{Masters: 2, Replicas: 1}, 0)
	for slot := range cluster.Slot(100) {
		p.source.Must("SET", testbed.KeyIn(slot, ""), testbed.Value(int(slot), slotBytes))
	}
	p.want = p.Contents()
	p.target.Proxy.SetReplicationRate(link)
	start, largest := atomicProtocol(testbed.Version(t))[0], atomic.Int64{}
	p.set(start.of(ends{p.source, p.target}, func(command []string) testbed.Verdict {
		const firstBound = 3                                                              // in both dialects
		slots, _ := cluster.ParseSlots(command[firstBound] + "-" + command[firstBound+1]) // none would fail the test
		largest.Store(max(largest.Load(), int64(slots.Len())))
		return testbed.Pass
	}))
	p.reshard("0-99", "--atomic", "always").run().ok()
	if bytes := largest.Load() * slotBytes; bytes == 0 || bytes > link/2 {
		t.Errorf("the largest job had %d bytes, for a link of %d a second", bytes, link)
	}
	p.expectWhole()
}

// Guarantee: a job that its target rejects loses nothing, and the move ends in another way.
func TestAGarbledJobIsNoLoss(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "Valkey's atomic migration", atomicmigration.DialectOf(testbed.Version(t)) == atomicmigration.Valkey)
	p := newPassage(t, testbed.Layout{Masters: 2}, 5000)
	// With I/O threads, a source does this to some jobs whose slots take writes.
	p.set(step{at: theTarget, words: []string{"SET"}, after: &atomicProtocol(testbed.Version(t))[0]}.of(ends{p.source, p.target}, func(command []string) testbed.Verdict {
		if !strings.HasSuffix(command[1], "rcm:trial") {
			command[0] = "LPOP"
		}
		return testbed.Altered
	}))
	expectMethod(t, p.reshard("0-99", "--atomic", "auto", "--json").run().says("going on with MIGRATE").omits("is lost"), "migrate")
	p.expectWhole()
}
