package placement

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/support/list"
)

func TestSpread(t *testing.T) {
	for _, c := range []struct {
		name, shards, want string
		needsSpare         bool
	}{
		{name: "nothing to do", shards: "a1 b2, b1 c2, c1 a2"},
		{name: "one host", shards: "a1 a4, a2 a5, a3 a6"},
		{name: "a failover is undone", shards: "b2 a1, b1 c2, c1 a2", want: "promote a1"},
		{name: "a chain of failovers", shards: "a1 b2, a2 b3, b1 c2", want: "promote b3; promote c2"},
		{name: "zones", shards: "a1/x c1/y, b1/x e1/z, f1/z d1/y", want: "promote c1"},
		{name: "an unsynced replica is not promoted", shards: "b2 a1?, b1 c2?, c1 a2?"},
		{name: "nor one that opted out", shards: "b2 a1!, b1 c2!, c1 a2!"},
		{name: "a master gets its share", shards: "a1 b2 c2, b1 a2, c1", want: "b2 to c1"},
		{name: "the only synced replica stays", shards: "a1 b2 c2?, b1 a2, c1"},
		{name: "a swap needs a spare", shards: "a1 a2, b1 b2, c1 d1", needsSpare: true},
		{name: "a spare opens the ring", shards: "a1 a2, b1 b2, c1 d1 e1", want: "d1 to b1; b2 to a1; a2 to c1"},
		{name: "a resync where no failover helps", shards: "a1 b1, a2 b2, b3 a3, c1 d1 e1", want: "d1 to a1; promote d1"},
	} {
		t.Run(c.name, func(t *testing.T) {
			shards := parseShards(c.shards)
			plan := Spread(shards)
			replay(t, shards, plan)
			if got := formatSteps(plan); got != c.want || plan.NeedsSpare != c.needsSpare {
				t.Errorf("got %q, needs spare %t; want %q, %t", got, plan.NeedsSpare, c.want, c.needsSpare)
			}
		})
	}
}

func TestSpreadIsSafeAndFinal(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		nodes := drawNodes(t, 40, 8)
		for i := range nodes {
			nodes[i].Unsynced = rapid.IntRange(0, 9).Draw(t, "unsynced") == 5
			nodes[i].NoFailover = rapid.IntRange(0, 9).Draw(t, "nofailover") == 5
		}
		shards := drawShards(t, nodes, 0)
		plan := Spread(shards)
		replay(t, shards, plan)
		if len(plan.Rounds) > 0 && scoreOf(plan.Shards).compare(scoreOf(shards), unevenRoutes) >= 0 {
			t.Fatalf("%s: %q is no improvement", formatShards(shards), formatSteps(plan))
		}
		if again := Spread(plan.Shards); len(again.Rounds) > 0 {
			t.Fatalf("%s: a second run does %q", formatShards(shards), formatSteps(again))
		}
	})
}

func TestSpreadLeavesANewClusterAlone(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		nodes := drawNodes(t, 40, 8)
		shards := mustCreate(t, nodes, min(rapid.IntRange(0, 3).Draw(t, "replicas"), len(nodes)-1))
		if plan := Spread(shards); len(plan.Rounds) > 0 || plan.NeedsSpare {
			t.Fatalf("%s: %q, needs spare %t", formatShards(shards), formatSteps(plan), plan.NeedsSpare)
		}
	})
}

func TestSpreadSeparatesShardsAsWellAsCreate(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		nodes := drawNodes(t, 40, 8)
		shards := drawShards(t, nodes, 0)
		g := domainsOf(nodes)
		best := shardsOf(nodes, g.attachReplicas(g.spreadMasters(len(shards)).onHost))
		if len(nodes) <= 2*len(shards) {
			return // a shard may have to keep its only replica
		}
		if got := Spread(shards).Shards; scoreOf(got).compare(scoreOf(best), hostExcess) != 0 {
			t.Fatalf("%s became %s, but %s is possible", formatShards(shards), formatShards(got), formatShards(best))
		}
	})
}

// When failovers alone reach the best layout, no plan has fewer, and none resyncs.
func TestSpreadMakesTheFewestFailovers(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		nodes := drawNodes(t, 14, 6)
		shards := mustCreate(t, nodes, min(rapid.IntRange(1, 2).Draw(t, "replicas"), len(nodes)-1))
		best := scoreOf(shards)
		for i, s := range shards {
			shards[i] = promoted(s, rapid.IntRange(0, len(s.Replicas)).Draw(t, "master"))
		}
		plan := Spread(shards)
		want := fewestFailovers(shards, 0, best)
		if scoreOf(plan.Shards).compare(best, unevenRoutes) != 0 || countSteps(plan, Failover) != want || countSteps(plan, Resync) != 0 {
			t.Fatalf("%s: %q, want %d failovers", formatShards(shards), formatSteps(plan), want)
		}
	})
}

// With two replicas to each shard no move waits for another, so the fewest
// resyncs are those of the nearest best grouping.
func TestRegroupMakesTheFewestResyncs(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		shards := drawShards(t, drawNodes(t, 10, 5), 2)
		s := newSpreader(shards)
		s.regroup()
		best, want := fewestResyncs(shards)
		if got := scoreOf(shardsOf(s.nodes, s.layout)); got.compare(best, hostExcess) != 0 || s.steps != want {
			t.Fatalf("%s: %d resyncs score %v, want %d and %v", formatShards(shards), s.steps, got, want, best)
		}
	})
}

