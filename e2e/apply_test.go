package e2e

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// startOn starts a server for each digit, on 127.0.0.DIGIT.
func startOn(t *testing.T, spec testbed.Spec, hosts string) (servers []*testbed.Server) {
	t.Helper()
	for _, digit := range hosts {
		spec.Host = "127.0.0." + string(digit)
		servers = append(servers, testbed.Start(t, spec))
	}
	return servers
}

func applyArgs(servers []*testbed.Server, replicas int, flags ...string) []string {
	return slices.Concat([]string{"apply", "--replicas", strconv.Itoa(replicas)}, testbed.Addrs(servers...), flags)
}

// expectApplied checks by the servers' own word that they are a balanced cluster, with no shard on one host
// if apart is set, and with replica migration as it was.
func expectApplied(t *testing.T, servers []*testbed.Server, replicas int, apart bool) {
	t.Helper()
	for _, server := range servers {
		server.ID = server.View().Self
	}
	expectSettled(t, servers...)
	view, shards := servers[0].View(), len(servers)/(replicas+1)
	masters := list.Filter(view.Members, func(m cluster.Member) bool { return m.IsMaster() })
	if len(view.Members) != len(servers) || len(masters) != shards {
		t.Fatalf("want %d nodes in %d shards, got:\n%s", len(servers), shards, servers[0].Must("CLUSTER", "NODES"))
	}
	for _, master := range masters {
		shard := list.Filter(view.Members, func(m cluster.Member) bool { return m.ID == master.ID || m.MasterID == master.ID })
		hosts := list.Distinct(list.Map(shard, func(m cluster.Member) string { return m.Address.Host }))
		if share := 100 * master.Slots.Len() * shards / cluster.SlotCount; share < 97 || share > 102 || len(shard) <= replicas || apart && len(hosts) < len(shard) {
			t.Fatalf("the shard of %s is not as asked:\n%s", master.Address, servers[0].Must("CLUSTER", "NODES"))
		}
	}
	expectReplicaMigration(t, servers...)
}

func expectReplicaMigration(t *testing.T, servers ...*testbed.Server) {
	t.Helper()
	for _, server := range servers {
		if got := server.ConfigGet(t.Context(), "cluster-*migration*").Val(); got["cluster-allow-replica-migration"] != "yes" || got["cluster-migration-barrier"] != "1" {
			t.Fatalf("%s is left with %v", server, got)
		}
	}
}

// fullSyncs counts those that the servers have received. It reads their logs, since some may have stopped.
func fullSyncs(servers ...*testbed.Server) int {
	return list.Sum(servers, func(s *testbed.Server) int { return strings.Count(s.Log(), "sync: Finished with success") })
}

// startCounting runs go-redis at its default settings. The function that it returns fails the test
// if a call has failed, or if a counter was not what the calls before had made it.
func startCounting(t *testing.T, servers []*testbed.Server) (expectNoFailure func(during string)) {
	client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: testbed.Addrs(servers...)})
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	var calls atomic.Int64
	var failure atomic.Pointer[error]
	const counters = 100
	running.Go(func() {
		for i := int64(0); ctx.Err() == nil; i = calls.Add(1) {
			call := client.Incr(context.Background(), fmt.Sprint(testbed.WriterPrefix, i%counters))
			if call.Err() != nil || call.Val() != i/counters+1 {
				failure.CompareAndSwap(nil, new(fmt.Errorf("%v, want %d", call, i/counters+1)))
			}
			time.Sleep(2 * time.Millisecond)
		}
	})
	t.Cleanup(func() {
		stop()
		running.Wait()
		testbed.Must(t, client.Close())
	})
	return func(during string) {
		t.Helper()
		enough := calls.Load() + counters
		awaitTrue(t, "the application goes on", func() bool { return calls.Load() > enough })
		if err := failure.Load(); err != nil {
			t.Fatalf("a call failed while it was to %s: %v", during, *err)
		}
	}
}

func dataOn(t *testing.T, servers []*testbed.Server) testbed.Contents {
	contents := testbed.Adopt(t, servers...).Contents()
	maps.DeleteFunc(contents, func(key, _ string) bool { return strings.Contains(key, testbed.WriterPrefix) })
	return contents
}

// killAtRandom has a run killed just before or after one of the commands that change something.
func killAtRandom(p *process, random *rand.Rand, kinds []string, servers []*testbed.Server) *process {
	words, left, verdict := kinds[random.IntN(len(kinds))], atomic.Int64{}, []testbed.Verdict{testbed.CutBefore, testbed.CutAfter}[random.IntN(2)]
	left.Store(1 + random.Int64N(2))
	p.t.Logf("the kill comes at %s number %d, with verdict %v", words, left.Load(), verdict)
	for _, server := range servers {
		p.Args = append(p.Args, atCommand(p.t, server, words, func() testbed.Verdict {
			if left.Add(-1) != 0 {
				return testbed.Pass
			}
			<-p.started
			_ = p.Process.Kill() // it may have ended
			return verdict
		}))
	}
	return p
}

