package e2e

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestClassicMembershipMatchesRedisCLI(t *testing.T) {
	t.Parallel()
	w := newTwins(t, func() []*testbed.Server { return testbed.StartSeveral(t, 5, testbed.Spec{}) })
	if version := testbed.Version(t); version.Valkey && version.AtLeast(8, 1) {
		w.answering("no\n").bothSay("--cluster create @0 @1 @2 --cluster-replicas 1", "requires at least 3").exits(1).says("Are you sure?")
	} else {
		w.bothSay("--cluster create @0 @1 @2 --cluster-replicas 1 --cluster-yes", "at least 3 master nodes", "At least 6 nodes are required.").exits(1)
	}
	our, _ := w.answering("no\n").run("--cluster create @0 @1 @2")
	our.exits(1).says("Can I set the above configuration? (type 'yes' to accept): ")
	w.answering("yes").same("--cluster create @0 @1 @2 --cluster-replicas 0").ok()
	w.with("REDISCLI_CLUSTER_YES=1").bothSay("--cluster create @3 @4 @0", "[ERR] Node @0 is not empty.").exits(1)

	w.settle(3)
	w.same("--cluster add-node @3 @0 --cluster-master-id #1").ok()
	w.settle(4)
	w.bothSay("--cluster add-node @3 @0", "[ERR] Node @3 is not empty.").exits(1)
	if testbed.Version(t).AtLeast(7, 0) {
		w.each(func(s []*testbed.Server) {
			s[4].Must("FUNCTION", "LOAD", "#!lua name=own\nredis.register_function('one', function() return 1 end)")
		})
		w.bothSay("--cluster add-node @4 @0", "already contains functions").exits(1)
		w.each(func(s []*testbed.Server) { s[4].Must("FUNCTION", "FLUSH") })
	}
	w.same("--cluster-slave --cluster-master-id #1 --cluster add-node @4 @0").ok()
	w.settle(5)
	w.same("--cluster check @4").ok()

	w.same("--cluster del-node @0 #1").exits(1).says("is not empty! Reshard data away and try again.")
	w.same("--cluster del-node @0 " + strings.Repeat("f", 40)).exits(1)
	for _, id := range []string{"#4", "#3"} {
		our, theirs := w.sameOutcome("--cluster del-node @0 " + id)
		if testbed.Version(t).Valkey { // redis-cli lacks valkey-cli's last line
			theirs.stdout += w.theirs.expand("[OK] Node " + id + " removed from the cluster.\n")
		}
		w.compareLines(our.ok(), theirs)
	}
}

func TestClassicImportAndBackupMatchRedisCLI(t *testing.T) {
	t.Parallel()
	w := newTwins(t, func() []*testbed.Server {
		source := testbed.Start(t, testbed.Spec{Standalone: true})
		source.Load(300, 16)
		return append(testbed.NewCluster(t, testbed.Layout{Masters: 3}).Nodes(), source)
	})
	w.same("--cluster check @3").exits(1).says("is not configured as a cluster node.")
	w.same("--cluster add-node @3 @0").exits(1)
	w.bothSay("--cluster check 127.0.0.1:"+strconv.Itoa(testbed.Port(t)), "Could not connect to Redis at 127.0.0.1:").exits(1)
	w.sameOutcome("--cluster import @0")
	w.same("--cluster import @0 --cluster-from @3 --cluster-copy").ok()
	w.same("--cluster import @0 --cluster-from @3 --cluster-replace").ok()

	w.same("--cluster backup @0 DIR").ok()
	for _, side := range []twin{w.theirs, w.our} {
		for _, name := range []string{"nodes.json", "redis-node-127.0.0.1-%0-#0.rdb", "redis-node-127.0.0.1-%2-#2.rdb"} {
			_, err := os.Stat(filepath.Join(side.dir, side.expand(name)))
			testbed.Must(t, err)
		}
	}
}

