package e2e

import (
	"os"
	"slices"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// passage is a proxied cluster with keys, in which slots go from the first
// master to the last.
type passage struct {
	*testbed.Cluster
	*tap
	t              *testing.T
	source, target *testbed.Server
	want           testbed.Contents
}

func newPassage(t *testing.T, layout testbed.Layout, keys int) *passage {
	t.Helper()
	layout.Proxied = true
	c := testbed.NewCluster(t, layout)
	c.Load(keys, 20)
	masters := slices.Concat(c.Masters, c.Empty)
	return &passage{c, newTap(c), t, masters[0], masters[len(masters)-1], c.Contents()}
}

// reshard moves by MIGRATE, unless the flags say whether to move atomically.
func (p *passage) reshard(slots string, flags ...string) *process {
	if !slices.Contains(flags, "--atomic") {
		flags = append(flags, "--migrate")
	}
	return command(p.t, append([]string{"reshard", p.Addr(), "--to", p.target.Addr(), "--slot-range", slots, "--yes"}, flags...)...)
}

// reshardBy takes "migrate", or a value of --atomic.
func (p *passage) reshardBy(method, slots string, flags ...string) *process {
	if method != "migrate" {
		flags = append(flags, "--atomic", method)
	}
	return p.reshard(slots, flags...)
}

// holdAt starts rcm, and returns when it has been caught at the nth command of a step.
func (p *passage) holdAt(s step, nth int, rcm *process) (*running, *trap) {
	p.t.Helper()
	trap, r := p.trap(p.t, ends{p.source, p.target}, s, nth), rcm.background()
	trap.await(r)
	return r, trap
}

// holdMidway starts a move that begins with the source's lowest slot, and returns when that
// slot has keys on both sides. The first burst of a move has just one key.
func (p *passage) holdMidway(rcm *process) (*running, *trap) {
	p.t.Helper()
	slot := p.source.Slots().Ranges()[0].First
	p.source.Must("MSET", testbed.KeyIn(slot, "a"), 1, testbed.KeyIn(slot, "b"), 2)
	p.want = p.Contents()
	return p.holdAt(stepMigrate, 2, rcm)
}

// killMidway leaves slots open, with keys on both sides.
func (p *passage) killMidway(rcm *process) {
	p.t.Helper()
	r, trap := p.holdMidway(rcm)
	r.kill()
	trap.release(testbed.CutBefore)
	awaitUnlocked(p.t, p.Cluster)
	if openSlots(p.Cluster).IsZero() {
		p.t.Fatal("the kill left no slot open")
	}
}

func (p *passage) expectWhole() {
	p.t.Helper()
	expectClosed(p.t, p.Cluster)
	p.want.Expect(p.t, p.Contents())
}

func expectClosed(t *testing.T, c *testbed.Cluster) {
	t.Helper()
	if open := openSlots(c); !open.IsZero() {
		t.Fatalf("%v: %s", errStillOpen, open)
	}
}

// Guarantee: on Ctrl-C or SIGTERM, a move finishes its open slots and exits 130. A second
// signal stops it at once.
func TestASignalFinishesTheOpenSlotsAndASecondDoesNot(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 10_000)
	interrupt := func(signal os.Signal) (*running, *trap) {
		r, trap := p.holdMidway(p.reshard("0-3999", "--json"))
		r.signal(signal)
		r.awaitWords("Stopping at the next safe point")
		return r, trap
	}
	for _, signal := range []os.Signal{os.Interrupt, syscall.SIGTERM} {
		before := p.target.Slots()
		r, trap := interrupt(signal)
		open := p.source.View().Open()
		trap.release(testbed.Pass)
		d := decode[ignored, moveResult](r.wait().exits(130).says("no slot is open"))
		if d.Error.Code != "interrupted" || d.Result.Slots != open.Len() {
			t.Errorf("%d slots were open, and the document is %+v", open.Len(), d)
		}
		expectSlots(t, p.Cluster, p.target, before.Union(open).String())
		p.expectWhole()
	}

	r, trap := interrupt(os.Interrupt)
	r.signal(os.Interrupt)
	r.wait().exits(130).says("stopped at once", "run the command again")
	trap.release(testbed.Pass)
	awaitUnlocked(t, p.Cluster)
	p.reshard("0-3999").run().ok()
	expectSlots(t, p.Cluster, p.target, "0-3999,8192-16383")
	p.expectWhole()
}

