package placement

import "slices"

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
	// Shards counts the shards that have two nodes there or, for a majority,
	// their master.
	Shards int
}

// Risks lists the goals that a layout misses. For the result of Create, they are
// what the hosts and zones make impossible.
func Risks(shards []Shard) []Risk {
	d, layout := domainsOf(nodesOf(shards)), layoutOf(shards)
	hostNames := make([]string, len(d.hosts))
	for h, host := range d.hosts {
		hostNames[h] = host.name
	}
	sharedHosts, hostMajorities := risksAt(layout, hostNames, func(n int) int { return d.hostOf[n] }, SharedHost, HostMajority)
	sharedZones, zoneMajorities := risksAt(layout, d.zones, d.zoneOf, SharedZone, ZoneMajority)
	return slices.Concat(sharedHosts, sharedZones, hostMajorities, zoneMajorities)
}

func risksAt(layout [][]int, places []string, placeOf func(node int) int, shared, majority RiskKind) (sharing, majorities []Risk) {
	tally := make([]struct{ nodes, masters, doubled int }, len(places))
	for _, shard := range layout {
		tally[placeOf(shard[0])].masters++
		members := map[int]int{}
		for _, n := range shard {
			p := placeOf(n)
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

// Worsened returns the risks after a change, of each kind that has become more frequent.
func Worsened(before, after []Risk) []Risk {
	growth := map[RiskKind]int{}
	for sign, risks := range map[int][]Risk{-1: before, 1: after} {
		for _, risk := range risks {
			growth[risk.Kind] += sign * risk.Shards
		}
	}
	return slices.DeleteFunc(slices.Clone(after), func(risk Risk) bool { return growth[risk.Kind] <= 0 })
}
