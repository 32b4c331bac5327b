package e2e

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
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
	w.same("--cluster del-node @0 #4").ok()
	w.same("--cluster del-node @0 #3").ok()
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
