package placement

// group is one or more shards that are allocated replicas together. The caller then
// distributes those evenly among the shards.
type group struct {
	shards int
	fixed  []int // nodes that are in the group whatever happens
	// needsReplica puts the group's first replica ahead of every goal.
	needsReplica bool
	// price breaks ties: the cost of one more replica from a host.
	price func(host, taken int) int
}

// allocateReplicas assigns supply[h] replicas from each host h to the groups, minimising
// colocation and then price. It returns the host of each replica, by group.
//
// Replicas flow from their host to a vertex for their zone and group, and then to the group.
// If a group of s shards already has k nodes from a host or zone, the next one will share a
// shard with k/s of them, so that is the price of each edge.
func (d failureDomains) allocateReplicas(supply []int, groups []group) [][]int {
	net := newNetwork()
	total := 0
	hostVertex := make([]int, len(supply))
	suppliers := make([]int, len(d.zones))
	for h, n := range supply {
		suppliers[d.hosts[h].zone] += oneIf(n > 0)
		hostVertex[h] = net.addVertex()
		net.addEdge(source, hostVertex[h], n, free)
		total += n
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
				// The zone needs no vertex, which halves the largest networks.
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

// count says how many of the nodes are on each host and in each zone.
func (d failureDomains) count(nodes []int) (onHost, inZone []int) {
	onHost, inZone = make([]int, len(d.hosts)), make([]int, len(d.zones))
	for _, n := range nodes {
		onHost[d.hostOf[n]]++
		inZone[d.zoneOf(n)]++
	}
	return onHost, inZone
}
