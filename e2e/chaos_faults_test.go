package e2e

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// fault is something that can go wrong while a command is held back.
type fault struct {
	name      string
	strike    func(*blow)
	everyStep bool // in the quick set too
	ofNode    bool
	ofCopy    bool // only a move by copying survives it
	flags     []string
}

var (
	givesUpSoon = []string{"--connect-timeout", "1"}
	// A MIGRATE that times out leaves keys in doubt, which a dead rcm cannot name.
	waitsLong = []string{"--timeout", "60000"}
)

var faults = slices.Concat(
	[]fault{
		{name: "cut before", everyStep: true, strike: func(b *blow) { b.cut(testbed.CutBefore) }},
		{name: "cut after", everyStep: true, strike: func(b *blow) { b.cut(testbed.CutAfter) }},
		{name: "kill before", everyStep: true, flags: waitsLong, strike: func(b *blow) { b.kill(testbed.CutBefore) }},
		{name: "kill after", everyStep: true, flags: waitsLong, strike: func(b *blow) { b.kill(testbed.Pass) }},
		{name: "interrupt", strike: (*blow).interrupt},
	},
	faultsOf(theSource), faultsOf(theTarget),
)

func faultsOf(end side) []fault {
	of := func(name string, flags []string, strike func(*blow, *testbed.Server)) fault {
		return fault{name: fmt.Sprintf(name, end), ofNode: true, flags: flags, strike: func(b *blow) { strike(b, b.ends[end]) }}
	}
	return []fault{
		of("fail the %s over", nil, (*blow).failOverByHand),
		of("kill, then fail the %s over", waitsLong, (*blow).killAndFailOver),
		of("crash the %s", nil, (*blow).crash),
		of("restart the %s", nil, (*blow).restart),
		of("freeze the %s", givesUpSoon, (*blow).freeze),
		of("freeze the %s until it is replaced", givesUpSoon, (*blow).freezeUntilReplaced),
		{name: fmt.Sprintf("crash the %s ahead of its replica", end), ofNode: true, ofCopy: true, strike: func(b *blow) { b.crashWhileAhead(b.ends[end]) }},
	}
}

// blow is a trial at the moment at which a command has been caught.
type blow struct {
	*trial
	trap *trap
	rcm  *running
}

func (b *blow) isAt(steps ...step) bool {
	return slices.ContainsFunc(steps, func(s step) bool { return s.name == b.trap.step.name })
}

func (b *blow) end() result {
	b.runs = append(b.runs, b.rcm.wait())
	return b.runs[len(b.runs)-1]
}

// completes expects the run to get over the fault by itself. Only one that has
// not begun may give up, and one whose fault may have revived what the writer deleted.
func (b *blow) completes() {
	b.t.Helper()
	if r := b.end(); r.code != 0 && (r.code != 1 || !b.isAt(stepLock, stepCount) && revivedSlots(r).IsZero()) {
		b.t.Fatal("the run did not complete")
	}
}

// revivedSlots returns the slots in which a failed run says that deleted keys may be back.
func revivedSlots(r result) (all cluster.SlotSet) {
	for _, match := range regexp.MustCompile(`deleted keys may be back in [^(:]+\(([-\d,]+)\)`).FindAllStringSubmatch(r.stderr, -1) {
		slots, err := cluster.ParseSlots(match[1])
		testbed.Must(r.exits(1).t, err)
		all = all.Union(slots)
	}
	return all
}

func (b *blow) cut(verdict testbed.Verdict) {
	b.trap.release(verdict)
	b.completes()
}

func (b *blow) kill(verdict testbed.Verdict) {
	b.rcm.kill()
	if b.trap.step.byNode { // the link between two nodes does not end with rcm
		verdict = testbed.Pass
	}
	b.trap.release(verdict)
	b.end()
}

func (b *blow) interrupt() {
	b.rcm.signal(os.Interrupt)
	b.trap.release(testbed.Pass)
	if r := b.end(); r.code != 0 {
		r.exits(130)
	}
	if open := openSlots(b.Cluster); !open.IsZero() {
		b.t.Fatalf("%v: %s", errStillOpen, open)
	}
}

// beforeReplacing stops the writer, and keeps it clear of what no client can
// prevent when a master is replaced. docs/guarantees.md lists those limits.
func (b *blow) beforeReplacing(master *testbed.Server) {
	b.writer.Pause()
	b.catchUp(master)
	source, target := b.ends[theSource], b.ends[theTarget]
	if master != source {
		return
	}
	// The promoted replica may not know that the slots are open. Then it takes the keys that
	// have left for missing, and does not delete them.
	if !versionOf(source).Valkey {
		for _, slot := range b.filled {
			if !target.Slots().Has(slot) && (!b.trap.step.copies || b.isAt(stepSwitch, stepEndOfSwitch) || source.View().Open().Has(slot)) {
				b.writer.OnlySet(target.ClusterGetKeysInSlot(b.t.Context(), int(slot), 1000).Val()...)
			}
		}
	}
	// Nor may it have heard which slots the target has taken.
	_, snapshot := b.Observe()
	if !compat.BroadcastsClaims.On(snapshot.Node(target.ID)) {
		testbed.Eventually(b.t, func() error {
			if !b.partner(source).View().Member(target.ID).Slots.Equal(target.Slots()) {
				return fmt.Errorf("%s has not heard of the target's slots", b.partner(source))
			}
			return nil
		})
	}
}

