package placement

import (
	"slices"

	"github.com/rcm-cli/rcm/internal/support/list"
)

// Action is a kind of change to a live cluster.
type Action string

// The actions. A resync copies a whole shard; a failover copies nothing.
const (
	Failover Action = "failover"
	Resync   Action = "resync"
)

// Step is a failover, which promotes Node in place of From, or a resync, which moves Node from that master to To.
type Step struct {
	Action         Action
	Node, From, To Node
}

// Plan leads a live cluster to a better layout.
type Plan struct {
	// Rounds run in order, each to its end. The steps of a round may run at once:
	// they share no shard and no host, and at most one is a failover.
	Rounds [][]Step
	// Shards is the result, in the order given.
	Shards []Shard
	// NeedsSpare says that moving replicas would help, but each is the only synced replica of its shard.
	NeedsSpare bool
}

// Spread plans the steps that reach goals 1 to 3; goal 4 is not worth a resync. No step takes
// away a shard's only synced replica, and spreading the result again yields no steps.
func Spread(shards []Shard) Plan {
	s := newSpreader(shards)
	// Each pass that takes a step improves the layout, so this ends.
	var needsSpare bool
	for before := -1; before != s.steps; {
		before = s.steps
		needsSpare = !s.regroup()
		s.planFailovers()
		for s.promoteFromOtherShard() {
			s.planFailovers()
		}
	}
	return Plan{Rounds: s.rounds, Shards: shardsOf(s.nodes, s.layout), NeedsSpare: needsSpare}
}

type spreader struct {
	failureDomains
	nodes   []Node
	layout  [][]int
	shardOf []int // by node
	rounds  [][]Step
	steps   int
	freeAt  map[resource]int // the first round in which each is free
}

func newSpreader(shards []Shard) *spreader {
	nodes := nodesOf(shards)
	s := &spreader{failureDomains: domainsOf(nodes), nodes: nodes, layout: layoutOf(shards), freeAt: map[resource]int{}}
	for i, shard := range s.layout {
		s.shardOf = append(s.shardOf, slices.Repeat([]int{i}, len(shard))...)
	}
	return s
}

func (s *spreader) master(shard int) int { return s.layout[shard][0] }

func (s *spreader) synced(shard int) []int {
	return list.Filter(s.layout[shard][1:], func(n int) bool { return !s.nodes[n].Unsynced })
}

func (s *spreader) hasSpare(shard int) bool { return len(s.synced(shard)) > 1 }

func (s *spreader) resync(node, to int) {
	from := s.shardOf[node]
	s.schedule(
		Step{Action: Resync, Node: s.nodes[node], From: s.nodes[s.master(from)], To: s.nodes[s.master(to)]},
		resource{"shard", from}, resource{"shard", to},
		resource{"host", s.hostOf[node]}, resource{"host", s.hostOf[s.master(to)]},
	)
	s.layout[from] = without(s.layout[from], node)
	s.layout[to] = append(s.layout[to], node)
	s.shardOf[node] = to
}

func (s *spreader) failover(node int) {
	shard := s.shardOf[node]
	old := s.master(shard)
	s.schedule(
		Step{Action: Failover, Node: s.nodes[node], From: s.nodes[old]},
		resource{"shard", shard}, resource{kind: "election"}, // two elections at once can split the vote
		resource{"host", s.hostOf[node]}, resource{"host", s.hostOf[old]},
	)
	s.layout[shard] = append([]int{node}, without(s.layout[shard], node)...)
}

// resource is a shard, a host or the election: something that only one step may use at a time.
type resource struct {
	kind  string
	index int
}

// schedule puts a step in the first round after those of all earlier steps that use its resources.
func (s *spreader) schedule(step Step, uses ...resource) {
	round := slices.Max(list.Map(uses, func(r resource) int { return s.freeAt[r] }))
	for _, r := range uses {
		s.freeAt[r] = round + 1
	}
	if round == len(s.rounds) {
		s.rounds = append(s.rounds, nil)
	}
	s.rounds[round] = append(s.rounds[round], step)
	s.steps++
}

// planFailovers makes the fewest failovers that meet goal 3 as well as is possible without moving a replica.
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

