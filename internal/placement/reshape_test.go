package placement

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestReshapeSeparatesNewShardsAsWellAsCreate(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		nodes := drawNodes(t, 14, 5)
		replicas := rapid.IntRange(0, min(2, len(nodes)-1)).Draw(t, "replicas")
		want := mustCreate(t, nodes, replicas)
		got, _ := Reshape(make([]Shard, len(want)), nodes, replicas+1)
		if scoreOf(got).compare(scoreOf(want), sharedZones+1) > 0 {
			t.Fatalf("got %s, and create makes %s", formatShards(got), formatShards(want))
		}
	})
}

func TestReshapeKeepsMastersAndMovesAReplicaOnlyIfItCanBeSpared(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		nodes := drawNodes(t, 16, 5)
		members := rapid.IntRange(1, len(nodes)).Draw(t, "members")
		before := drawShards(t, nodes[:members], 0)
		size := rapid.IntRange(1, len(nodes)/len(before)).Draw(t, "size")
		after, replacedBy := Reshape(append(slices.Clone(before), make([]Shard, len(nodes)/size-len(before))...), nodes[members:], size)
		if got, want := names(nodesOf(after)), names(nodes); !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
			t.Fatalf("%v became %s", want, formatShards(after))
		}
		for i, shard := range after {
			if len(shard.nodes()) < size {
				t.Fatalf("a shard of %s has fewer than %d nodes", formatShards(after), size)
			}
			if i >= len(before) {
				continue
			}
			now, kept := names(shard.nodes()), 0
			for _, name := range names(before[i].nodes()) {
				if slices.Contains(now, name) || slices.Contains(now, replacedBy[name]) {
					kept++
				}
			}
			if shard.Master.Name != before[i].Master.Name || kept < min(size, len(before[i].nodes())) {
				t.Fatalf("%s became %s, with the replacements %v", formatShards(before), formatShards(after), replacedBy)
			}
		}
	})
}
