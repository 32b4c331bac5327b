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

	"github.com/rcm-cli/rcm/internal/support/list"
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

func nodesOf(shards []Shard) []Node { return slices.Concat(list.Map(shards, Shard.nodes)...) }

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
	return list.Map(layout, func(members []int) Shard {
		return Shard{nodes[members[0]], list.Map(slices.Sorted(slices.Values(members[1:])), func(n int) Node { return nodes[n] })}
	})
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
	return Shard{z.Node(master), list.Map(list.Filter(s.Replicas(master.ID), (*cluster.Node).Reachable), z.Node)}
}

// Shards describes the shards that own slots.
func (z Zones) Shards(s *cluster.Snapshot) []Shard {
	owners := s.Filter(func(n *cluster.Node) bool { return n.IsMaster() && !n.Slots.IsZero() })
	return list.Map(owners, func(master *cluster.Node) Shard { return z.Shard(s, master) })
}

// In returns the nodes in a zone. A node without a zone has that of the other nodes on its host.
func (z Zones) In(nodes []*cluster.Node, zone string) []cluster.NodeID {
	described := list.Map(nodes, z.Node)
	inherited := agreedZones(described)
	return list.Map(list.Filter(described, func(n Node) bool { return zone != "" && cmp.Or(n.Zone, inherited[n.Host]) == zone }), Node.ID)
}

// ID returns the ID of a node that [Zones.Node] described.
func (n Node) ID() cluster.NodeID { return cluster.NodeID(n.Name) }

func (s Shard) nodes() []Node { return append([]Node{s.Master}, s.Replicas...) }
