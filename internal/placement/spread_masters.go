package placement

import (
	"slices"

	"github.com/rcm-cli/rcm/internal/support/list"
)

// planFailovers makes the fewest failovers that spread the masters as well (goal 3) as is
// possible without moving a replica.
func (s *spreader) planFailovers() {
	masters := len(s.layout)
	prices := s.masterCounts(masters, nil)
	net := newNetwork()
	zoneVertex := make([]int, len(s.zones))
	for z := range s.zones {
		zoneVertex[z] = net.addVertex()
		net.addEdge(zoneVertex[z], sink, masters, prices.zonePrice)
	}
	hostVertex := make([]int, len(s.hosts))
	for h, host := range s.hosts {
		hostVertex[h] = net.addVertex()
		net.addEdge(hostVertex[h], zoneVertex[host.zone], masters, prices.hostPrice)
	}

	type candidate struct{ node, edge int }
	var candidates []candidate
	oneFailover := func(int) cost { return cost{4: 1} }
	for i := range s.layout {
		shardVertex := net.addVertex()
		net.addEdge(source, shardVertex, 1, free)
		net.addEdge(shardVertex, hostVertex[s.hostOf[s.master(i)]], 1, free)
		for _, n := range s.promotable(i) {
			candidates = append(candidates, candidate{n, net.addEdge(shardVertex, hostVertex[s.hostOf[n]], 1, oneFailover)})
		}
	}
	net.solve()

	for _, c := range candidates {
		if net.edges[c.edge].flow > 0 {
			s.failover(c.node)
		}
	}
}

func (s *spreader) promotable(shard int) []int {
	return slices.DeleteFunc(s.synced(shard), func(n int) bool { return s.nodes[n].NoFailover })
}

// promoteFromOtherShard helps with goal 3 where failovers alone cannot: it moves a replica on
// a host with too few masters into another shard, and promotes it there. It reports whether it
// found such a replica.
func (s *spreader) promoteFromOtherShard() bool {
	masters := list.Map(s.layout, func(shard []int) int { return shard[0] })
	c := s.masterCounts(len(masters), masters)
	for _, bring := range []func(node, to int) bool{s.promoteByMove, s.promoteBySwap} {
		for from := range s.layout {
			for _, n := range s.promotable(from) {
				for to, master := range masters {
					if to != from && c.shiftPrice(s.hostOf[master], s.hostOf[n]).less(cost{}) && bring(n, to) {
						return true
					}
				}
			}
		}
	}
	return false
}

// promoteByMove makes node the master of another shard, if its own shard can spare it and
// colocation gets no worse.
func (s *spreader) promoteByMove(node, to int) bool {
	from := s.shardOf[node]
	before := s.colocation(s.layout[from]).plus(s.colocation(s.layout[to]))
	after := s.colocation(without(s.layout[from], node)).plus(s.colocation(append([]int{node}, s.layout[to]...)))
	if !s.hasSpare(from) || before.less(after) {
		return false
	}
	s.resync(node, to)
	s.failover(node)
	return true
}

// promoteBySwap is like promoteByMove, but also moves a node of the other shard into node's old one.
func (s *spreader) promoteBySwap(node, to int) bool {
	from := s.shardOf[node]
	for _, other := range append(s.synced(to), s.master(to)) {
		switch {
		case (cost{}).less(s.swapPrice(node, s.layout[from], other, s.layout[to])):
		case s.hasSpare(from) && len(s.synced(to)) > 0:
			s.resync(node, to)
			s.failover(node)
			s.resync(other, from)
			return true
		case s.hasSpare(to) && other != s.master(to):
			s.resync(other, from)
			s.resync(node, to)
			s.failover(node)
			return true
		}
	}
	return false
}