func (b *blow) failOverByHand(master *testbed.Server) {
	b.beforeReplacing(master)
	b.failOver(master)
	// After the last check, nothing can tell the promoted replica not to take writes in the slots.
	if master != b.ends[theSource] || !b.isAt(stepClaim, stepBeforeClaim) || versionOf(master).Valkey {
		b.writer.Resume()
		b.writer.AwaitSteps()
	}
	b.trap.release(testbed.Pass)
	b.completes()
	b.writer.Resume()
}

func (b *blow) killAndFailOver(master *testbed.Server) {
	b.kill(testbed.CutBefore)
	b.beforeReplacing(master)
	b.failOver(master)
	b.wroteTwice = master == b.ends[theSource] && !versionOf(master).Valkey
	b.writer.Resume()
}

// A run ends without a master that was replaced, unless it says one of these.
const (
	awaitsFormerTarget = "may have failed while it was importing"
	awaitsReplica      = "NOREPLICAS"
)

func (b *blow) crash(master *testbed.Server) {
	b.beforeReplacing(master)
	master.Kill()
	b.writer.Resume()
	b.trap.release(testbed.Pass)
	b.awaitPromotion(master)
	b.rcm.awaitWordsOrEnd(awaitsFormerTarget, awaitsReplica)
	b.rejoin(master)
	b.completes()
}

// crashWhileAhead lets the move go on for a random number of commands that do not reach the
// master's replica. No client writes meanwhile, so nothing may be lost.
func (b *blow) crashWhileAhead(master *testbed.Server) {
	b.beforeReplacing(master)
	b.stopReplication(master)
	left, due := atomic.Int64{}, make(chan struct{})
	left.Store(1 + b.random.Int64N(100))
	crashNow := sync.OnceFunc(func() { close(due) })
	b.set(func(_ *testbed.Server, command []string) testbed.Verdict {
		if left.Add(-1) == 0 || hasWords(command, "WAIT") {
			crashNow()
		}
		return testbed.Pass
	})
	b.trap.release(testbed.Pass)
	select {
	case <-due:
	case <-b.rcm.ended:
	}
	b.crashAhead(master)
	b.rcm.awaitWordsOrEnd(awaitsReplica)
	b.rejoin(master)
	b.completes()
	b.writer.Resume()
}

// restart is that of a node that has all its data on disk.
func (b *blow) restart(master *testbed.Server) {
	b.writer.Pause()
	// In one step, or keys that are on their way could be acknowledged after the save.
	last := master.Pipeline()
	last.Save(b.t.Context())
	last.Do(b.t.Context(), "CLIENT", "PAUSE", 60_000)
	_, err := last.Exec(b.t.Context())
	testbed.Must(b.t, err)
	master.Kill()
	b.writer.Resume()
	b.trap.release(testbed.Pass)
	master.Restart()
	b.completes()
}

func (b *blow) freeze(master *testbed.Server) {
	master.Freeze()
	b.trap.release(testbed.Pass)
	b.awaitFailed(master)
	master.Thaw()
	b.completes()
}

func (b *blow) freezeUntilReplaced(master *testbed.Server) {
	b.beforeReplacing(master)
	held := master.Keys(b.t.Context(), "*").Val()
	master.Freeze()
	b.writer.Resume()
	b.trap.release(testbed.Pass)
	b.awaitPromotion(master)
	// While the move waits, a source that has switched sends every command to the frozen master.
	if waits := b.rcm.awaitWordsOrEnd(awaitsFormerTarget, awaitsReplica); !waits || !b.trap.step.copies {
		b.writer.AwaitSteps()
	}
	// For a moment it takes itself for the master. What it acknowledges then is lost,
	// and it runs the MIGRATE that it had been sent.
	for _, key := range held {
		if _, sent := b.trap.sent.Load(key); sent && master == b.ends[theSource] {
			b.forgiven = append(b.forgiven, key)
		}
	}
	b.writer.Pause()
	master.Thaw()
	// A server bug: it fails an assertion if it runs the pause that it had been sent, and then hears that it has lost slots.
	if master == b.ends[theSource] && b.trap.step.copies {
		awaitTrue(b.t, "it has not stepped down", func() bool { return master.ExcuseCrash("PAUSE_ACTION_REPLICA") || master.Field("role") == "slave" })
	}
	b.rejoin(master)
	b.writer.Resume()
	// Before 7.2 it deletes the keys of slots that it loses one by one, and then resumes
	// replication as if it had them. rcm must say so, and the manual advises a restart.
	old := !versionOf(master).AtLeast(7, 2)
	if old && strings.Contains(b.rcm.wait().stderr, master.Addr()+" has diverged") {
		b.end().exits(1)
	} else {
		b.completes()
	}
	if old {
		master.Restart()
		b.catchUp(b.partner(master))
	}
}
