package placement

import (
	"slices"

	"github.com/rcm-cli/rcm/internal/support/list"
)

// Reshape gives each shard at least size nodes and uses every free node, with the fewest resyncs that
// keep the nodes which arrive apart from the rest of their shards. There must be enough nodes.
//
// A shard whose Master has no name gets one, and every other master stays. Nothing else is improved:
// that is for [Spread]. replacedBy names the replicas that may leave their shard only once another
// node has synced there.
func Reshape(shards []Shard, free []Node, size int) (result []Shard, replacedBy map[string]string) {
	r := &reshaper{size: size, replacedBy: map[int]int{}}
	for i, shard := range shards {
		r.layout = append(r.layout, nil)
		for _, node := range list.Filter(shard.nodes(), func(n Node) bool { return n.Name != "" }) {
			r.layout[i] = append(r.layout[i], len(r.nodes))
			r.nodes, r.origin = append(r.nodes, node), append(r.origin, i)
		}
	}
	for _, node := range free {
		r.free = append(r.free, len(r.nodes))
		r.nodes, r.origin = append(r.nodes, node), append(r.origin, noShard)
	}
	r.failureDomains = domainsOf(r.nodes)
	r.fill()
	for r.separate() {
	}

	replacedBy = map[string]string{}
	for replica, successor := range r.replacedBy {
		replacedBy[r.nodes[replica].Name] = r.nodes[successor].Name
	}
	return r.chooseMasters(shards), replacedBy
}

const noShard = -1

type reshaper struct {
	failureDomains
	nodes      []Node
	origin     []int // the shard of each node, before
	layout     [][]int
	free       []int
	size       int
	replacedBy map[int]int
}

// fill gives the smallest shard the node that suits it best, until no node is free and no shard is too
// small. Only when none is free does it take the replicas that other shards can spare.
func (r *reshaper) fill() {
	masters := r.masterCounts(len(r.layout), list.FlatMap(r.layout, func(shard []int) []int { return shard[:min(len(shard), 1)] }))
	for {
		sizes := list.Map(r.layout, func(shard []int) int { return len(shard) })
		to, offered := slices.Index(sizes, slices.Min(sizes)), r.free
		if len(offered) == 0 && sizes[to] >= r.size {
			return
		} else if len(offered) == 0 {
			offered = list.FlatMap(list.Filter(r.layout, func(shard []int) bool { return len(shard) > r.size }), func(shard []int) []int { return shard[1:] })
		}
		prices := list.Map(offered, func(n int) cost {
			if sizes[to] == 0 {
				return masters.price(r.hostOf[n])
			}
			return r.sharing(n, r.layout[to], n).plus(cost{4: list.OneIf(!r.nodes[n].Unsynced)})
		})
		best := offered[slices.Index(prices, slices.MinFunc(prices, cost.compare))]
		if from := r.origin[best]; from != noShard {
			r.layout[from] = without(r.layout[from], best)
		}
		if sizes[to] == 0 {
			masters.add(r.hostOf[best], 1)
		}
		r.free, r.layout[to] = without(r.free, best), append(r.layout[to], best)
	}
}

// sharing counts the nodes of a shard, but for one, that are on the host and in the zone of node n.
func (r *reshaper) sharing(n int, shard []int, except int) (c cost) {
	for _, other := range shard {
		c[pairsOnHost] += list.OneIf(other != except && r.hostOf[other] == r.hostOf[n])
		c[pairsInZone] += list.OneIf(other != except && r.zoneOf[other] == r.zoneOf[n])
	}
	return c
}

// separate swaps nodes that have arrived beside one of their own host or zone, and reports whether it did.
func (r *reshaper) separate() (swapped bool) {
	for i := range r.layout {
		for at := 1; at < len(r.layout[i]); at++ {
			if n := r.layout[i][at]; r.origin[n] != i && r.sharing(n, r.layout[i], n) != (cost{}) && r.swap(i, at) {
				swapped = true
			}
		}
	}
	return swapped
}

// swap exchanges a node with the replica of another shard that helps most. It prefers one that moves
// anyway. An extra replica may instead go to a smaller shard.
func (r *reshaper) swap(from, at int) bool {
	const resyncs = 3 // the element of the price
	n, best, to, place := r.layout[from][at], cost{}, noShard, 0
	price := func(n, shard, inPlaceOf int) cost {
		return r.sharing(n, r.layout[shard], inPlaceOf).plus(cost{resyncs: list.OneIf(r.origin[n] != shard)})
	}
	for i, shard := range r.layout {
		if len(shard) < len(r.layout[from]) && len(r.layout[from]) > r.size && !r.isPaired(n) && price(n, i, n).less(price(n, from, n)) {
			r.layout[from], r.layout[i] = without(r.layout[from], n), append(shard, n)
			return true
		}
		for j := 1; j < len(shard) && i != from; j++ {
			other := shard[j]
			change := price(n, i, other).plus(price(other, from, n)).minus(price(n, from, n)).minus(price(other, i, other))
			if change.less(best) && !r.isPaired(n) && !r.isPaired(other) {
				best, to, place = change, i, j
			}
		}
	}
	if to == noShard {
		return false
	}
	other := r.layout[to][place]
	if r.origin[other] == to && r.origin[n] != to {
		r.replacedBy[other] = n
	}
	r.layout[from][at], r.layout[to][place] = other, n
	return true
}

// isPaired reports whether a node replaces another, or is replaced. Such a node is not swapped again,
// since two shards could then wait for each other's only replica.
func (r *reshaper) isPaired(n int) bool {
	for replica, successor := range r.replacedBy {
		if n == replica || n == successor {
			return true
		}
	}
	return false
}

// chooseMasters picks, by goal 3, the master of each shard that has none. It passes over a replica
// that comes from another shard, which would have to be reset.
func (r *reshaper) chooseMasters(before []Shard) []Shard {
	for i, shard := range r.layout {
		for _, n := range shard {
			node := &r.nodes[n]
			node.Unsynced = false // it syncs first
			node.NoFailover = node.NoFailover || before[i].Master.Name != "" || r.origin[n] != i && r.origin[n] != noShard
		}
	}
	s := newSpreader(shardsOf(r.nodes, r.layout))
	s.planFailovers()
	return shardsOf(s.nodes, s.layout)
}
