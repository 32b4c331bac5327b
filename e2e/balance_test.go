package e2e

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type loadPlan struct {
	Slots     int
	Keys      int64
	By        string
	Threshold float64
	Load      struct {
		Source  string
		Masters []struct {
			Address             string
			Before, After, Goal int64
		}
		HeavySlots []struct {
			Slot    int
			Biggest []struct{ Key string } `json:"biggest_keys"`
		} `json:"heavy_slots"`
		Full []named
	}
}

func rebalanceBy(t *testing.T, c *testbed.Cluster, measure string, flags ...string) loadPlan {
	t.Helper()
	return decode[loadPlan, ignored](rcm(t, append([]string{"rebalance", c.Addr(), "--by", measure, "--json"}, flags...)...).ok()).Plan
}

// fill stores keys of one size in each of a number of slots.
func fill(t *testing.T, c *testbed.Cluster, name string, first cluster.Slot, slots, keysEach, size int) {
	t.Helper()
	pipeline := c.Client().Pipeline()
	for i := range slots * keysEach {
		pipeline.Set(t.Context(), testbed.KeyIn(first+cluster.Slot(i/keysEach), fmt.Sprint(name, i)), testbed.Value(i, size), 0)
	}
	_, err := pipeline.Exec(t.Context())
	testbed.Must(t, err)
}

func keysOf(t *testing.T, server *testbed.Server) int64 { return server.DBSize(t.Context()).Val() }

// memoryOf measures every key.
func memoryOf(t *testing.T, server *testbed.Server) (total int64) {
	t.Helper()
	pipeline := server.Pipeline()
	for _, key := range server.Keys(t.Context(), "*").Val() {
		pipeline.MemoryUsage(t.Context(), key)
	}
	usages, err := pipeline.Exec(t.Context())
	testbed.Must(t, err)
	for _, usage := range usages {
		total += usage.(*redis.IntCmd).Val()
	}
	return total
}

// expectShares checks that each server is within 5% of the share that its weight gives it.
func expectShares(t *testing.T, measure func(*testing.T, *testbed.Server) int64, servers []*testbed.Server, weights ...float64) {
	t.Helper()
	var sizes []float64
	var total, weight float64
	for i, server := range servers {
		sizes = append(sizes, float64(measure(t, server)))
		total, weight = total+sizes[i], weight+weights[i]
	}
	for i, size := range sizes {
		if goal := total * weights[i] / weight; math.Abs(size-goal) > goal*0.05 {
			t.Fatalf("the servers hold %.0f, want the proportions %v", sizes, weights)
		}
	}
}

func hasSlotStats(v cluster.Version) bool { return v.Valkey || v.AtLeast(8, 2) }

