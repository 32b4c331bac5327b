package placement

import (
	"cmp"

	"github.com/rcm-cli/rcm/internal/support/list"
)

// failureDomains numbers hosts and zones in order of first appearance.
type failureDomains struct {
	hostOf, zoneOf []int // by node
	hosts          []host
	zones          []string // "" is a host of unknown zone, counted as a zone of its own
}

type host struct {
	name  string
	zone  int
	nodes []int
}

func domainsOf(nodes []Node) (d failureDomains) {
	type place struct{ host, zone string }
	inherited := agreedZones(nodes)
	hostIndex, zoneIndex := map[place]int{}, map[string]int{}
	for i, n := range nodes {
		n.Zone = cmp.Or(n.Zone, inherited[n.Host])
		h, known := hostIndex[place{n.Host, n.Zone}]
		if !known {
			if _, known := zoneIndex[n.Zone]; !known || n.Zone == "" {
				zoneIndex[n.Zone] = len(d.zones)
				d.zones = append(d.zones, n.Zone)
			}
			h = len(d.hosts)
			hostIndex[place{n.Host, n.Zone}] = h
			d.hosts = append(d.hosts, host{name: n.Host, zone: zoneIndex[n.Zone]})
		}
		d.hostOf, d.zoneOf = append(d.hostOf, h), append(d.zoneOf, d.hosts[h].zone)
		d.hosts[h].nodes = append(d.hosts[h].nodes, i)
	}
	return d
}

// agreedZones maps each host to its zone, or to "" where its nodes disagree.
func agreedZones(nodes []Node) map[string]string {
	zones := map[string]string{}
	for _, n := range nodes {
		if n.Zone == "" {
			continue
		}
		if zone, seen := zones[n.Host]; seen && zone != n.Zone {
			n.Zone = ""
		}
		zones[n.Host] = n.Zone
	}
	return zones
}

// The elements of the cost that colocation returns.
const (
	allPairs = iota // its sum over the shards is lowest when they are equal in size
	pairsOnHost
	pairsInZone
)

// colocation counts the pairs of nodes in a shard, and those that share a host or a zone.
func (d failureDomains) colocation(shard []int) (c cost) {
	for i, a := range shard {
		for _, b := range shard[:i] {
			c[allPairs]++
			c[pairsOnHost] += oneIf(d.hostOf[a] == d.hostOf[b])
			c[pairsInZone] += oneIf(d.zoneOf[a] == d.zoneOf[b])
		}
	}
	return c
}

// count says how many of the nodes are on each host and in each zone.
func (d failureDomains) count(nodes []int) (onHost, inZone []int) {
	onHost, inZone = make([]int, len(d.hosts)), make([]int, len(d.zones))
	for _, n := range nodes {
		onHost[d.hostOf[n]]++
		inZone[d.zoneOf[n]]++
	}
	return onHost, inZone
}

// swapPrice is the change in colocation if the nodes a and b changed shards.
func (d failureDomains) swapPrice(a int, shardA []int, b int, shardB []int) cost {
	after := d.colocation(replacing(shardA, a, b)).plus(d.colocation(replacing(shardB, b, a)))
	return after.minus(d.colocation(shardA)).minus(d.colocation(shardB))
}

func replacing(nodes []int, leaver, joiner int) []int { return append(without(nodes, leaver), joiner) }

func without(nodes []int, node int) []int {
	return list.Filter(nodes, func(n int) bool { return n != node })
}
