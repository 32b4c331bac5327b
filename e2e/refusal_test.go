package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// refusal is a way to make a master refuse writes, and to end that.
type refusal struct {
	name, says   string
	start, clear func(*testing.T, *testbed.Server)
}

func configure(pairs ...string) func(*testing.T, *testbed.Server) {
	return func(_ *testing.T, server *testbed.Server) {
		for pair := range slices.Chunk(pairs, 2) {
			server.Must("CONFIG", "SET", pair[0], pair[1])
		}
	}
}

// failToSave puts a directory where the server wants its RDB file.
func failToSave(t *testing.T, server *testbed.Server) {
	t.Helper()
	file := filepath.Join(server.Dir, "dump.rdb")
	testbed.Must(t, errors.Join(os.RemoveAll(file), os.MkdirAll(filepath.Join(file, "in the way"), 0o700)))
	server.Must("CONFIG", "SET", "save", "3600 1")
	server.Must("BGSAVE")
	testbed.Eventually(t, func() error { return expectField(server, "rdb_last_bgsave_status", "err") })
}

func saveAgain(t *testing.T, server *testbed.Server) {
	t.Helper()
	testbed.Must(t, os.RemoveAll(filepath.Join(server.Dir, "dump.rdb")))
	testbed.Eventually(t, func() error {
		server.BgSave(t.Context()) // one may be running
		return expectField(server, "rdb_last_bgsave_status", "ok")
	})
}

var (
	tooFewReplicas = refusal{"NOREPLICAS", "--replica --master-id", configure("min-replicas-to-write", "1"), configure("min-replicas-to-write", "0")}
	cannotSave     = refusal{"MISCONF", "BGSAVE", failToSave, saveAgain}
	full           = refusal{"OOM", "CONFIG SET maxmemory", configure("maxmemory", "100000"), configure("maxmemory", "0")}
	paused         = refusal{
		"paused", "CLIENT UNPAUSE",
		func(_ *testing.T, s *testbed.Server) { s.Must("CLIENT", "PAUSE", 600_000, "WRITE") },
		func(_ *testing.T, s *testbed.Server) { s.Must("CLIENT", "UNPAUSE") },
	}
)

func TestCheckFindsAnOwnerThatRefusesWrites(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2})
	owner := c.Masters[1]
	reading, _ := documentedRights(t, "rcm-read", "reading")
	setUser(t, c.Masters, "reader", append(reading, "nopass")...)
	for _, r := range []refusal{tooFewReplicas, cannotSave, full, paused} {
		r.start(t, owner)
		found := check(t, c.Addr(), "--connect-timeout", "4")
		found.finds("error refuses-writes", owner)
		found.exits(1).says(r.name, r.says)
		if r.name != paused.name { // Redis shows a pause only to a client that writes
			check(t, c.Addr(), "--user", "reader").exits(1).says(r.name, r.says)
			rcm(t, "fix", c.Addr()).exits(1).says(r.name, r.says)
		}
		r.clear(t, owner)
		check(t, c.Addr()).ok()
	}
	expectEqual(t, c.Keys(), 0)
}

// Guarantee: no move starts to a target that refuses writes, for too few replicas, a failed
// save, no memory or a pause.
func TestATargetThatRefusesWritesIsRefused(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 0) // slots without keys would refuse writes too
	for _, r := range []refusal{tooFewReplicas, cannotSave, full, paused} {
		r.start(t, p.target)
		expectUnchanged(t, p.Cluster, func() {
			p.reshard("0-99", "--atomic", "auto", "--connect-timeout", "2").run().exits(1).says(p.target.Addr()+" refuses writes", r.name, r.says)
		})
		r.clear(t, p.target)
	}

	// MIGRATE is a write on the source too.
	p.source.Must("SET", testbed.KeyIn(0, ""), "value")
	cannotSave.start(t, p.source)
	expectUnchanged(t, p.Cluster, func() { p.reshard("0-99").run().exits(1).says(p.source.Addr() + " refuses writes") })
	cannotSave.clear(t, p.source)
	full.start(t, p.source)
	p.reshard("0-99").run().ok()
}

