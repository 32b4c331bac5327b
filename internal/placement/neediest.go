package placement

import "slices"

// Neediest returns the index of the shard that gains most from a new replica.
// There must be at least one shard. In order, it prefers a shard that has no
// replica, and then the one with the fewest nodes on the replica's host, with copies on the fewest hosts, with the
// fewest nodes in its zone, with copies in the fewest zones, and with the fewest
// replicas; then goal 4 decides, and then the order given.
func Neediest(shards []Shard, replica Node) int {
	nodes := append(nodesOf(shards), replica)
	d, layout := domainsOf(nodes), layoutOf(shards)
	host, zone := d.hostOf[len(nodes)-1], d.zoneOf(len(nodes)-1)

	replicasByMasterHost := map[int]int{} // replicas on the new one's host, by their master's host
	for _, shard := range layout {
		for _, n := range shard[1:] {
			replicasByMasterHost[d.hostOf[shard[0]]] += oneIf(d.hostOf[n] == host)
		}
	}

	best, bestRank := 0, []int(nil)
	for i, shard := range layout {
		onHost, inZone := map[int]int{}, map[int]int{}
		for _, n := range shard {
			onHost[d.hostOf[n]]++
			inZone[d.zoneOf(n)]++
		}
		rank := []int{oneIf(len(shard) > 1), onHost[host], len(onHost), inZone[zone], len(inZone), len(shard), replicasByMasterHost[d.hostOf[shard[0]]]}
		if i == 0 || slices.Compare(rank, bestRank) < 0 {
			best, bestRank = i, rank
		}
	}
	return best
}
