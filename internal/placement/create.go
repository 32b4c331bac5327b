package placement

import (
	"cmp"
	"fmt"
	"slices"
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

	// Any choice of masters allows the best result for goals 1 and 2, so they can
	// be chosen first. Only goal 4 tells equal choices apart.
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

// attachReplicas returns the best shards, each with its master first, that have
// the given number of masters on each host.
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

// roundRobin distributes replicas over the masters of one host. It first sorts them by zone
// and host, the masters' own first, so that each zone's and each host's replicas are
// consecutive and end up spread evenly over the shards.
func (d failureDomains) roundRobin(masters, replicas []int) [][]int {
	rank := func(n int) []int {
		zone, host := d.zoneOf[n], d.hostOf[n]
		return []int{oneIf(zone != d.zoneOf[masters[0]]), zone, oneIf(host != d.hostOf[masters[0]]), host, n}
	}
	slices.SortFunc(replicas, func(a, b int) int { return slices.Compare(rank(a), rank(b)) })
	shards := make([][]int, len(masters))
	for i, n := range slices.Concat(masters, replicas) {
		shards[i%len(shards)] = append(shards[i%len(shards)], n)
	}
	return shards
}

// sharedHostPairs measures goal 4: the pairs of replicas that share a host, and
// whose masters share a host.
func (d failureDomains) sharedHostPairs(layout [][]int) (pairs int) {
	replicasOn := map[[2]int]int{}
	for _, shard := range layout {
		for _, replica := range shard[1:] {
			hostPair := [2]int{d.hostOf[shard[0]], d.hostOf[replica]}
			pairs += replicasOn[hostPair]
			replicasOn[hostPair]++
		}
	}
	return pairs
}