func TestRebalanceByKeysAndMemory(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Empty: 1})
	masters := slices.Concat(c.Masters, c.Empty)
	rcm(t, "rebalance", c.Addr(), "--by", "size").exits(2).says("slots, keys, memory or cpu")
	rcm(t, "rebalance", c.Addr(), "--by", "keys").ok().says("no keys", "No slot needs to move")

	// The first master has most of the keys, and the last most of the memory. In
	// its slots the large keys are neither the first nor the newest.
	fill(t, c, "small", 0, 100, 200, 10)
	fill(t, c, "small", 6000, 100, 20, 10)
	fill(t, c, "a", 12000, 100, 40, 10)
	fill(t, c, "m", 12000, 100, 2, 40_000)
	fill(t, c, "z", 12000, 100, 40, 10)
	want := c.Contents()

	expectUnchanged(t, c, func() {
		plan := rebalanceBy(t, c, "keys", "--simulate")
		expectEqual(t, plan.Load.Source, map[bool]string{false: "counted", true: "slot-stats"}[hasSlotStats(testbed.Version(t))])
		estimates := rebalanceBy(t, c, "memory", "--simulate").Load.Masters
		for i, master := range plan.Load.Masters {
			server := c.Masters[slices.Index(testbed.Addrs(c.Masters...), master.Address)]
			expectEqual(t, master.Before, keysOf(t, server))
			if got, want := float64(estimates[i].Before), float64(memoryOf(t, server)); math.Abs(got-want) > want*0.01 {
				t.Errorf("%s is taken to hold %.0f bytes, and holds %.0f", server, got, want)
			}
		}
		if least := int64(20_000 - 30_200*102/300); plan.Keys < least || plan.Keys > least+400 {
			t.Errorf("%d keys are to move, and %d would do", plan.Keys, least)
		}
		expectFitsTerminal(t, atTerminal(t, "rebalance", c.Addr(), "--by", "memory", "--simulate").wait().ok().says("MEMORY", "TO GOAL", "SLOTS"))
	})

	rebalanceBy(t, c, "keys")
	expectShares(t, keysOf, c.Masters, 1, 1, 1)
	expectEqual(t, rebalanceBy(t, c, "keys").Slots, 0)

	weights := []string{"--use-empty-masters", "--weight", masters[1].Addr() + "=2"}
	rebalanceBy(t, c, "memory", weights...)
	expectShares(t, memoryOf, masters, 1, 2, 1, 1)
	expectEqual(t, rebalanceBy(t, c, "memory", append(weights, "--threshold", "0")...).Slots, 0)

	writer := c.StartWriter()
	rebalanceBy(t, c, "memory", "--weight", masters[3].Addr()+"=0")
	want.Expect(t, writer.Verify())
	expectEqual(t, masters[3].Slots().Len(), 0)
	expectShares(t, memoryOf, c.Masters, 1, 1, 1)
	expectSound(t, c.Masters[0])
}

func TestRebalanceByMemoryNamesWhatStandsInTheWay(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3})
	fill(t, c, "key", 0, 200, 10, 4000)

	t.Run("a full master", func(t *testing.T) {
		full := c.Masters[2]
		var used int64
		_, err := fmt.Sscan(full.Field("used_memory"), &used)
		testbed.Must(t, err)
		reconfigure(t, "maxmemory-policy", "allkeys-lru", full)
		reconfigure(t, "maxmemory", used+2<<20, full)
		expectEqual(t, rebalanceBy(t, c, "keys", "--simulate").Load.Full, []named{nameOf(full)})
		rcm(t, "rebalance", c.Addr(), "--by", "memory").ok().says("no room for a whole share on " + full.Addr())
		expectShares(t, memoryOf, c.Masters[:2], 1, 1)
		if keysOf(t, full) == 0 || c.Keys() != 2000 {
			t.Errorf("the full master has %d keys, and the cluster %d", keysOf(t, full), c.Keys())
		}
	})

	t.Run("a heavy slot", func(t *testing.T) {
		// A sample would hardly meet the big keys among so many.
		fill(t, c, "small", 5000, 1, 20_000, 1)
		fill(t, c, "biggest", 5000, 1, 1, 8<<20)
		fill(t, c, "second", 5000, 1, 1, 4<<20)
		heavy := rebalanceBy(t, c, "memory").Load.HeavySlots
		if len(heavy) != 1 || heavy[0].Slot != 5000 || !strings.HasSuffix(heavy[0].Biggest[0].Key, "biggest0") {
			t.Fatalf("got the heavy slots %+v", heavy)
		}
		expectEqual(t, c.Owner(5000).ID, c.Masters[0].ID)
		expectShares(t, memoryOf, c.Masters[1:], 1, 1)
		expectUnchanged(t, c, func() {
			rcm(t, "rebalance", c.Addr(), "--by", "memory").ok().says("slot 5000 on "+c.Addr()+" is too heavy", `biggest0" (`, `second0" (`)
		})
	})
}

func TestRebalanceByCPU(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2})
	version := testbed.Version(t)
	refusal := rcm(t, "rebalance", c.Addr(), "--by", "cpu").exits(1)
	refusal.says(map[bool]string{false: "runs " + version.String(), true: "cluster-slot-stats-enabled"}[hasSlotStats(version)])
	t.Run("where it is counted", func(t *testing.T) { testRebalanceByCPU(t, c, version) })
}