// promoteFromOtherShard helps with goal 3 where failovers alone cannot: it looks for a replica on a
// host with too few masters, moves it into another shard, and promotes it there.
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

// promoteByMove makes node the master of another shard, if its own can spare it and colocation gets no worse.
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

// regroup moves replicas until shards are even and meet goals 1 and 2. It reports false if it lacks a spare.
func (s *spreader) regroup() bool {
	if s.isWellSpread() {
		return true
	}
	destination := s.destinations()
	leaves := func(n int) bool { return destination[n] != s.shardOf[n] }
	for {
		var ready, last, blocked []int
		for n, shard := range s.shardOf {
			switch {
			case !leaves(n):
			case !s.hasSpare(shard):
				blocked = append(blocked, n)
			case slices.ContainsFunc(s.layout[destination[n]], leaves):
				ready = append(ready, n)
			default:
				// This move unblocks no other move, and may use up the last spare replica.
				last = append(last, n)
			}
		}
		switch {
		case len(ready) > 0:
			s.resync(ready[0], destination[ready[0]])
		case len(blocked) > 0:
			if !s.unblock(blocked, destination) {
				return false
			}
		case len(last) > 0:
			s.resync(last[0], destination[last[0]])
		default:
			return true
		}
	}
}

// isWellSpread reports whether shards are even and share no zone, and so no host.
func (s *spreader) isWellSpread() bool {
	sizes := list.Map(s.layout, func(shard []int) int { return len(shard) })
	sharesZone := func(shard []int) bool { return s.colocation(shard)[pairsInZone] > 0 }
	return len(sizes) == 0 || slices.Max(sizes)-slices.Min(sizes) <= 1 && !slices.ContainsFunc(s.layout, sharesZone)
}

// destinations returns each node's shard in an optimal layout that takes the fewest resyncs.
// Masters keep their shards, since an optimal layout exists for any choice of masters.
func (s *spreader) destinations() []int {
	supply := make([]int, len(s.hosts))
	groups := make([]group, len(s.layout))
	for i, shard := range s.layout {
		movable := s.synced(i)
		present, _ := s.count(movable)
		for _, n := range movable {
			supply[s.hostOf[n]]++
		}
		groups[i] = group{
			shards:       1,
			fixed:        list.Filter(shard, func(n int) bool { return !slices.Contains(movable, n) }),
			needsReplica: len(movable) > 0,
			price:        func(host, taken int) int { return list.OneIf(taken >= present[host]) },
		}
	}
	wanted := s.allocateReplicas(supply, groups)

	leavers := make([][]int, len(s.hosts))
	for i := range s.layout {
		for _, n := range s.synced(i) {
			if at := slices.Index(wanted[i], s.hostOf[n]); at >= 0 {
				wanted[i] = slices.Delete(wanted[i], at, at+1)
			} else {
				leavers[s.hostOf[n]] = append(leavers[s.hostOf[n]], n)
			}
		}
	}
	destination := slices.Clone(s.shardOf)
	for i, hosts := range wanted {
		for _, h := range hosts {
			destination[leavers[h][0]], leavers[h] = i, leavers[h][1:]
		}
	}
	return destination
}

// unblock breaks a cycle of shards, in which each waits for the only synced replica of another. It
// moves a spare replica into the cycle. If that costs nothing, the spare swaps destinations with a
// node of the cycle, and stays. Otherwise it moves out again later.
func (s *spreader) unblock(blocked, destination []int) bool {
	var moving, staying []int
	final := make([][]int, len(s.layout))
	for n, shard := range s.shardOf {
		final[destination[n]] = append(final[destination[n]], n)
		switch {
		case n == s.master(shard) || s.nodes[n].Unsynced || !s.hasSpare(shard):
		case destination[n] != shard:
			moving = append(moving, n)
		default:
			staying = append(staying, n)
		}
	}
	spares := slices.Concat(moving, staying)
	if len(spares) == 0 {
		return false
	}
	for _, spare := range spares {
		for _, n := range blocked {
			if s.swapPrice(spare, final[destination[spare]], n, final[destination[n]]) == (cost{}) {
				destination[spare], destination[n] = destination[n], destination[spare]
				s.resync(spare, destination[spare])
				return true
			}
		}
	}
	s.resync(spares[0], s.shardOf[blocked[0]])
	return true
}
