package e2e

import (
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestAnEmptyReplacementJoinsTheShardThatLostANode(t *testing.T) {
	t.Parallel()
	p := newPods(t, 1, noFailover())
	want, first, promoted := p.readable(), p.Masters[0], p.Replicas[0]
	killAndAwaitSuspicion(t, promoted, first)
	fix(t, promoted.Addr())
	first.DeleteData()
	first.DeleteNodesConf()
	first.StartOn(first.Address.Host)

	promoted.Must("ACL", "SETUSER", "app", "on", ">secret", "~*", "+@all")

	check(t, p.list()).finds("warning not-a-member", first)
	rcm(t, "fix", p.list(), "--dry-run").ok().says("ACL users that it lacks (app)")
	expectEqual(t, fix(t, p.list(), "--forget-dead").actions(), "join forget")
	expectReplicaOf(t, first, promoted)
	expectEqual(t, first.Must("ACL", "USERS"), "[app default]")
	expectEqual(t, first.Field("db0"), promoted.Field("db0"))
	p.expectEveryKey(want)
}

func TestFixRebuildsAClusterThatHasLostEveryNodesConf(t *testing.T) {
	t.Parallel()
	p := newPods(t, 1, testbed.Spec{})
	want := p.readable()
	p.stop(p.Members()...)
	for _, server := range p.Members() {
		server.DeleteNodesConf()
	}
	p.startOnNewHosts(p.Members()...)

	expectEqual(t, fix(t, p.list()).RescueFiles, []string{})
	p.expectEveryKey(want)
	r := check(t, p.list(), "--search-multiple-owners")
	r.ok().says(`"masters": 3`, `"replicas": 3`)
	r.lacks("no-replica")
}

func TestFixRefusesServersThatAreNotOneCluster(t *testing.T) {
	t.Parallel()
	ours, theirs, single := testbed.NewCluster(t, testbed.Layout{Masters: 2}), testbed.NewCluster(t, testbed.Layout{Masters: 2}), testbed.NewCluster(t, testbed.Layout{Masters: 1})
	ours.Load(100, 10)
	theirs.Load(100, 10)
	single.Masters[0].Must("SET", "key:1", markValue("key:1", 1))
	want := ours.Contents()

	both := ours.Addr() + "," + theirs.Addr()
	check(t, both).finds("error not-a-member", theirs.Masters[0])
	rcm(t, "fix", both, "--yes", "--rescue-strays", "--fix-with-unreachable-masters").exits(1).
		says("different clusters", "in a cluster with "+ours.Masters[1].Addr(), "in a cluster with "+theirs.Masters[1].Addr())
	expectEqual(t, len(ours.Masters[0].View().Members), 2)
	expectEqual(t, theirs.Keys(), 100)

	both = single.Addr() + "," + ours.Addr()
	rcm(t, "fix", both, "--yes").exits(1).says(single.Addr(), "knows no other node, and has 1 key", "--rescue-strays")
	expectEqual(t, single.Keys(), 1)
	expectEqual(t, generations{}.addFiles(t, fix(t, both, "--rescue-strays").RescueFiles), generations{"key:1": 1})
	want.Expect(t, ours.Contents())
}

func TestALoneEmptyServerIsNotMadeACluster(t *testing.T) {
	t.Parallel()
	server := testbed.Start(t, testbed.Spec{})
	check(t, server.Addr()).exits(1).says("rcm create", "rcm add-node").omits("rcm fix")
	rcm(t, "fix", server.Addr(), "--yes").exits(1).says("rcm create")
	expectBlank(t, server)

	command(t, "--cluster", "fix", server.Addr()).input("yes\n").run().ok()
	expectEqual(t, server.Slots().String(), "0-16383")
}