// Guarantee: apply fails no call of go-redis at its defaults, causes only the full syncs that its plan
// names, and ends the same if it is killed and run again. Seed 0 kills no run.
func TestApplyThroughAClustersLife(t *testing.T) {
	t.Parallel()
	for _, seed := range chooseSeeds(t, 40, func(seed int) bool { return seed < 3 }) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			liveByApply(t, seed)
		})
	}
}

func liveByApply(t *testing.T, seed int) {
	spec := testbed.Spec{Config: []string{"appendonly " + []string{"yes", "no"}[seed%2]}}
	all := startOn(t, spec, "234234"+"2345"+"678678"+"678")
	first, ten, others, nine := all[:6], all[:10], all[10:16], all[10:]
	random := rand.New(rand.NewPCG(uint64(seed), 0)) //nolint:gosec // tests repeat
	type counts struct {
		FullSyncs int `json:"full_syncs"`
	}
	apply := func(servers []*testbed.Server, replicas, wantSyncs int, kinds []string, flags ...string) {
		t.Helper()
		args, before := applyArgs(servers, replicas, append(flags, "--yes", "--json")...), fullSyncs(all...)
		if seed > 0 {
			if r := killAtRandom(command(t, args...), random, kinds, all).run(); r.code > 0 {
				t.Fatal(r)
			}
		}
		plan := decode[counts, ignored](rcm(t, append(args, "--wait", "30s")...).ok()).Plan
		expectApplied(t, servers, replicas, true)
		if got := fullSyncs(all...) - before; got != wantSyncs || seed == 0 && len(servers) > len(first) && plan.FullSyncs != got {
			t.Fatalf("%d full syncs, and %d in the plan; want %d", got, plan.FullSyncs, wantSyncs)
		}
		rcm(t, args...).ok().says(`"changed": false`)
	}
	joining := []string{"CLUSTER MEET", "CLUSTER REPLICATE"}
	moving := []string{"CLUSTER COUNTKEYSINSLOT", "CLUSTER BUMPEPOCH", "CLUSTER SETSLOT", "CLUSTER MIGRAT", "CLIENT PAUSE"}
	leaving := []string{"CLUSTER RESET SOFT", "SAVE", "BGREWRITEAOF", "CLUSTER FORGET"}

	apply(first, 1, 3, append(joining, "CLUSTER ADDSLOTS"))
	testbed.Adopt(t, first...).Load(20_000, 50)
	want, expectNoFailure := dataOn(t, first), startCounting(t, first)

	apply(ten, 1, 2, slices.Concat(joining, moving))
	expectNoFailure("grow")
	apply(first, 1, 0, slices.Concat(moving, leaving, []string{"CONFIG SET cluster"}), "--prune")
	expectNoFailure("shrink")
	apply(others, 1, 6, slices.Concat(joining, leaving, []string{"CLUSTER FAILOVER"}), "--prune", "--via", first[0].Addr())
	expectNoFailure("move to other hosts")
	apply(nine, 2, 3, joining)
	expectNoFailure("add replicas")

	want.Expect(t, dataOn(t, nine))
	for _, removed := range ten {
		expectStopped(t, removed)
		removed.Restart()
		if expectBlank(t, removed); removed.DBSize(t.Context()).Val() > 0 {
			t.Errorf("%s has keys on its disk", removed)
		}
	}
}

// Each pod of a cluster runs the same line as it starts.
func TestThreeRunsAtOnce(t *testing.T) {
	t.Parallel()
	all := startOn(t, quickToServe, "234234"+"23"+"423")
	atOnce := func(lines ...[]string) (changed int) {
		t.Helper()
		runs := list.Map(lines, func(args []string) *process {
			return command(t, append(args, "--wait", "1m", "--yes", "--json")...).start()
		})
		return list.Sum(runs, func(p *process) int {
			return list.OneIf(decode[ignored, struct{ Changed bool }](p.wait().ok()).Result.Changed)
		})
	}
	thrice := func(args []string) {
		t.Helper()
		if changed := atOnce(args, args, args); changed != 1 {
			t.Fatalf("%d of three runs changed the cluster", changed)
		}
	}

	late := all[5]
	late.Kill()
	waiting := command(t, applyArgs(all[:6], 1, "--wait", "1m", "--yes")...).start()
	rcm(t, applyArgs(all[:6], 1, "--yes")...).exits(1).says(late.Addr())
	late.Restart()
	atOnce(applyArgs(all[:6], 1), applyArgs(all[:6], 1))
	waiting.wait().ok()
	expectApplied(t, all[:6], 1, true)
	testbed.Adopt(t, all[:6]...).Load(3000, 20)
	want, expectNoFailure := dataOn(t, all[:6]), startCounting(t, all[:6])

	thrice(applyArgs(all[:8], 1))
	expectApplied(t, all[:8], 1, true)
	thrice(applyArgs(all[:6], 1, "--prune"))
	expectApplied(t, all[:6], 1, true)
	if changed := atOnce(list.Map(all[8:], func(s *testbed.Server) []string { return []string{"add-node", s.Addr(), all[0].Addr(), "--replica"} })...); changed != 3 {
		t.Fatalf("%d of three nodes were added", changed)
	}
	expectNoFailure("grow and shrink")
	want.Expect(t, dataOn(t, all[:6]))
	thrice(createArgs(startOn(t, quickToServe, "234")))
}

