// Package placement decides which nodes are masters and who replicates whom.
// It is pure: equal input gives equal output.
//
// Shards get equal numbers of replicas, give or take one. After that the goals
// are, in order:
//
//  1. No two nodes of a shard on one host.
//  2. No two nodes of a shard in one zone.
//  3. Losing a host, then a zone, leaves a majority of the masters; beyond
//     that, masters are even over zones, then over hosts.
//  4. The replicas of one host's masters are even over the other hosts.
package placement

import "slices"

// Node is a server and where it runs.
//
// A node with no zone takes the one that the others on its host agree on;
// failing that, its host counts as a zone of its own. A machine is in one zone,
// so nodes that share a Host but name different zones count as different hosts.
type Node struct {
	Name string // unique
	Host string
	Zone string

	// Unsynced marks a replica without a live copy of its master's data. It is
	// never moved or promoted, and never relied on.
	Unsynced bool
	// NoFailover marks a node that must not be promoted.
	NoFailover bool
}

// Shard is a master and its replicas.
type Shard struct {
	Master   Node
	Replicas []Node
}

func (s Shard) nodes() []Node {
	return append([]Node{s.Master}, s.Replicas...)
}

func nodesOf(shards []Shard) []Node {
	var nodes []Node
	for _, s := range shards {
		nodes = append(nodes, s.nodes()...)
	}
	return nodes
}

// cost ranks outcomes. Costs compare element by element, and lower is better.
type cost [5]int

func (c cost) plus(d cost) cost {
	for i := range c {
		c[i] += d[i]
	}
	return c
}

func (c cost) minus(d cost) cost {
	for i := range c {
		c[i] -= d[i]
	}
	return c
}

func (c cost) less(d cost) bool { return slices.Compare(c[:], d[:]) < 0 }

func oneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}
