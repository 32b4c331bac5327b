package placement

import (
	"slices"

	"github.com/rcm-cli/rcm/internal/support/list"
)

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

// Risks lists the goals that a layout misses. For the result of Create, they are
// what the hosts and zones make impossible.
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
			tally[p].doubled += oneIf(members[p] == 2)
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
		affected := func(other Risk) int { return other.Shards * oneIf(other.Kind == risk.Kind) }
		return list.Sum(after, affected) > list.Sum(before, affected)
	})
}

// Confined returns the masters of the shards that are entirely on one host, and of the other
// shards that are entirely in one zone. Losing that host or zone loses the shard. A master
// with no replica is in neither list.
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