func TestApplyChangesTheNumberOfReplicas(t *testing.T) {
	t.Parallel()
	spec := quickToServe
	spec.Config = append(slices.Clip(spec.Config), "min-replicas-to-write 1", "maxmemory 100mb")
	all := startOn(t, spec, "234234"+"23")
	rcm(t, applyArgs(all[:6], 2, "--yes", "--weight", all[0].Addr()+"=3")...).ok()
	if owners := testbed.Adopt(t, all...).Owners(); len(owners) != 2 || owners[0].Slots().Len() != 12288 {
		t.Fatalf("the weight is not in force:\n%s", all[0].Must("CLUSTER", "NODES"))
	}
	awaitWritable(t, testbed.Adopt(t, all[:6]...))
	testbed.Adopt(t, all...).Load(3000, 20)
	want := dataOn(t, all)

	refusesRisk(t, "too-few-replicas", "--allow-downtime", applyArgs(all[:2], 0, "--prune")...)
	rcm(t, applyArgs(all[:6], 1, "--yes", "--by", "keys")...).ok().says("reset", "new ID")
	rcm(t, applyArgs(all[:6], 1, "--yes")...).ok()
	expectApplied(t, all[:6], 1, true)
	rcm(t, applyArgs(all, 1, "--yes")...).ok()
	expectApplied(t, all, 1, true)
	before := fullSyncs(all...)
	rcm(t, applyArgs(all[:6], 2, "--yes", "--prune", "--no-shutdown")...).ok()
	expectApplied(t, all[:6], 2, false)
	expectBlank(t, all[6:]...)
	expectReplicaMigration(t, all[6:]...)
	if syncs := fullSyncs(all...) - before; syncs != 2 {
		t.Fatalf("%d full syncs, want 2", syncs)
	}
	want.Expect(t, dataOn(t, all[:6]))
}

func TestApplyRejoinsMembersThatCameBackEmpty(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Config: []string{"cluster-replica-no-failover yes"}}, Masters: 3, Replicas: 1, Hosts: threeHosts})
	c.Load(3000, 20)
	want := c.Contents()
	comeBackEmpty := func(server *testbed.Server) {
		server.Kill()
		server.DeleteNodesConf()
		server.DeleteData()
		server.StartOn(server.Address.Host)
	}
	args := applyArgs(c.Members(), 1, "--yes")

	comeBackEmpty(c.Replicas[0])
	c.Replicas[1].Must("CLUSTER", "RESET")
	rcm(t, args...).ok().says("forget the member")
	expectApplied(t, c.Members(), 1, false)

	// The replica must not reach the empty server at its master's address, or it would copy that.
	master := c.Masters[2]
	i := slices.IndexFunc(c.Replicas, func(r *testbed.Server) bool { return r.View().Own().MasterID == master.ID })
	awaitTrue(t, "the replica lags", func() bool { return c.Replicas[i].DBSize(t.Context()).Val() == master.DBSize(t.Context()).Val() })
	c.Replicas[i].Must("CONFIG", "SET", "masteruser", "nobody")
	c.Replicas[i].Must("CONFIG", "SET", "masterauth", "wrong")
	comeBackEmpty(master)
	rcm(t, args...).ok().says("promote " + c.Replicas[i].Addr())
	expectApplied(t, c.Members(), 1, false)

	// A master that keeps its ID and loses its data would empty its replica.
	master = c.Masters[0]
	master.Kill()
	master.DeleteData()
	for _, member := range c.Members() {
		if member != master && member.View().Own().MasterID == master.ID {
			member.Must("CONFIG", "SET", "masteruser", "nobody")
			member.Must("CONFIG", "SET", "masterauth", "wrong")
		}
	}
	master.Restart()
	rcm(t, args...).ok().says("by force in place of " + master.Addr())
	expectApplied(t, c.Members(), 1, false)
	want.Expect(t, c.Contents())

	// Once the replica has copied the empty server, the keys may be left only in the old master's files.
	master = c.Masters[1]
	comeBackEmpty(master)
	awaitTrue(t, "the replica keeps its keys", func() bool {
		return slices.ContainsFunc(c.Members(), func(s *testbed.Server) bool { return s != master && s.DBSize(t.Context()).Val() == 0 })
	})
	rcm(t, append(args, "--allow-data-loss")...).exits(1).says("has no keys", "with its own files")
}