// Guarantee: the refusal of a target that takes no writes says how to repair it.
func TestANewMasterThatNeedsAReplicaIsRefusedWithTheCure(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Replicas: 1, Spare: 2, Spec: testbed.Spec{Config: []string{"min-replicas-to-write 1"}}})
	awaitWritable(t, c)
	c.Load(10_000, 20)
	want, writer := c.Contents(), c.StartWriter()
	r := rcm(t, "add-node", c.Spare[0].Addr(), c.Addr(), "--rebalance", "--json").exits(1).says("min-replicas-to-write")
	expectBlank(t, c.Spare[0])
	expectClosed(t, c)

	followAdvice(t, decode[ignored, ignored](r).Error.Message, c.Spare[1])
	expectCounts(t, append(c.Masters, c.Spare[0]), 4096, 4096, 4096, 4096)
	want.Expect(t, writer.Verify())
}

// expectOnlyTouchedOpen checks that slots are open, and that keys have moved in each.
func (p *passage) expectOnlyTouchedOpen() cluster.SlotSet {
	p.t.Helper()
	open := openSlots(p.Cluster)
	if open.IsZero() {
		p.t.Fatal("no slot is open")
	}
	for slot := range open.All() {
		if p.target.ClusterCountKeysInSlot(p.t.Context(), int(slot)).Val() == 0 {
			p.t.Fatalf("slot %d is open, among %s, and the target has no key in it", slot, open)
		}
	}
	return open
}

// Guarantee: if the target starts to refuse writes, the open slots in which it has no key are
// closed.
// A run retries NOREPLICAS until its deadline, so pkg/reshard tests that refusal, on a fake clock.
func TestARefusalInMidMoveClosesTheUntouchedSlots(t *testing.T) {
	t.Parallel()
	for _, refusal := range []refusal{cannotSave, full} {
		t.Run(refusal.name, func(t *testing.T) {
			t.Parallel()
			p := newPassage(t, testbed.Layout{Masters: 2, Spec: testbed.Spec{Config: []string{"cluster-node-timeout 3000"}}}, 10_000)
			r, trap := p.holdMidway(p.reshard("0-999", "--json"))
			refusal.start(t, p.target)
			trap.release(testbed.Pass)
			ended := r.wait().exits(1).says("refuses writes", refusal.says, "clients cannot write new keys or those that have moved")
			expectEqual(t, decode[ignored, moveResult](ended).Result.OpenSlots, p.expectOnlyTouchedOpen().String())
			p.source.Must("SET", testbed.KeyIn(500, "new"), "value")
			p.source.Must("DEL", testbed.KeyIn(500, "new"))

			refusal.clear(t, p.target)
			p.reshard("0-999").run().ok()
			p.expectWhole()
		})
	}
}

// Guarantee: a target that refuses writes can be repaired while its slots are open.
func TestOpenSlotsDoNotBlockTheirCure(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2, Spare: 1}, 10_000)
	p.killMidway(p.reshard("0-999"))
	tooFewReplicas.start(t, p.target)
	r := rcm(t, "fix", p.Addr(), "--json").exits(1).says("refuses writes", "cannot write new or moved keys")
	p.expectOnlyTouchedOpen()

	followAdvice(t, decode[ignored, struct{ Obstacles []string }](r).Result.Obstacles[0], p.Spare[0])
	awaitWritable(t, p.Cluster)
	fix(t, p.Addr())
	p.expectWhole()
}

func TestATargetThatCannotSaveCanBeFailedOverWithSlotsOpen(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2, Replicas: 1}, 10_000)
	p.killMidway(p.reshard("0-999"))
	rcm(t, "failover", p.Addr(), p.target.Addr()).exits(1).says("unfinished")
	cannotSave.start(t, p.target)
	rcm(t, "failover", p.Addr(), p.target.Addr()).ok()
	cannotSave.clear(t, p.target)
	fix(t, p.Addr())
	p.expectWhole()
}
