package placement

import "slices"

// Confined returns the masters of the shards that are entirely on one host, and of the other
// shards that are entirely in one zone. Losing that host or zone loses the shard. A master
// with no replica is in neither list.
func Confined(shards []Shard) (onOneHost, inOneZone []Node) {
	d := domainsOf(nodesOf(shards))
	for i, shard := range layoutOf(shards) {
		spans := func(placeOf func(node int) int) bool {
			return slices.ContainsFunc(shard, func(n int) bool { return placeOf(n) != placeOf(shard[0]) })
		}
		master := shards[i].Master
		master.Zone = d.zones[d.zoneOf(shard[0])]
		switch {
		case len(shard) == 1:
		case !spans(func(n int) int { return d.hostOf[n] }):
			onOneHost = append(onOneHost, master)
		case !spans(d.zoneOf):
			inOneZone = append(inOneZone, master)
		}
	}
	return onOneHost, inOneZone
}
