package placement

import (
	"fmt"
	"slices"
)

// census counts masters by host and zone, and prices the next one by goal 3.
type census struct {
	geography
	masters        int
	onHost, inZone []int
}

func (g geography) census(masters int, placed []int) census {
	onHost, inZone := g.count(placed)
	return census{g, masters, onHost, inZone}
}

// spare is how many masters can be lost while a majority remains.
func spare(masters int) int { return (masters - 1) / 2 }

func (c census) hostPrice(present int) cost {
	return cost{0: oneIf(present >= spare(c.masters)), 3: present}
}

func (c census) zonePrice(present int) cost {
	return cost{1: oneIf(present >= spare(c.masters)), 2: present}
}

func (c census) price(host int) cost {
	return c.hostPrice(c.onHost[host]).plus(c.zonePrice(c.inZone[c.hosts[host].zone]))
}

func (c census) add(host, masters int) {
	c.onHost[host] += masters
	c.inZone[c.hosts[host].zone] += masters
}

// shiftPrice is the change in cost if a master moved between two hosts.
func (c census) shiftPrice(from, to int) cost {
	c.add(from, -1)
	defer c.add(from, 1)
	return c.price(to).minus(c.price(from))
}

func (c census) hasRoom(host int) bool { return c.onHost[host] < len(c.hosts[host].nodes) }

func (c census) clone() census {
	c.onHost, c.inZone = slices.Clone(c.onHost), slices.Clone(c.inZone)
	return c
}

// spreadMasters puts each master where it costs least. That is optimal, because
// hosts nest in zones and every price rises with the count.
func (g geography) spreadMasters(masters int) census {
	c := g.census(masters, nil)
	for range masters {
		best, bestPrice := -1, cost{}
		for h := range g.hosts {
			// Among equals the larger host wins, which leaves replicas more even.
			price := c.price(h).plus(cost{4: -len(g.hosts[h].nodes)})
			if c.hasRoom(h) && (best < 0 || price.less(bestPrice)) {
				best, bestPrice = h, price
			}
		}
		c.add(best, 1)
	}
	return c
}

// ties lists c and other counts that are as good, up to limit in all. Any two
// optimal counts are joined by shifts of one master that cost nothing.
func (c census) ties(limit int) []census {
	found := []census{c}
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
				next := found[i].clone()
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
