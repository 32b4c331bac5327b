package e2e

import (
	"fmt"
	"net"
	"os"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func noFailover() testbed.Spec {
	return testbed.Spec{Config: []string{"cluster-replica-no-failover yes"}}
}

func (p *pods) expectEveryKey(want generations) {
	p.t.Helper()
	if missing := want.missingFrom(p.readable()); len(want) != podKeys || missing != nil {
		p.t.Errorf("of %d keys, %d cannot be read: %.200s", len(want), len(missing), fmt.Sprint(missing))
	}
}

func awaitNoAddress(t *testing.T, viewer *testbed.Server, id cluster.NodeID) {
	t.Helper()
	awaitTrue(t, viewer.Addr()+" still has the address", func() bool { return viewer.View().Member(id).Flags.Has(cluster.FlagNoAddress) })
}

func TestFixKeepsEveryKeyAfterSlotsWereGivenAway(t *testing.T) {
	t.Parallel()
	p := newPods(t, 0, testbed.Spec{Unannounced: true})
	want, first := p.readable(), p.Masters[0]
	p.stop(p.Members()...)
	p.startOnNewHosts(p.Members()...)

	mend := check(t, first.Addr()).findings[0].Mend
	if list, flag := strings.Index(mend, "rcm fix "+first.Addr()+","), strings.Index(mend, "--fix-with"); list < 0 || flag >= 0 && flag < list {
		t.Errorf("want the list of addresses first, got %q", mend)
	}
	fix(t, first.Addr(), "--fix-with-unreachable-masters", "--yes")
	for i := range 10 {
		key := fmt.Sprint("key:", i)
		first.Must("SET", key, markValue(key, 3))
		want[key] = 3
	}

	rcm(t, "fix", p.list(), "--dry-run").ok()
	first.Must("DEL", "none")
	refusesRisk(t, "keys-reappear", "--allow-data-loss", "fix", p.list())
	expectEqual(t, p.Masters[1].Slots().String(), "5461-10922")

	expectEqual(t, fix(t, p.list(), "--allow-data-loss").actions(), "withdraw rejoin finish")
	p.expectEveryKey(want)
	expectSlots(t, p.Cluster, p.Masters[1], "5461-10922")
	expectSlots(t, p.Cluster, p.Masters[2], "10923-16383")
}

func TestFixSavesWhatOnlyAReplicaHas(t *testing.T) {
	t.Parallel()
	p := newPods(t, 1, testbed.Spec{Config: []string{"appendonly yes", "replica-serve-stale-data no", "hash-max-ziplist-entries 1"}})
	emptied, outdated := p.Masters[0], p.Masters[1]
	for field := range 100 { // each server keeps these in another order
		p.Masters[2].Must("HSET", testbed.KeyIn(16000, "hash"), field, field)
	}
	p.write(0, 1, 1)
	want := p.readable()
	p.stop(p.Members()...)
	emptied.DeleteData()
	p.restore[outdated]()
	p.startOnNewHosts(p.Members()...)
	p.awaitTimeouts()

	result := fix(t, p.list())
	expectReplicaOf(t, emptied, p.Replicas[0])
	for _, replica := range []*testbed.Server{emptied, p.Replicas[1], p.Replicas[2]} {
		testbed.Must(t, expectField(replica, "master_link_status", "up"))
	}
	unreadable := want.missingFrom(p.readable())
	saved, err := os.ReadFile(result.RescueFiles[0])
	testbed.Must(t, err)
	expectEqual(t, strings.Count(string(saved), "\n"), len(unreadable))
	expectEqual(t, want.missingFrom(p.readable().addFiles(t, result.RescueFiles)), nil)
	for _, key := range unreadable {
		if !outdated.Slots().Has(cluster.KeySlot(key)) {
			t.Fatalf("%s cannot be read, though its shard had it", key)
		}
	}
	for _, server := range p.Members() {
		expectEqual(t, server.Must("CONFIG", "GET", "cluster-allow-reads-when-down"), "[cluster-allow-reads-when-down no]")
	}
}

func TestFixDoesNotTakeAnAttemptToConnectForALink(t *testing.T) {
	t.Parallel()
	p := newPods(t, 1, patient())
	want := p.readable()
	p.stop(p.Members()...)
	for _, server := range p.Members() { // the old bus addresses never answer
		listener, err := (&net.ListenConfig{}).Listen(t.Context(), "tcp", fmt.Sprint(server.Address.Host, ":", server.Address.Port+10000))
		testbed.Must(t, err)
		defer listener.Close()
	}
	p.Masters[0].DeleteData()
	p.startOnNewHosts(p.Members()...)

	check(t, p.list()).finds("error stale-address", p.Members()...)
	fix(t, p.list())
	p.expectEveryKey(want)
}

func TestFixSavesNoKeyThatHasACopy(t *testing.T) {
	t.Parallel()
	p := newPods(t, 2, testbed.Spec{Config: []string{"appendonly yes"}})
	p.LoadNamed("more:", 20_000, 100)
	p.write(0, podKeys, 3)
	p.stop(p.Members()...)
	p.startOnNewHosts(p.Members()...)
	p.awaitTimeouts()
	result := fix(t, p.list())
	expectEqual(t, result.Steps[0].Action, "save")
	expectEqual(t, result.RescueFiles, []string{})
}

func TestFixCountsTheKeysThatItCannotSave(t *testing.T) {
	t.Parallel()
	p := newPods(t, 1, testbed.Spec{Config: []string{"appendonly yes", `rename-command DUMP ""`}})
	master := p.Masters[0]
	p.stop(p.Members()...)
	p.restore[master]()
	p.startOnNewHosts(p.Members()...)
	before := p.Replicas[0].Field("db0")
	excess := cluster.Info{"db0": before}.Keys() - master.DBSize(t.Context()).Val()

	rcm(t, "fix", p.list(), "--yes").exits(1).says(fmt.Sprintf("would drop %d keys", excess), "--fix-with-unreachable-masters")
	expectEqual(t, p.Replicas[0].Field("db0"), before)
	step := fix(t, p.list(), "--fix-with-unreachable-masters", "--yes").Steps[0]
	if !step.Abandons || step.KeysLost != int(excess) {
		t.Errorf("want a loss of %d keys, got %+v", excess, step)
	}
}

func TestNodesThatHaveLostEachOthersAddresses(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Spec: patient()})
	for i, node := range c.Masters {
		other := c.Masters[1-i]
		other.Kill()
		node.Restart()
		stranger := testbed.Start(t, testbed.Spec{Port: other.Address.Port})
		awaitNoAddress(t, node, other.ID)
		stranger.Kill()
		node.Must("CLUSTER", "SAVECONFIG")
	}
	c.Masters[0].Restart()
	for _, node := range c.Masters { // so that a FAIL flag does not last
		node.Must("CONFIG", "SET", "cluster-node-timeout", 2000)
	}

	list := strings.Join(testbed.Addrs(c.Masters...), ",")
	r := check(t, list)
	r.exits(1).says("wrong MOVED")
	rcm(t, strings.Fields(r.finds("error stale-address", c.Masters...).Mend)[1:]...).ok()
	check(t, c.Addr()).ok()
	c.Load(100, 10)
}

