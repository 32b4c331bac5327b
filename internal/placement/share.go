package placement

// group is one or more shards that take replicas together, to be dealt evenly
// among them afterwards.
type group struct {
	shards int
	fixed  []int // nodes that are in the group whatever happens
	// needsReplica puts the group's first replica ahead of every goal.
	needsReplica bool
	// price breaks ties: the cost of one more replica from a host.
	price func(host, taken int) int
}

// share gives out supply[h] replicas from each host h, for the least crowding
// and then the least price. It returns the host of each replica, by group.
//
// Replicas flow from their host, through a vertex for their zone in a group, to
// that group. A node dealt among s shards after k of its kind meets k/s of
// them, so that is the price of each edge.
func (g geography) share(supply []int, groups []group) [][]int {
	net := newNetwork()
	total := 0
	hostVertex := make([]int, len(supply))
	suppliers := make([]int, len(g.zones))
	for h, n := range supply {
		suppliers[g.hosts[h].zone] += oneIf(n > 0)
		hostVertex[h] = net.addVertex()
		net.addEdge(source, hostVertex[h], n, free)
		total += n
	}

	type offer struct{ group, host, edge int }
	var offers []offer
	for i, gr := range groups {
		onHost, inZone := g.count(gr.fixed)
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
			z := g.hosts[h].zone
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
func (g geography) count(nodes []int) (onHost, inZone []int) {
	onHost, inZone = make([]int, len(g.hosts)), make([]int, len(g.zones))
	for _, n := range nodes {
		onHost[g.hostOf[n]]++
		inZone[g.zoneOf(n)]++
	}
	return onHost, inZone
}
