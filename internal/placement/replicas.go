package placement

import (
	"slices"

	"github.com/rcm-cli/rcm/internal/support/list"
)

// group is one or more shards that are allocated replicas together. The caller then
// distributes those evenly among the shards.
type group struct {
	shards int
	fixed  []int // nodes that are in the group already, and stay
	// needsReplica says that the group must get one replica, even at the expense of the goals.
	needsReplica bool
	// price breaks ties: the cost of one more replica from a host.
	price func(host, taken int) int
}

// allocateReplicas assigns supply[h] replicas from each host h to the groups, minimising
// colocation and then price. It returns the host of each replica, by group.
//
// Replicas flow from their host to a vertex for their zone and group, and then to the group.
// If a group of s shards already has k nodes from a host or zone, the next one will share a
// shard with k/s of them, so that is the price of each edge. The elements of a price are: a
// replica that is not needed, the size of the shard, goal 1, goal 2, and the group's own price.
func (d failureDomains) allocateReplicas(supply []int, groups []group) [][]int {
	net := newNetwork()
	total := list.Sum(supply, func(n int) int { return n })
	hostVertex := make([]int, len(supply))
	suppliers := make([]int, len(d.zones))
	for h, n := range supply {
		suppliers[d.hosts[h].zone] += oneIf(n > 0)
		hostVertex[h] = net.addVertex()
		net.addEdge(source, hostVertex[h], n, free)
	}

	type offer struct{ group, host, edge int }
	var offers []offer
	for i, gr := range groups {
		onHost, inZone := d.count(gr.fixed)
		groupVertex := net.addVertex()
		net.addEdge(groupVertex, sink, total, func(sent int) cost {
			return cost{0: oneIf(sent > 0 || !gr.needsReplica), 1: (len(gr.fixed) + sent) / gr.shards}
		})
		zonePrice := func(z, sent int) cost { return cost{3: (inZone[z] + sent) / gr.shards} }
		hostPrice := func(h, sent int) cost { return cost{2: (onHost[h] + sent) / gr.shards, 4: gr.price(h, sent)} }
		zoneVertex := map[int]int{}
		for h, n := range supply {
			if n == 0 {
				continue
			}
			z := d.hosts[h].zone
			if suppliers[z] == 1 {
				// A zone with a single supplying host needs no vertex, which halves the largest networks.
				both := func(sent int) cost { return hostPrice(h, sent).plus(zonePrice(z, sent)) }
				offers = append(offers, offer{i, h, net.addEdge(hostVertex[h], groupVertex, n, both)})
				continue
			}
			if _, made := zoneVertex[z]; !made {
				zoneVertex[z] = net.addVertex()
				net.addEdge(zoneVertex[z], groupVertex, total, func(sent int) cost { return zonePrice(z, sent) })
			}
			price := func(sent int) cost { return hostPrice(h, sent) }
			offers = append(offers, offer{i, h, net.addEdge(hostVertex[h], zoneVertex[z], n, price)})
		}
	}
	net.solve()

	hosts := make([][]int, len(groups))
	for _, o := range offers {
		for range net.edges[o.edge].flow {
			hosts[o.group] = append(hosts[o.group], o.host)
		}
	}
	return hosts
}

// Neediest returns the index of the shard that gains most from a new replica. There must be at
// least one shard. A shard without replicas comes first. Ties go, in this order, to the shard:
//
//   - with the fewest nodes on the replica's host, then with copies on the fewest hosts
//   - with the fewest nodes in the replica's zone, then with copies in the fewest zones
//   - with the fewest replicas
//   - that is best for goal 4, then that was given first
func Neediest(shards []Shard, replica Node) int {
	nodes := append(nodesOf(shards), replica)
	d, layout := domainsOf(nodes), layoutOf(shards)
	host, zone := d.hostOf[len(nodes)-1], d.zoneOf[len(nodes)-1]

	replicasByMasterHost := map[int]int{} // replicas on the new one's host, by their master's host
	for _, shard := range layout {
		for _, n := range shard[1:] {
			replicasByMasterHost[d.hostOf[shard[0]]] += oneIf(d.hostOf[n] == host)
		}
	}

	ranks := list.Map(layout, func(shard []int) []int {
		onHost, inZone := map[int]int{}, map[int]int{}
		for _, n := range shard {
			onHost[d.hostOf[n]]++
			inZone[d.zoneOf[n]]++
		}
		return []int{oneIf(len(shard) > 1), onHost[host], len(onHost), inZone[zone], len(inZone), len(shard), replicasByMasterHost[d.hostOf[shard[0]]]}
	})
	best := slices.MinFunc(ranks, slices.Compare)
	return slices.IndexFunc(ranks, func(rank []int) bool { return slices.Equal(rank, best) })
}