func testRebalanceByCPU(t *testing.T, c *testbed.Cluster, version cluster.Version) {
	testbed.Needs(t, "CLUSTER SLOT-STATS", hasSlotStats(version))
	reconfigure(t, "cluster-slot-stats-enabled", map[bool]string{false: "cpu", true: "yes"}[version.Valkey], c.Masters...)

	// What was spent before the window does not count.
	fill(t, c, "", 10_000, 100, 100, 10)
	expectUnchanged(t, c, func() { rcm(t, "rebalance", c.Addr(), "--by", "cpu", "--cpu-window", "100ms").ok().says("idle") })

	const hotSlots = 200
	client := c.Client()
	ctx, stop := context.WithCancel(t.Context())
	var reader sync.WaitGroup
	defer reader.Wait()
	defer stop()
	fill(t, c, "hot", 0, hotSlots, 1, 50_000)
	reader.Go(func() {
		for ctx.Err() == nil {
			pipeline := client.Pipeline()
			for slot := range cluster.Slot(hotSlots) {
				pipeline.BitCount(ctx, testbed.KeyIn(slot, fmt.Sprint("hot", slot)), nil)
			}
			_, _ = pipeline.Exec(ctx) // it is only there as a load
		}
	})
	// The times are those of a busy machine, so the plan is judged by its own.
	plan := rebalanceBy(t, c, "cpu", "--cpu-window", "1s")
	hot := c.Masters[1].Slots().Intersect(cluster.SlotsIn(cluster.SlotRange{Last: hotSlots - 1})).Len()
	if plan.Threshold != 10 || hot == 0 || plan.Slots != hot {
		t.Fatalf("%d hot slots moved, by the plan %+v", hot, plan)
	}
	for _, master := range plan.Load.Masters {
		if math.Abs(float64(master.After-master.Goal)) > 0.051*float64(master.Goal) && len(plan.Load.HeavySlots) == 0 {
			t.Errorf("got the plan %+v", plan)
		}
	}
}

func TestMemoryComesFromTheServerWhereItIsTracked(t *testing.T) {
	t.Parallel()
	version := testbed.Version(t)
	testbed.Needs(t, "memory by slot", !version.Valkey && version.AtLeast(8, 6))
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Spec: testbed.Spec{Config: []string{"cluster-slot-stats-enabled yes"}}})
	fill(t, c, "key", 0, 200, 10, 1000)
	expectEqual(t, rebalanceBy(t, c, "memory").Load.Source, "slot-stats")
	expectShares(t, memoryOf, c.Masters, 1, 1)
	expectEqual(t, rebalanceBy(t, c, "memory").Slots, 0)
}

func TestCountsCoverEveryDatabase(t *testing.T) {
	t.Parallel()
	version := testbed.Version(t)
	testbed.Needs(t, "several databases in a cluster", version.Valkey && version.AtLeast(9, 0))
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Spec: testbed.Spec{Config: []string{"cluster-databases 4"}}})
	a, b := c.Masters[0], c.Masters[1]
	inDatabase3 := func(server *testbed.Server, commands ...[]any) {
		pipeline := server.Pipeline()
		for _, command := range slices.Concat([][]any{{"SELECT", 3}}, commands, [][]any{{"SELECT", 0}}) {
			pipeline.Do(t.Context(), command...)
		}
		_, err := pipeline.Exec(t.Context())
		testbed.Must(t, err)
	}
	for slot := range cluster.Slot(100) {
		inDatabase3(a, []any{"SET", testbed.KeyIn(slot, ""), testbed.Value(0, 1000)})
	}
	rcm(t, "info", c.Addr()).ok().says("100 keys on 2 masters")
	expectEqual(t, rebalanceBy(t, c, "keys", "--simulate").Slots, 50)
	expectEqual(t, rebalanceBy(t, c, "memory", "--simulate").Slots, 50)

	b.Must("CLUSTER", "SETSLOT", 200, "IMPORTING", string(a.ID))
	inDatabase3(b, []any{"ASKING"}, []any{"SET", testbed.KeyIn(200, ""), "stray"})
	b.Must("CLUSTER", "SETSLOT", 200, "STABLE")
	check(t, c.Addr(), "--search-multiple-owners").finds("error stray-keys", b)
}
