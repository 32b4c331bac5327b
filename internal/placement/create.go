package placement

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/support/list"
)

// tieBudget limits how many placements of masters Create tries, among those that are equal by
// goal 3. It is counted in pairs of hosts, and is enough to try them all on up to ten hosts.
const tieBudget = 30_000

// Create lays out a new cluster with the given number of replicas per master.
// Nodes left over become extra replicas. A host's first nodes are its masters,
// and shards come in the order in which their masters were given.
func Create(nodes []Node, replicas int) ([]Shard, error) {
	if replicas < 0 {
		return nil, fmt.Errorf("a master cannot have %d replicas", replicas)
	}
	if len(nodes) <= replicas {
		return nil, fmt.Errorf("%d nodes are too few for a master with %d replicas", len(nodes), replicas)
	}
	d := domainsOf(nodes)
	masters := d.spreadMasters(len(nodes) / (replicas + 1))

	// Any choice of masters allows the best for goals 1 and 2, so they are chosen first, with ties by goal 4.
	var best [][]int
	bestPairs := 0
	for _, c := range masters.ties(tieBudget / (len(d.hosts) * len(d.hosts))) {
		layout := d.attachReplicas(c.onHost)
		if pairs := d.sharedHostPairs(layout); best == nil || pairs < bestPairs {
			best, bestPairs = layout, pairs
		}
		if bestPairs == 0 {
			break
		}
	}
	slices.SortFunc(best, func(a, b []int) int { return cmp.Compare(a[0], b[0]) })
	return shardsOf(nodes, best), nil
}

// attachReplicas returns the best shards, each with its master first, for so many masters on each host.
func (d failureDomains) attachReplicas(mastersOn []int) [][]int {
	var groups []group
	supply := make([]int, len(d.hosts))
	waiting := make([][]int, len(d.hosts))
	for h, host := range d.hosts {
		n := mastersOn[h]
		supply[h], waiting[h] = len(host.nodes)-n, host.nodes[n:]
		if n > 0 {
			groups = append(groups, group{shards: n, fixed: host.nodes[:n], price: func(_, taken int) int { return taken }})
		}
	}
	var layout [][]int
	for i, hosts := range d.allocateReplicas(supply, groups) {
		var replicas []int
		for _, h := range hosts {
			replicas, waiting[h] = append(replicas, waiting[h][0]), waiting[h][1:]
		}
		layout = append(layout, d.roundRobin(groups[i].fixed, replicas)...)
	}
	return layout
}

// roundRobin distributes replicas over the masters of one host. It sorts them by zone and host, the
// masters' own first, so that those of each end up spread evenly over the shards.
func (d failureDomains) roundRobin(masters, replicas []int) [][]int {
	rank := func(n int) []int {
		zone, host := d.zoneOf[n], d.hostOf[n]
		return []int{list.OneIf(zone != d.zoneOf[masters[0]]), zone, list.OneIf(host != d.hostOf[masters[0]]), host, n}
	}
	slices.SortFunc(replicas, func(a, b int) int { return slices.Compare(rank(a), rank(b)) })
	shards := make([][]int, len(masters))
	for i, n := range slices.Concat(masters, replicas) {
		shards[i%len(shards)] = append(shards[i%len(shards)], n)
	}
	return shards
}

func (d failureDomains) replicasByHosts(layout [][]int) map[[2]int]int {
	counts := map[[2]int]int{}
	for _, shard := range layout {
		for _, replica := range shard[1:] {
			counts[[2]int{d.hostOf[shard[0]], d.hostOf[replica]}]++
		}
	}
	return counts
}

// sharedHostPairs measures goal 4: the pairs of replicas that share a host, as their masters do.
func (d failureDomains) sharedHostPairs(layout [][]int) int {
	return list.Sum(slices.Collect(maps.Values(d.replicasByHosts(layout))), func(n int) int { return n * (n - 1) / 2 })
}

// group is shards that are allocated replicas together, which the caller then distributes evenly.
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
		suppliers[d.hosts[h].zone] += list.OneIf(n > 0)
		hostVertex[h] = net.addVertex()
		net.addEdge(source, hostVertex[h], n, free)
	}

	type offer struct{ group, host, edge int }
	var offers []offer
	for i, gr := range groups {
		onHost, inZone := d.count(gr.fixed)
		groupVertex := net.addVertex()
		net.addEdge(groupVertex, sink, total, func(sent int) cost {
			return cost{0: list.OneIf(sent > 0 || !gr.needsReplica), 1: (len(gr.fixed) + sent) / gr.shards}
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
		hosts[o.group] = append(hosts[o.group], slices.Repeat([]int{o.host}, net.edges[o.edge].flow)...)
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
	replicasOn := d.replicasByHosts(layout)

	ranks := list.Map(layout, func(shard []int) []int {
		onHost, inZone := map[int]int{}, map[int]int{}
		for _, n := range shard {
			onHost[d.hostOf[n]]++
			inZone[d.zoneOf[n]]++
		}
		return []int{list.OneIf(len(shard) > 1), onHost[host], len(onHost), inZone[zone], len(inZone), len(shard), replicasOn[[2]int{d.hostOf[shard[0]], host}]}
	})
	best := slices.MinFunc(ranks, slices.Compare)
	return slices.IndexFunc(ranks, func(rank []int) bool { return slices.Equal(rank, best) })
}