func TestASourceThatWaitsForItsTurnOpensNothingAfterASignal(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 3, Empty: 1}, 0)
	var opened atomic.Int64
	resume := make(chan struct{})
	p.set(func(_ *testbed.Server, command []string) testbed.Verdict {
		if hasWords(command, "MIGRATING") {
			opened.Add(1)
			select {
			case <-resume:
			case <-t.Context().Done():
			}
		}
		return testbed.Pass
	})
	r := p.reshard("0,6000,12000", "--json", "--connect-timeout", "60").background()
	awaitTrue(t, "two sources open a slot", func() bool { return opened.Load() >= 2 && p.target.View().Open().Len() == 3 })
	r.signal(os.Interrupt)
	r.awaitWords("Stopping at the next safe point")
	before := opened.Load() // all three, if the link seemed slow
	close(resume)
	if moved := decode[ignored, moveResult](r.wait().exits(130)).Result.Slots; int64(moved) != before {
		t.Errorf("%d slots were open, and %d have moved", before, moved)
	}
	p.expectWhole()
}

func TestAnInterruptedDrainReportsWhatHasMoved(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 1000)
	r, trap := p.holdAt(stepMigrate, 1, command(t, "del-node", p.target.Addr(), p.source.Addr(), "--drain", "--migrate", "--json"))
	r.signal(os.Interrupt)
	r.awaitWords("Stopping at the next safe point")
	trap.release(testbed.Pass)
	result := decode[ignored, struct {
		Told  int
		Moved moveResult
	}](r.wait().exits(130)).Result
	if moved := cluster.SlotCount/2 - p.source.Slots().Len(); moved == 0 || result.Moved.Slots != moved || result.Told != 0 {
		t.Errorf("%d slots have moved, and the result is %+v", moved, result)
	}
	p.expectWhole()
}

// Guarantee: after kill -9, the next command finishes the half-moved slots and then does its
// own work.
func TestTheNextCommandFinishesWhatAKillLeft(t *testing.T) {
	t.Parallel()
	// Slots 0-99 were on their way from the first master to the last, which was empty.
	for name, test := range map[string]struct {
		args   func(p *passage) []string
		counts []int
	}{
		"rebalance": {func(p *passage) []string { return []string{"rebalance", p.Addr(), "--weight", p.Addr() + "=2"} }, []int{8192, 4096, 4096}},
		"reshard of other slots": {func(p *passage) []string {
			return []string{"reshard", p.Addr(), "--to", p.Masters[1].Addr(), "--slot-range", "200-209", "--yes"}
		}, []int{8082, 8202, 100}},
		"reshard back": {func(p *passage) []string {
			return []string{"reshard", p.Addr(), "--to", p.source.Addr(), "--slot-range", "0-49", "--yes"}
		}, []int{8142, 8192, 50}},
		"drain of the source": {func(p *passage) []string {
			return []string{"del-node", p.Masters[1].Addr(), p.source.Addr(), "--drain"}
		}, []int{0, 8192, 8192}},
		"drain of the target": {func(p *passage) []string { return []string{"del-node", p.Addr(), p.target.Addr(), "--drain"} }, []int{8192, 8192, 0}},
		"classic rebalance": {func(p *passage) []string {
			return []string{"--cluster", "rebalance", p.Addr(), "--cluster-weight", string(p.source.ID) + "=2"}
		}, []int{8192, 4096, 4096}},
		"classic reshard": {func(p *passage) []string {
			return []string{
				"--cluster", "reshard", p.Addr(), "--cluster-from", string(p.source.ID), "--cluster-to", string(p.target.ID), "--cluster-slots", "10", "--cluster-yes",
			}
		}, []int{8082, 8192, 110}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPassage(t, testbed.Layout{Masters: 2, Empty: 1}, 10_000)
			p.killMidway(p.reshard("0-99"))
			rcm(t, test.args(p)...).ok()
			p.expectWhole()
			expectCounts(t, p.Members(), test.counts...)
		})
	}
}