func TestClassicScaleIn(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: quickToServe, Masters: 2, Empty: 3, Replicas: 1})
	dead, alsoDead, live, replica := c.Empty[0], c.Empty[1], c.Empty[2], c.Replicas[0]

	weight := string(replica.ID) + "=.01"
	rcm(t, "--cluster", "rebalance", c.Addr(), "--cluster-weight", weight).ok().says("No rebalancing needed")
	rcm(t, "--cluster", "rebalance", c.Addr(), "--cluster-weight", weight, "--cluster-use-empty-masters", "--cluster-simulate").ok()
	rcm(t, "rebalance", c.Addr(), "--weight", weight, "--dry-run").ok().omits("No slot needs to move")

	forget := func(id cluster.NodeID, call ...string) result {
		t.Helper()
		return rcm(t, append(call, c.Addr(), "cluster", "forget", string(id))...)
	}
	forget(live.ID, "call").ok().says("forget myself", "does not count")
	dead.Kill()
	forget(dead.ID, "--cluster", "call").ok()
	stayers := slices.Concat(c.Masters, c.Replicas)
	expectForgotten(t, live.ID, stayers...)
	expectForgotten(t, dead.ID, stayers...)

	alsoDead.Kill()
	r := rcm(t, "--cluster", "del-node", c.Addr(), string(alsoDead.ID)).ok()
	last, product := ">>> WARNING: Could not connect to node "+alsoDead.Addr()+", unable to send CLUSTER RESET.\n", "Redis"
	if testbed.Version(t).Valkey {
		last, product = last+"[OK] Node "+string(alsoDead.ID)+" removed from the cluster.\n", "Valkey"
	}
	expectEqual(t, r.stderr, "Could not connect to "+product+" at "+alsoDead.Addr()+": Connection refused\n")
	if !strings.HasSuffix(r.stdout, last) {
		t.Errorf("want %q at the end, but %s", last, r)
	}

	forget(c.Masters[1].ID, "--cluster", "call").exits(1).says("failed on 1 of 4 nodes", "a replica cannot forget its master")
}

func TestClassicLinesComeInRedisCLIsOrder(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Empty: 1})
	source := testbed.Start(t, testbed.Spec{Standalone: true})
	inOrder := func(r result, first, second string) {
		t.Helper()
		if r.says(first, second); strings.Index(r.stdout, first) > strings.Index(r.stdout, second) {
			t.Errorf("want %q before %q, but %s", first, second, r)
		}
	}
	inOrder(rcm(t, "--cluster", "rebalance", c.Addr(), "--cluster-simulate"), "*** leaving out", "No rebalancing needed")
	inOrder(rcm(t, "--cluster", "import", c.Addr(), "--cluster-from", source.Addr(), "--dry-run", "--verify"), "compares no keys", "*** Importing")

	profiles := "RCM_PROFILES=" + filepath.Join(t.TempDir(), "profiles.yaml")
	command(t, "profile", "add", "old", source.Addr()).env(profiles).run().ok()
	command(t, "--cluster", "import", c.Addr(), "--cluster-from", "@old").env(profiles).run().ok().says("Importing data from " + source.Addr())

	// The cluster is judged before the source is opened, and again after a question.
	reshard := atTerminal(t, "--cluster", "reshard", c.Addr(), "--cluster-from", "all", "--cluster-to", string(c.Masters[1].ID), "--cluster-slots", "1")
	reshard.expect("Do you want to proceed")
	for _, node := range c.Members() {
		node.Must("CLUSTER", "DELSLOTS", 16383)
	}
	reshard.press("yes" + keyEnter).wait().exits(1).says("*** Please fix your cluster problems before resharding")
	source.Kill()
	rcm(t, "--cluster", "import", c.Addr(), "--cluster-from", source.Addr()).exits(1).omits("cannot read the source")

	inOrder(rcm(t, "--cluster", "call", c.Addr(), "cluster", "forget", string(c.Empty[0].ID)), ">>> Calling", "does not count")
}
