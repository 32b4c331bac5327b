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

	// Unsynced marks a replica without a live copy of the data. It is never moved, promoted or relied on.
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

// Zones holds the zones that the user gave, which override those that the servers report.
type Zones map[cluster.NodeID]string

// Node describes a real node to the planners. Its name is its ID.
func (z Zones) Node(n *cluster.Node) Node {
	return Node{
		Name: string(n.ID), Host: cmp.Or(n.BusHost, n.Address.Host), Zone: cmp.Or(z[n.ID], n.Info["availability_zone"]),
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

// RiskKind names a goal that a layout misses.
type RiskKind string

// The kinds of risk, in the order of the goals.
const (
	SharedHost   RiskKind = "shared-host"   // two nodes of a shard are on one host
	SharedZone   RiskKind = "shared-zone"   // two nodes of a shard are in one zone
	HostMajority RiskKind = "host-majority" // losing the host leaves no majority of masters
	ZoneMajority RiskKind = "zone-majority" // losing the zone leaves no majority of masters
)

// Risk is a goal missed on one host or in one zone.
type Risk struct {
	Kind  RiskKind
	Place string // the host or zone
	Nodes int    // how many nodes it has
	// Shards is how many shards have two nodes there. For a majority risk, it is how many masters are there.
	Shards int
}

// Risks lists the goals that a layout misses. After Create, those are impossible on these hosts and zones.
func Risks(shards []Shard) []Risk {
	d, layout := domainsOf(nodesOf(shards)), layoutOf(shards)
	hostNames := list.Map(d.hosts, func(h host) string { return h.name })
	sharedHosts, hostMajorities := risksAt(layout, hostNames, d.hostOf, SharedHost, HostMajority)
	sharedZones, zoneMajorities := risksAt(layout, d.zones, d.zoneOf, SharedZone, ZoneMajority)
	return slices.Concat(sharedHosts, sharedZones, hostMajorities, zoneMajorities)
}

// risksAt finds the risks of hosts or of zones. places are their names, and placeOf is by node.
func risksAt(layout [][]int, places []string, placeOf []int, shared, majority RiskKind) (sharing, majorities []Risk) {
	tally := make([]struct{ nodes, masters, doubled int }, len(places))
	for _, shard := range layout {
		tally[placeOf[shard[0]]].masters++
		members := map[int]int{}
		for _, n := range shard {
			p := placeOf[n]
			members[p]++
			tally[p].nodes++
			tally[p].doubled += list.OneIf(members[p] == 2)
		}
	}
	for p, t := range tally {
		if places[p] == "" {
			continue
		}
		if t.doubled > 0 {
			sharing = append(sharing, Risk{shared, places[p], t.nodes, t.doubled})
		}
		if t.masters > tolerableLosses(len(layout)) {
			majorities = append(majorities, Risk{majority, places[p], t.nodes, t.masters})
		}
	}
	return sharing, majorities
}

// Worsened returns the risks after a change that are of a kind which now affects more shards.
func Worsened(before, after []Risk) []Risk {
	return list.Filter(after, func(risk Risk) bool {
		affected := func(other Risk) int { return other.Shards * list.OneIf(other.Kind == risk.Kind) }
		return list.Sum(after, affected) > list.Sum(before, affected)
	})
}

// Confined returns the masters of the shards with replicas that are entirely on one host, and of the
// others that are entirely in one zone. Losing that host or zone loses the shard.
func Confined(shards []Shard) (onOneHost, inOneZone []Node) {
	d := domainsOf(nodesOf(shards))
	for i, shard := range layoutOf(shards) {
		master, shared := shards[i].Master, d.colocation(shard)
		master.Zone = d.zones[d.zoneOf[shard[0]]]
		switch {
		case len(shard) == 1:
		case shared[pairsOnHost] == shared[allPairs]:
			onOneHost = append(onOneHost, master)
		case shared[pairsInZone] == shared[allPairs]:
			inOneZone = append(inOneZone, master)
		}
	}
	return onOneHost, inOneZone
}

// CriticalHosts returns the hosts whose loss the cluster would not survive: it would leave no majority
// of the masters, or a shard without a replica that could take over.
func CriticalHosts(shards []Shard) (hosts []string) {
	for _, risk := range Risks(shards) {
		if risk.Kind == HostMajority {
			hosts = append(hosts, risk.Place)
		}
	}
	for _, shard := range shards {
		if !slices.ContainsFunc(shard.Replicas, func(n Node) bool { return n.Host != shard.Master.Host && !n.Unsynced && !n.NoFailover }) {
			hosts = append(hosts, shard.Master.Host)
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(hosts)))
}
