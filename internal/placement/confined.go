package placement

import "slices"

// Confined returns the masters of the shards that lie whole on one host, and
// of the others that lie whole in one zone. A master with no replica is in
// neither list. Unlike a shard that merely has two nodes in one place, such a
// shard is gone when the place is.
func Confined(shards []Shard) (onOneHost, inOneZone []Node) {
	g := survey(nodesOf(shards))
	for i, shard := range layoutOf(shards) {
		spans := func(placeOf func(node int) int) bool {
			return slices.ContainsFunc(shard, func(n int) bool { return placeOf(n) != placeOf(shard[0]) })
		}
		master := shards[i].Master
		master.Zone = g.zones[g.zoneOf(shard[0])]
		switch {
		case len(shard) == 1:
		case !spans(func(n int) int { return g.hostOf[n] }):
			onOneHost = append(onOneHost, master)
		case !spans(g.zoneOf):
			inOneZone = append(inOneZone, master)
		}
	}
	return onOneHost, inOneZone
}