func TestApplyMovesAClusterToNewerServers(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Binary: testbed.OlderBinary(t)}, Masters: 2, Replicas: 1})
	c.Load(3000, 20)
	want, newer := c.Contents(), testbed.StartSeveral(t, 4, testbed.Spec{})
	args := applyArgs(newer, 1, "--via", c.Addr(), "--prune", "--yes")
	rcm(t, args...).ok()
	expectApplied(t, newer, 1, false)
	want.Expect(t, dataOn(t, newer))
	rcm(t, append(args, "--quiet")...).ok().says("--via " + c.Addr() + " leads to no cluster")
}

func TestApplyGatesLaterStepsOnTheDataAfterTheMove(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2})
	c.Load(20_000, 500)
	for _, master := range c.Masters {
		master.Must("CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
	}
	drained := c.Masters[0]
	if c.Masters[1].Address.Compare(drained.Address) > 0 {
		drained = c.Masters[1]
	}
	drained.Must("CONFIG", "SET", "maxmemory", numberIn(drained, "used_memory")*5/4)
	expectUnchanged(t, c, func() { refusesRisk(t, "small-replica", "--allow-eviction", applyArgs(c.Masters, 1)...) })
}

func TestApplyRefusesBeforeAnyChange(t *testing.T) {
	t.Parallel()
	c, other := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1, Spare: 3}), testbed.NewCluster(t, testbed.Layout{Masters: 1})
	members, blank, stranger := c.Members(), c.Spare[:2], c.Spare[2]
	stranger.Must("CLUSTER", "ADDSLOTS", 0)
	stranger.Must("CONFIG", "SET", "cluster-require-full-coverage", "no")
	testbed.Eventually(t, func() error { return stranger.Set(t.Context(), testbed.KeyIn(0, "key"), 1, 0).Err() })
	stranger.Must("CLUSTER", "DELSLOTS", 0)
	with := func(more ...*testbed.Server) []string { return applyArgs(slices.Concat(members, more), 1, "--yes") }

	expectUnchanged(t, c, func() {
		rcm(t, with(other.Masters[0], blank[0])...).exits(1).says(other.Addr() + " is not empty")
		rcm(t, with(stranger, blank[0])...).exits(1).says("holds 1 key")
		rcm(t, with(blank[0], blank[0])...).exits(1).says("listed twice")
		rcm(t, with(standalone(t), blank[0])...).exits(1).says("standalone")
		rcm(t, append(with(blank...), "--weight", blank[0].Addr()+"=0")...).exits(2).says("--prune")
		rcm(t, append(with(blank...), "--via", other.Addr())...).exits(1).says("another cluster")
		rcm(t, applyArgs(members, 4, "--yes")...).exits(2).says("takes more than 4 nodes")
		rcm(t, applyArgs(members[:2], 1, "--yes")...).exits(1).says("2 members not listed", "--prune")
		rcm(t, applyArgs(blank, 1, "--yes", "--via", stranger.Addr())...).exits(1).says("is in no cluster")
		rcm(t, applyArgs(blank, 1, "--yes", "--via", "127.0.0.1:1")...).exits(1).says("127.0.0.1:1")
		rcm(t, applyArgs(blank, 1, "--yes", "--via", "")...).exits(2).says("--via is empty")
		rcm(t, append([]string{"apply", "--yes"}, testbed.Addrs(members...)...)...).exits(2).says("--replicas")
		rcm(t, applyArgs(slices.Concat(members, blank), 1)...).exits(1).says("--yes")
		rcm(t, append(with(blank...), "--dry-run")...).ok().says("in full from", "take about")
		atTerminal(t, applyArgs(slices.Concat(members, blank), 1)...).answer("Make these changes?", "n"+keyEnter).wait().exits(1)
	})
	expectBlank(t, blank...)
	expectSettled(t, members...)
	atTerminal(t, applyArgs(slices.Concat(members, blank), 1)...).answer("Make these changes?", "y"+keyEnter).wait().ok()
	expectApplied(t, slices.Concat(members, blank), 1, false)
}
