package e2e

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func newTwinClusters(t *testing.T, layout testbed.Layout) twins {
	t.Helper()
	return newTwins(t, func() []*testbed.Server {
		c := testbed.NewCluster(t, layout)
		c.Load(2000, 16)
		return c.Nodes()
	})
}

func TestClassicMovesMatchRedisCLI(t *testing.T) {
	t.Parallel()
	w := newTwinClusters(t, testbed.Layout{Masters: 3, Empty: 1})
	w.same("--cluster set-timeout @0 20000").ok()
	w.same("--cluster rebalance @0").ok().says("*** No rebalancing needed! All nodes are within the 2.00% threshold.")
	w.same("--cluster rebalance @0 --cluster-use-empty-masters --cluster-simulate").ok()
	w.same("--cluster reshard 127.0.0.1 %0 --cluster-from #0 --cluster-to #1 --cluster-slots 40 --cluster-yes --cluster-pipeline 3 --cluster-timeout 9000").ok()
	w.settle(4)
	// redis-cli reads whatever a pipe holds as one answer, so only rcm is asked.
	redisCLI(t, strings.Fields(w.theirs.expand("--cluster reshard @0 --cluster-from #0 --cluster-to #2 --cluster-slots 30 --cluster-yes"))...).run().ok()
	command(t, "--cluster", "reshard", w.our.expand("@0")).input(w.our.expand("many\n30\nnobody\n#2\n#0\ndone\nyes\n")).run().ok().says(
		"How many slots do you want to move (from 1 to 16384)? ", "What is the receiving node ID? ", "Source node #2: ",
		"Do you want to proceed with the proposed reshard plan (yes/no)? ")
	w.settle(4)
	w.answering("no\n").same("--cluster reshard @0 --cluster-from all --cluster-to #3 --cluster-slots 9").exits(1)
	command(t, "--cluster", "reshard", w.our.expand("@0")).input("30\n").run().exits(1).says("input ended")

	// Each tool picks its own slots, and rounds the three shares in its own way.
	our, theirs := w.run("--cluster rebalance @0 --cluster-weight #0=1.05 #1=1 --cluster-threshold 1")
	our.ok()
	theirs.ok()
	for i, server := range w.our.servers {
		if got, want := server.Slots().Len(), w.theirs.servers[i].Slots().Len(); max(got-want, want-got) > 2 {
			t.Errorf("master %d has %d slots, and its twin %d", i, got, want)
		}
	}
}

func TestClassicChecksAndRepairsMatchRedisCLI(t *testing.T) {
	t.Parallel()
	w := newTwinClusters(t, testbed.Layout{Masters: 3, Replicas: 1, Spec: testbed.Spec{Password: "secret"}}).with("REDISCLI_AUTH=secret")
	w.same("--cluster check @0@9999").ok().says("[OK] All 16384 slots covered.")
	w.with().same("-a secret --no-auth-warning --cluster info 127.0.0.1 %1").ok()
	w.with().same("-u redis://secret@localhost --cluster check @3 --cluster-replicas 7").ok()
	w.with().same("--cluster check @0").exits(1).says("NOAUTH Authentication required.")
	w.same("--cluster call @0 dbsize --cluster-only-masters").ok()
	w.answering("from stdin").same("-x --cluster call @0 echo").ok().says(": from stdin")
	w.sameOutcome("--cluster set-timeout @0 99")
	w.sameOutcome("--cluster check")
	our, theirs := w.run("--cluster call @0 no-such-command")
	our.exits(1)
	theirs.ok()

	w.each(func(s []*testbed.Server) {
		s[0].Must("SET", testbed.KeyIn(7, ""), "moving")
		s[1].Must("CLUSTER", "SETSLOT", 7, "IMPORTING", string(s[0].ID))
		s[0].Must("CLUSTER", "SETSLOT", 7, "MIGRATING", string(s[1].ID))
	})
	w.same("--cluster check @0").exits(1).says("[WARNING] The following slots are open: 7.")
	w.sameRepair("--cluster fix @0").says(">>> Fixing open slot 7")
	w.settle(6)

	w.each(func(s []*testbed.Server) {
		s[0].Must("SET", testbed.KeyIn(9, ""), "uncovered")
		testbed.Eventually(t, func() error {
			for _, server := range s {
				_ = server.ClusterDelSlots(t.Context(), 9).Err() // refused once it is unassigned
			}
			for _, server := range s {
				if assigned := server.Field("cluster_slots_assigned"); assigned != strconv.Itoa(cluster.SlotCount-1) {
					return fmt.Errorf("%s has %s slots assigned", server, assigned)
				}
			}
			return nil
		})
	})
	w.same("--cluster check @0").exits(1).says("[ERR] Not all 16384 slots are covered by nodes.")
	w.same("--cluster rebalance @0").exits(1).says("*** Please fix your cluster problems before rebalancing")
	w.answering("no\n").same("--cluster fix @0 --cluster-yes").exits(1)
	if version := testbed.Version(t); !version.Valkey && version.AtLeast(8, 4) {
		// The key is hidden from redis-cli, which would give the slot to a random master.
		w.theirs.servers[0].Must("CLUSTER", "ADDSLOTS", 9)
		w.theirs.servers[0].Meet(w.theirs.servers...)
		testbed.Settle(t, w.theirs.servers...)
		our, _ = w.answering("yes\n").sameOutcome("--cluster fix @0")
	} else {
		our = w.answering("yes\n").sameRepair("--cluster fix @0")
	}
	our.says("Fix these slots by covering with those nodes?")
	w.settle(6)
	w.same("--cluster check @0 --cluster-search-multiple-owners").ok()

	w.each(func(s []*testbed.Server) { s[5].Kill() })
	w.same("--cluster check @0").ok()
	w.each(func(s []*testbed.Server) { s[2].Kill() })
	w.same("--cluster check @0").exits(1)
	w.same("--cluster info @0").ok()
	w.answering("yes\n").bothSay("--cluster fix @0", "--cluster-fix-with-unreachable-masters").exits(1)
	// redis-cli picks the new owners at random, and can take minutes, so only rcm runs.
	command(t, "--cluster", "fix", w.our.expand("@0"), "--cluster-fix-with-unreachable-masters").env(w.env...).input("yes\n").run().ok().
		says("Fix these slots by covering with a random node?")
	if covered := w.our.servers[0].Slots().Union(w.our.servers[1].Slots()).Len(); covered != cluster.SlotCount {
		t.Errorf("the masters that are left own %d slots", covered)
	}
}