func TestAMasterThatIsSlowToLoadKeepsItsSlots(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "a way to load slowly", testbed.Version(t).AtLeast(7, 0))
	p := newPods(t, 0, testbed.Spec{})
	slow := p.Masters[2]
	slow.SaveRDB()
	slow.Must("CONFIG", "SET", "key-load-delay", 900_000)
	slow.Must("CONFIG", "REWRITE")
	killAndAwaitSuspicion(t, p.Masters[0], slow)
	slow.Reload()

	check(t, p.Addr(), "--connect-timeout", "2").exits(1).says("may be loading").omits("--fix-with")
	rcm(t, "fix", p.Addr(), "--connect-timeout", "2", "--fix-with-unreachable-masters", "--forget-dead", "--yes").exits(1).says("may be loading").omits("dead")
	expectEqual(t, p.Masters[0].View().Member(slow.ID).Slots.String(), "10923-16383")
}

func TestTheReplicaOfAForgottenMasterTakesOverWithoutAVote(t *testing.T) {
	t.Parallel()
	p := newPods(t, 1, noFailover())
	want, dead := p.readable(), p.Masters[0]
	killAndAwaitSuspicion(t, p.Replicas[0], dead)
	for _, server := range p.running() {
		server.ClusterForget(t.Context(), string(dead.ID)) // its replica refuses, and others may have been told
	}
	rcm(t, "fix", p.Masters[1].Addr()).ok().says("without a vote", "forgotten")
	p.expectEveryKey(want)
}

