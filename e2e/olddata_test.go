package e2e

import (
	"fmt"
	"os"
	"strconv"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestARemovedNodeIsEmptyOnDiskToo(t *testing.T) {
	t.Parallel()
	aof := []string{"appendonly yes", "appendfsync no"}
	byRcm := func(t *testing.T, c *testbed.Cluster, node *testbed.Server) {
		rcm(t, "del-node", c.Addr(), node.Addr()).ok().omits("delete it")
	}
	for name, test := range map[string]struct {
		config []string
		remove func(*testing.T, *testbed.Cluster, *testbed.Server)
	}{
		"AOF":         {aof, byRcm},
		"RDB":         {nil, byRcm},
		"no rewrites": {append(aof, `rename-command BGREWRITEAOF ""`), byRcm},
		"reset by another tool": {aof, func(_ *testing.T, c *testbed.Cluster, node *testbed.Server) {
			for _, peer := range c.Members()[:3] {
				peer.Must("CLUSTER", "FORGET", string(node.ID))
			}
			node.Must("CLUSTER", "RESET", "HARD")
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1, Spec: testbed.Spec{Config: test.config}})
			node := c.Replicas[1]
			c.Load(5000, 10)
			awaitTrue(t, "the replica lacks keys", func() bool { return node.Must("DBSIZE") == c.Masters[1].Must("DBSIZE") })
			node.SaveRDB()
			test.remove(t, c, node)
			if test.config == nil {
				node.Restart()
				expectBlank(t, node)
				return
			}

			node.ID = cluster.NodeID(node.Must("CLUSTER", "MYID"))
			c.Load(5000, 11)
			want := c.Contents()
			rcm(t, "add-node", node.Addr(), c.Addr(), "--rebalance").ok()
			node.Restart()
			testbed.Settle(t, c.Members()...)
			expectClosed(t, c)
			want.Expect(t, c.Contents())
		})
	}
}

// restartedFromAnOldFile returns a cluster whose first master has given slots 0-999 away,
// and then started from an RDB file from before. Clients have deleted those keys since.
func restartedFromAnOldFile(t *testing.T) (p *passage, old int64) {
	t.Helper()
	p = newPassage(t, testbed.Layout{Masters: 3}, 10_000)
	p.source.Must("SAVE")
	old = numberOfKeysIn(t, p.source, "0-999")
	p.reshard("0-999").run().ok()
	for key := range p.want {
		if cluster.KeySlot(key) < 1000 {
			p.target.Must("DEL", key)
			delete(p.want, key)
		}
	}
	p.source.Restart()
	testbed.Settle(t, p.Members()...)
	testbed.Needs(t, "a way to keep keys of others' slots at a start", !p.source.View().Open().IsZero())
	return p, old
}

// Guarantee: the importing markers of a node that starts from an old RDB file or AOF are not
// mistaken for an interrupted move.
func TestMarkersFromAnOldFileAreNoMove(t *testing.T) {
	t.Parallel()
	p, old := restartedFromAnOldFile(t)
	expectUnchanged(t, p.Cluster, func() {
		rcm(t, "reshard", p.Addr(), "--from", p.Masters[1].Addr(), "--to", p.target.Addr(), "--slots", "1", "--yes").
			exits(1).says("no sign of a move", p.source.Addr(), "--rescue-strays")
		rcm(t, "rebalance", p.Addr()).exits(1).says("no sign of a move")
		rcm(t, "fix", p.Addr(), "--dry-run").exits(1).says("would reappear", "--rescue-strays")
		rcm(t, "--cluster", "fix", p.Addr(), "--cluster-yes").exits(1).says("--allow-data-loss")
		refusesRisk(t, "keys-reappear", "--allow-data-loss", "fix", p.Addr()).says(fmt.Sprint(old, " keys that only"), `"revives_keys": true`)
		rcm(t, "fix", p.Addr(), "--dry-run", "--allow-data-loss").ok().says("accepted risk")
	})

	// What a rescue that is cut short has run there proves no move either.
	r, trap := p.holdAt(step{name: "rescue", at: theSource, words: []string{"DUMP"}}, int(old*3/4), command(t, "fix", p.Addr(), "--rescue-strays", "--rescue-dir", t.TempDir()))
	r.kill()
	trap.release(testbed.CutBefore)
	awaitUnlocked(t, p.Cluster)
	rcm(t, "rebalance", p.Addr()).exits(1).says("no sign of a move")
	old = p.source.DBSize(t.Context()).Val() - numberOfKeysIn(t, p.source, p.source.Slots().String())

	result := fix(t, p.Addr(), "--rescue-strays")
	expectEqual(t, result.actions(), "rescue")
	p.expectWhole()
	saved, err := os.ReadFile(result.RescueFiles[0])
	testbed.Must(t, err)
	redisCLI(t, "-c", "-p", strconv.Itoa(p.source.Address.Port)).input(string(saved)).run().ok()
	wantCount(t, "keys with the rescued ones", p.Keys(), int64(len(p.want))+old)
}

func TestOldKeysNeedNoFlagWhileTheOwnerHasThemAll(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 0)
	b := newBreakage(p.source, 1)
	p.source.SaveRDB()
	p.reshard("1").run().ok()
	p.target.Must("SET", b.keys[0], "newer")
	p.source.Restart()
	testbed.Settle(t, p.Members()...)
	testbed.Needs(t, "a way to keep keys of others' slots at a start", !p.source.View().Open().IsZero())

	// A client deletes a key between the plan and the step.
	r, trap := p.holdAt(step{name: "pair check", at: theSource, words: []string{"MIGRATE"}}, 1, command(t, "fix", p.Addr()))
	p.target.Must("DEL", b.keys[1])
	trap.release(testbed.Pass)
	r.wait().exits(1).says("1 key that only", "--allow-data-loss")
	expectEqual(t, p.target.Must("EXISTS", b.keys[1]), "0")

	p.target.Must("SET", b.keys[1], "served")
	expectEqual(t, len(fix(t, p.Addr()).RescueFiles), 1)
	expectEqual(t, p.target.Must("GET", b.keys[0]), "newer")
	expectEqual(t, p.Keys(), 4)
}

func TestAMoveWhoseSourceLostItsMarkersIsStillFinished(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 10_000)
	p.killMidway(p.reshard("0-99"))
	for slot := range p.source.View().Migrating { // as a failover does on Redis
		p.source.Must("CLUSTER", "SETSLOT", int(slot), "STABLE")
	}
	p.reshard("100").run().ok()
	expectSlots(t, p.Cluster, p.target, "0-100,8192-16383")
	p.expectWhole()
}

func TestAMarkerWithoutKeysIsNoMoveAfterARestart(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "a count of SETSLOT", testbed.Version(t).AtLeast(7, 0))
	p := newPassage(t, testbed.Layout{Masters: 2}, 0)
	breakage{slot: 5}.set(p.target, "IMPORTING", p.source)
	p.target.Must("CLUSTER", "SAVECONFIG")
	p.target.Restart()
	testbed.Settle(t, p.Members()...)
	expectUnchanged(t, p.Cluster, func() { p.reshard("100").run().exits(1).says("no sign of a move", "rcm fix") })
	expectEqual(t, fix(t, p.Addr()).actions(), "close")
}
