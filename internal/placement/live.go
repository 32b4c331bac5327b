package placement

import (
	"cmp"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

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

// In returns the nodes of a zone, among them those that have it from the others on their host.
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