func TestAReplicaThatCopiedAnEmptyStrangerIsNotPromotedUnasked(t *testing.T) {
	t.Parallel()
	p := newPods(t, 1, noFailover())
	replaced, replica, addr, id := p.Masters[0], p.Replicas[0], p.Masters[1].Addr(), p.Masters[0].ID
	replaced.Kill()
	replaced.DeleteData()
	replaced.DeleteNodesConf()
	replaced.StartOn(replaced.Address.Host)
	for _, server := range p.Members()[1:] {
		awaitNoAddress(t, server, id)
	}
	awaitTrue(t, "the replica has not synced", func() bool { return replica.Field("db0") == "" && replica.Field("master_link_status") == "up" })

	const words = "has no keys: it synced from a stranger"
	check(t, addr).exits(1).says(words)
	rcm(t, "fix", addr, "--yes").exits(1).says(words)
	rcm(t, "fix", addr, "--fix-with-unreachable-masters", "--yes").ok().says("LOSES DATA", words)
	expectEqual(t, replica.Slots().String(), "0-5460")
}

func TestFixRepointsAReplicaOfAReplica(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1, Empty: 2})
	c.Load(100, 10)
	master, middle, last := c.Masters[0], c.Empty[0], c.Empty[1]
	last.Must("CLUSTER", "REPLICATE", string(middle.ID))
	middle.Must("CLUSTER", "REPLICATE", string(master.ID))
	middle.Meet(c.Members()...)
	last.Meet(c.Members()...)
	testbed.Settle(t, c.Members()...)
	testbed.Needs(t, "replicas of replicas", last.View().Own().MasterID == middle.ID)

	check(t, c.Addr()).finds("warning chained-replica", last)
	expectEqual(t, fix(t, c.Addr()).actions(), "follow")
	expectReplicaOf(t, last, master)
}

func TestFixRepointsAReplicaThatCopiesFromAnOldAddress(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Replicas: 1, Spec: testbed.Spec{Config: append(noFailover().Config, patient().Config...)}})
	master, replica := c.Masters[1], c.Replicas[1]
	// Only the replica suspects its master, so it is the one to learn the address by gossip.
	replica.Kill()
	master.Kill()
	master.StartOn("127.0.0.2")
	replica.StartOn("127.0.0.3")
	replica.Must("CONFIG", "SET", "cluster-node-timeout", 1000)
	awaitTrue(t, "the replica has not found its master", func() bool {
		entry := replica.View().Member(master.ID)
		return entry.Address == master.Address && entry.Linked && !entry.Flags.Has(cluster.FlagSuspected)
	})
	replica.Must("CONFIG", "SET", "cluster-node-timeout", 120_000)
	testbed.Needs(t, "the fault of keeping an old master_host", replica.Field("master_host") != master.Address.Host)

	awaitFinding(t, "wrong-replication-source", c.Addr()).finds("warning wrong-replication-source", replica)
	fix(t, c.Addr())
	testbed.Settle(t, c.Members()...)
}