func BenchmarkSpread1000(b *testing.B) {
	benchmarkLayouts(b, func(b *testing.B, nodes []Node, replicas int) {
		// Neighbours share a host, and the first shard has a spare.
		shards := []Shard{{nodes[0], nodes[1 : 2*replicas+2]}}
		for members := range slices.Chunk(nodes[2*replicas+2:], replicas+1) {
			shards = append(shards, Shard{members[0], members[1:]})
		}
		for b.Loop() {
			Spread(shards)
		}
	})
}

// drawShards gives each shard at least the given number of replicas, if it can.
func drawShards(t *rapid.T, nodes []Node, atLeast int) []Shard {
	most := max(1, len(nodes)/max(2, atLeast+1))
	shards := make([]Shard, most-rapid.IntRange(0, most-1).Draw(t, "fewer"))
	for i, n := range nodes {
		if i < len(shards) {
			n.Unsynced = false
			shards[i].Master = n
			continue
		}
		at := i % len(shards)
		if i >= len(shards)*(atLeast+1) {
			at = rapid.IntRange(0, len(shards)-1).Draw(t, "shard")
		}
		shards[at].Replicas = append(shards[at].Replicas, n)
	}
	return shards
}

// replay runs a plan on a model cluster, and fails at the first unsafe step.
func replay(t rapid.TB, before []Shard, plan Plan) {
	t.Helper()
	shards := slices.Clone(before)
	find := func(master Node) int {
		return slices.IndexFunc(shards, func(s Shard) bool { return s.Master == master })
	}
	for _, round := range plan.Rounds {
		busy := map[string]bool{}
		for _, step := range round {
			from := find(step.From)
			if from < 0 || !slices.Contains(shards[from].Replicas, step.Node) || step.Node.Unsynced {
				t.Fatalf("%v: not a synced replica of that master", step)
			}
			at := slices.Index(shards[from].Replicas, step.Node)
			uses := []string{"host " + step.Node.Host, fmt.Sprint("shard ", from)}
			if step.Action == Failover {
				if step.Node.NoFailover {
					t.Fatalf("%v: must not be promoted", step)
				}
				shards[from] = promoted(shards[from], at+1)
				uses = append(uses, "election")
			} else {
				to := find(step.To)
				shards[from].Replicas = slices.Delete(slices.Clone(shards[from].Replicas), at, at+1)
				shards[to].Replicas = append(slices.Clone(shards[to].Replicas), step.Node)
				if !slices.ContainsFunc(shards[from].Replicas, func(n Node) bool { return !n.Unsynced }) {
					t.Fatalf("%v: takes away the only synced replica", step)
				}
				uses = append(uses, "host "+step.To.Host, fmt.Sprint("shard ", to))
			}
			if slices.ContainsFunc(uses, func(r string) bool { return busy[r] }) {
				t.Fatalf("%v: clashes with another step of %v", step, round)
			}
			for _, r := range uses {
				busy[r] = true
			}
		}
	}
	for i, s := range shards {
		got, want := names(s.Replicas), names(plan.Shards[i].Replicas)
		slices.Sort(got)
		slices.Sort(want)
		if s.Master != plan.Shards[i].Master || !slices.Equal(got, want) {
			t.Fatalf("the steps give %s, the plan says %s", formatShards(shards), formatShards(plan.Shards))
		}
	}
}

// promoted makes a shard's i-th node its master, counting the master as 0.
func promoted(s Shard, i int) Shard {
	nodes := s.nodes()
	nodes[0], nodes[i] = nodes[i], nodes[0]
	return Shard{nodes[0], nodes[1:]}
}

func fewestFailovers(shards []Shard, from int, goal score) int {
	const impossible = 1000
	if from == len(shards) {
		return impossible * list.OneIf(scoreOf(shards).compare(goal, unevenRoutes) != 0)
	}
	fewest, shard := impossible, shards[from]
	for i := range shard.nodes() {
		shards[from] = promoted(shard, i)
		fewest = min(fewest, list.OneIf(i > 0)+fewestFailovers(shards, from+1, goal))
	}
	shards[from] = shard
	return fewest
}

// fewestResyncs tries every master for each replica.
func fewestResyncs(before []Shard) (best score, fewest int) {
	var replicas []Node
	var homes []int
	shards := make([]Shard, len(before))
	for i, s := range before {
		shards[i].Master = s.Master
		replicas = append(replicas, s.Replicas...)
		homes = append(homes, slices.Repeat([]int{i}, len(s.Replicas))...)
	}
	best = score{1 << 30}
	var attach func(next, moves int)
	attach = func(next, moves int) {
		if next == len(replicas) {
			s := scoreOf(shards)
			if order := s.compare(best, hostExcess); order < 0 || order == 0 && moves < fewest {
				best, fewest = s, moves
			}
			return
		}
		for i, s := range shards {
			shards[i].Replicas = append(shards[i].Replicas, replicas[next])
			attach(next+1, moves+list.OneIf(i != homes[next]))
			shards[i] = s
		}
	}
	attach(0, 0)
	return best, fewest
}

func countSteps(plan Plan, action Action) int {
	count := 0
	for _, step := range slices.Concat(plan.Rounds...) {
		count += list.OneIf(step.Action == action)
	}
	return count
}

func formatSteps(plan Plan) string {
	var steps []string
	for _, step := range slices.Concat(plan.Rounds...) {
		if step.Action == Failover {
			steps = append(steps, "promote "+step.Node.Name)
		} else {
			steps = append(steps, step.Node.Name+" to "+step.To.Name)
		}
	}
	return strings.Join(steps, "; ")
}