// Guarantee: rcm leaves another tool's move alone, if it can see it.
func TestAMoveThatRedisCLIIsDrivingIsLeftAlone(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 0)
	p.LoadNamed(testbed.KeyIn(0, ""), 1500, 10)
	p.want = p.Contents()
	var fast atomic.Bool
	begun := make(chan struct{}, 1)
	p.set(stepMigrate.of(ends{p.source, p.target}, func([]string) testbed.Verdict {
		if !fast.Load() { // slow enough to outlast any rcm
			time.Sleep(50 * time.Millisecond)
		}
		select {
		case begun <- struct{}{}:
		default:
		}
		return testbed.Pass
	}))
	other := redisCLI(t, "--cluster", "reshard", p.Addr(), "--cluster-from", string(p.source.ID), "--cluster-to", string(p.target.ID),
		"--cluster-slots", "1", "--cluster-pipeline", "1", "--cluster-yes").background()
	select {
	case <-begun:
	case <-other.ended:
		t.Fatal(other.wait())
	}
	expectUnchanged(t, p.Cluster, func() {
		p.reshard("0-9").run().exits(1).says("another tool is moving slots", "nothing was changed")
		rcm(t, "--cluster", "rebalance", p.Addr()).exits(1).says("another tool is moving slots")
	})
	fast.Store(true)
	other.wait().ok()
	p.expectWhole()
}

// Guarantee: a second rcm exits 3. The lock writes no key and ends with its process, and an
// rcm that loses it opens no more slots.
func TestOneRcmChangesAClusterAtATime(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 10_000)
	writes := func() int {
		return numberIn(p.source, "rdb_changes_since_last_save") + numberIn(p.target, "rdb_changes_since_last_save")
	}
	before := writes()
	holder, trap := p.holdAt(stepCount, 1, p.reshard("0-1999"))
	expectUnchanged(t, p.Cluster, func() {
		p.reshard("5").run().exits(3).says("another rcm", "nothing was changed")
		rcm(t, "rebalance", p.target.Addr(), "--weight", p.Addr()+"=2").exits(3)
		rcm(t, "del-node", p.target.Addr(), p.Addr(), "--drain").exits(3)
		rcm(t, "rebalance", p.Addr(), "--dry-run").ok()
	})
	if writes() != before {
		t.Fatal("the lock wrote a key")
	}
	holder.kill()
	trap.release(testbed.Pass)
	awaitUnlocked(t, p.Cluster)

	// A holder that loses the lock opens no more slots.
	holder, trap = p.holdMidway(p.reshard("0-1999"))
	open := p.source.View().Open()
	var relocking atomic.Bool
	p.set(func(_ *testbed.Server, command []string) testbed.Verdict {
		if hasWords(command, "NUMSUB") {
			relocking.Store(true)
			return testbed.CutBefore
		}
		return testbed.Pass
	})
	for _, server := range p.Members() {
		server.Must("CLIENT", "KILL", "TYPE", "pubsub")
	}
	awaitTrue(t, "rcm tries to lock again", relocking.Load)
	trap.release(testbed.Pass)
	holder.wait().exits(1).says("the lock on the cluster was lost", strconv.Itoa(open.Len())+" of 2,000 slots moved")
	expectSlots(t, p.Cluster, p.target, open.Union(cluster.SlotsIn(cluster.SlotRange{First: 8192, Last: 16383})).String())
	p.expectWhole()
}
