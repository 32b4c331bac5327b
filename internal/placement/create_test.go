package placement

import (
	"fmt"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"
)

func TestCreate(t *testing.T) {
	for _, c := range []struct {
		name, nodes string
		replicas    int
		want        string
		risks       []Risk
	}{
		{
			"one host keeps the order given", "a1 a2 a3 a4 a5 a6", 1, "a1 a4, a2 a5, a3 a6",
			[]Risk{{SharedHost, "a", 6, 3}, {HostMajority, "a", 6, 3}},
		},
		{"a host each keeps the order given", "a1 b1 c1 d1 e1 f1", 1, "a1 d1, b1 e1, c1 f1", nil},
		{"a leftover is an extra replica", "a1 b1 c1 d1 e1 f1 g1", 1, "a1 d1 g1, b1 e1, c1 f1", nil},
		{"three hosts", "a1 a2 b1 b2 c1 c2", 1, "a1 c2, b1 a2, c1 b2", nil},
		{"two hosts", "a1 a2 a3 b1 b2 b3", 1, "a1 b2, a2 b3, b1 a3", []Risk{{HostMajority, "a", 3, 2}}},
		{"zones", "a1/x b1/x c1/y d1/y e1/z f1/z", 1, "a1 f1, c1 b1, e1 d1", nil},
		{"one address in three zones", "a1/x a2/x a3/y a4/y a5/z a6/z", 1, "a1 a6, a3 a2, a5 a4", nil},
		{"a node takes its host's zone", "a1 a2/x b1/x c1 d1 e1", 0, "a1, a2, b1, c1, d1, e1", []Risk{{ZoneMajority, "x", 3, 3}}},
		{"one zone", "a1/x b1/x", 1, "a1 b1", []Risk{{SharedZone, "x", 2, 1}, {HostMajority, "a", 1, 1}, {ZoneMajority, "x", 2, 1}}},
	} {
		t.Run(c.name, func(t *testing.T) {
			shards, err := Create(parseNodes(c.nodes), c.replicas)
			if err != nil {
				t.Fatal(err)
			}
			if got := formatShards(shards); got != c.want {
				t.Errorf("got %q, want %q", got, c.want)
			}
			if diff := cmp.Diff(c.risks, Risks(shards)); diff != "" {
				t.Errorf("risks (-want +got):\n%s", diff)
			}
		})
	}
}

func TestCreateRefusesImpossibleCounts(t *testing.T) {
	for _, replicas := range []int{-1, 2, 1<<31 - 1} {
		if _, err := Create(parseNodes("a1 b1"), replicas); err == nil {
			t.Errorf("two nodes with %d replicas: no error", replicas)
		}
	}
}

// Every way to put up to seven nodes on hosts and the hosts in zones.
func TestCreateMatchesExhaustiveSearch(t *testing.T) {
	for size := 1; size <= 7; size++ {
		for _, nodes := range everyArrangement(size) {
			for replicas := range min(size, 3) {
				want := bestScore(nodes, size/(replicas+1))
				for range 2 {
					if shards := mustCreate(t, nodes, replicas); scoreOf(shards) != want {
						t.Fatalf("%v: %s scores %v, the best is %v", nodes, formatShards(shards), scoreOf(shards), want)
					}
					slices.Reverse(nodes)
				}
			}
		}
	}
}

func TestCreateMatchesExhaustiveSearchOnSamples(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		nodes := drawNodes(t, 9, 5)
		replicas := min(rapid.IntRange(1, 3).Draw(t, "replicas"), len(nodes)-1)
		shards := mustCreate(t, nodes, replicas)
		if got, want := scoreOf(shards), bestScore(nodes, len(shards)); got != want {
			t.Fatalf("%s scores %v, the best is %v", formatShards(shards), got, want)
		}
	})
}

func TestCreateIsAsGoodInAnyOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		nodes := drawNodes(t, 60, 10)
		replicas := min(rapid.IntRange(0, 4).Draw(t, "replicas"), len(nodes)-1)
		shards := mustCreate(t, nodes, replicas)
		if diff := cmp.Diff(shards, mustCreate(t, nodes, replicas)); diff != "" {
			t.Fatalf("equal input, different output:\n%s", diff)
		}
		shuffled := mustCreate(t, rapid.Permutation(nodes).Draw(t, "order"), replicas)
		if scoreOf(shards) != scoreOf(shuffled) {
			t.Fatalf("scores %v, but %v in another order", scoreOf(shards), scoreOf(shuffled))
		}
		for _, r := range Risks(shards) {
			if (r.Kind == SharedHost || r.Kind == SharedZone) && r.Nodes <= len(shards) {
				t.Fatalf("%v can be avoided", r)
			}
		}
	})
}

func BenchmarkCreate1000(b *testing.B) {
	benchmarkLayouts(b, func(b *testing.B, nodes []Node, replicas int) {
		for b.Loop() {
			mustCreate(b, nodes, replicas)
		}
	})
}

// mustCreate also checks that every node is placed exactly once.
func mustCreate(t rapid.TB, nodes []Node, replicas int) []Shard {
	t.Helper()
	shards, err := Create(nodes, replicas)
	if err != nil {
		t.Fatal(err)
	}
	got, want := names(nodesOf(shards)), names(nodes)
	slices.Sort(got)
	slices.Sort(want)
	if !slices.Equal(got, want) || len(shards) != len(nodes)/(replicas+1) {
		t.Fatalf("%v with %d replicas became %s", want, replicas, formatShards(shards))
	}
	return shards
}

// bestScore tries every choice of masters and every master for each replica.
func bestScore(nodes []Node, masters int) score {
	best := score{1 << 30}
	largest := (len(nodes) + masters - 1) / masters
	var attach func(shards []Shard, rest []Node)
	attach = func(shards []Shard, rest []Node) {
		if len(rest) == 0 {
			if s := scoreOf(shards); s.compare(best, len(s)) < 0 {
				best = s
			}
			return
		}
		for i, s := range shards {
			if 1+len(s.Replicas) < largest {
				shards[i].Replicas = append(shards[i].Replicas, rest[0])
				attach(shards, rest[1:])
				shards[i] = s
			}
		}
	}
	var choose func(shards []Shard, replicas, rest []Node)
	choose = func(shards []Shard, replicas, rest []Node) {
		switch {
		case len(shards) == masters:
			attach(shards, slices.Concat(replicas, rest))
		case len(rest) > 0:
			choose(append(shards, Shard{Master: rest[0]}), replicas, rest[1:])
			choose(shards, append(replicas, rest[0]), rest[1:])
		}
	}
	choose(nil, nil, nodes)
	return best
}

// partitions lists the ways to write n as a sum of parts no larger than most.
func partitions(n, most int) [][]int {
	if n == 0 {
		return [][]int{nil}
	}
	var all [][]int
	for first := min(n, most); first > 0; first-- {
		for _, rest := range partitions(n-first, first) {
			all = append(all, append([]int{first}, rest...))
		}
	}
	return all
}

func everyArrangement(size int) [][]Node {
	var all [][]Node
	for _, zones := range partitions(size, size) {
		layouts := [][]Node{nil}
		for z, inZone := range zones {
			var longer [][]Node
			for _, hosts := range partitions(inZone, inZone) {
				var nodes []Node
				for h, onHost := range hosts {
					for i := range onHost {
						nodes = append(nodes, Node{Name: fmt.Sprint(z, ".", h, ".", i), Host: fmt.Sprint(z, ".", h), Zone: fmt.Sprint(z)})
					}
				}
				for _, layout := range layouts {
					longer = append(longer, slices.Concat(layout, nodes))
				}
			}
			layouts = longer
		}
		all = append(all, layouts...)
	}
	return all
}
