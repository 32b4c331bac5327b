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
//
// Inside the package, nodes, hosts and zones are numbers. A layout lists the
// nodes of each shard, master first.
package placement

import (
	"cmp"
	"slices"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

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

// layoutOf is the inverse of shardsOf, for nodes numbered as by nodesOf.
func layoutOf(shards []Shard) [][]int {
	layout := make([][]int, len(shards))
	next := 0
	for i, s := range shards {
		for range 1 + len(s.Replicas) {
			layout[i] = append(layout[i], next)
			next++
		}
	}
	return layout
}

// shardsOf turns lists of node numbers, each with its master first, into shards.
func shardsOf(nodes []Node, layout [][]int) []Shard {
	shards := make([]Shard, len(layout))
	for i, members := range layout {
		shards[i].Master = nodes[members[0]]
		for _, n := range slices.Sorted(slices.Values(members[1:])) {
			shards[i].Replicas = append(shards[i].Replicas, nodes[n])
		}
	}
	return shards
}

// Zones holds the zones that the user gave. They override those that the
// servers report.
type Zones map[cluster.NodeID]string

// Node describes a real node to the planners. Its name is its ID.
func (z Zones) Node(n *cluster.Node) Node {
	return Node{
		Name: string(n.ID), Host: n.Address.Host, Zone: cmp.Or(z[n.ID], n.Info["availability_zone"]),
		Unsynced:   n.IsReplica() && n.Info["master_link_status"] != "up",
		NoFailover: n.Flags.Has(cluster.FlagNoFailover),
	}
}

// Shard describes a master and those of its replicas that answer.
func (z Zones) Shard(s *cluster.Snapshot, master *cluster.Node) Shard {
	shard := Shard{Master: z.Node(master)}
	for _, replica := range s.Replicas(master.ID) {
		if replica.Reachable() {
			shard.Replicas = append(shard.Replicas, z.Node(replica))
		}
	}
	return shard
}

// Shards describes the shards that own slots.
func (z Zones) Shards(s *cluster.Snapshot) []Shard {
	var shards []Shard
	for _, master := range s.Masters() {
		if !master.Slots.IsZero() {
			shards = append(shards, z.Shard(s, master))
		}
	}
	return shards
}

// In returns the nodes in a zone. A node without a zone has that of the other nodes on its host.
func (z Zones) In(nodes []*cluster.Node, zone string) (ids []cluster.NodeID) {
	described := make([]Node, len(nodes))
	for i, node := range nodes {
		described[i] = z.Node(node)
	}
	inherited := agreedZones(described)
	for _, n := range described {
		if zone != "" && cmp.Or(n.Zone, inherited[n.Host]) == zone {
			ids = append(ids, n.ID())
		}
	}
	return ids
}

// ID returns the ID of a node that [Zones.Node] described.
func (n Node) ID() cluster.NodeID { return cluster.NodeID(n.Name) }
