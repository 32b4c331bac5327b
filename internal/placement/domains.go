package placement

import (
	"cmp"
	"fmt"
	"slices"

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

func (d failureDomains) colocation(shard []int) (c cost) {
	for i, a := range shard {
		for _, b := range shard[:i] {
			c[allPairs]++
			c[pairsOnHost] += list.OneIf(d.hostOf[a] == d.hostOf[b])
			c[pairsInZone] += list.OneIf(d.zoneOf[a] == d.zoneOf[b])
		}
	}
	return c
}

func (d failureDomains) count(nodes []int) (onHost, inZone []int) {
	onHost, inZone = make([]int, len(d.hosts)), make([]int, len(d.zones))
	for _, n := range nodes {
		onHost[d.hostOf[n]]++
		inZone[d.zoneOf[n]]++
	}
	return onHost, inZone
}

func (d failureDomains) swapPrice(a int, shardA []int, b int, shardB []int) cost {
	after := d.colocation(replacing(shardA, a, b)).plus(d.colocation(replacing(shardB, b, a)))
	return after.minus(d.colocation(shardA)).minus(d.colocation(shardB))
}

func replacing(nodes []int, leaver, joiner int) []int { return append(without(nodes, leaver), joiner) }

func without(nodes []int, node int) []int {
	return list.Filter(nodes, func(n int) bool { return n != node })
}

// masterCounts counts masters by host and zone, and prices the next one by goal 3. The elements of
// a price are: a majority lost with the host, or with the zone; masters in the zone, and on the host.
type masterCounts struct {
	failureDomains
	masters        int
	onHost, inZone []int
}

func (d failureDomains) masterCounts(masters int, placed []int) masterCounts {
	onHost, inZone := d.count(placed)
	return masterCounts{d, masters, onHost, inZone}
}

// tolerableLosses is how many masters can be lost while a majority remains.
func tolerableLosses(masters int) int { return (masters - 1) / 2 }

func (c masterCounts) hostPrice(present int) cost {
	return cost{0: list.OneIf(present >= tolerableLosses(c.masters)), 3: present}
}

func (c masterCounts) zonePrice(present int) cost {
	return cost{1: list.OneIf(present >= tolerableLosses(c.masters)), 2: present}
}

func (c masterCounts) price(host int) cost {
	return c.hostPrice(c.onHost[host]).plus(c.zonePrice(c.inZone[c.hosts[host].zone]))
}

func (c masterCounts) add(host, masters int) {
	c.onHost[host] += masters
	c.inZone[c.hosts[host].zone] += masters
}

func (c masterCounts) shiftPrice(from, to int) cost {
	c.add(from, -1)
	defer c.add(from, 1)
	return c.price(to).minus(c.price(from))
}

func (c masterCounts) hasRoom(host int) bool { return c.onHost[host] < len(c.hosts[host].nodes) }

// spreadMasters puts each where it costs least, which is optimal: hosts nest in zones, and prices rise with counts.
func (d failureDomains) spreadMasters(masters int) masterCounts {
	c := d.masterCounts(masters, nil)
	for range masters {
		best, bestPrice := -1, cost{}
		for h := range d.hosts {
			// At equal prices the host with more nodes wins, which leaves the replicas more even.
			price := c.price(h).plus(cost{4: -len(d.hosts[h].nodes)})
			if c.hasRoom(h) && (best < 0 || price.less(bestPrice)) {
				best, bestPrice = h, price
			}
		}
		c.add(best, 1)
	}
	return c
}

// ties returns c and other equally good counts, up to limit in all. It searches by moving one
// master at a time at no cost, which can reach every optimal count.
func (c masterCounts) ties(limit int) []masterCounts {
	found := []masterCounts{c}
	seen := map[string]bool{fmt.Sprint(c.onHost): true}
	for i := 0; i < len(found); i++ {
		for from := range c.hosts {
			for to := range c.hosts {
				if len(found) >= limit {
					return found
				}
				if at := found[i]; at.onHost[from] == 0 || !at.hasRoom(to) || at.shiftPrice(from, to) != (cost{}) {
					continue
				}
				next := masterCounts{c.failureDomains, c.masters, slices.Clone(found[i].onHost), slices.Clone(found[i].inZone)}
				next.add(from, -1)
				next.add(to, 1)
				if key := fmt.Sprint(next.onHost); !seen[key] {
					found, seen[key] = append(found, next), true
				}
			}
		}
	}
	return found
}
