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

// Step is one change. A failover promotes Node in place of From. A resync takes
// Node from the master From and gives it to the master To.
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
	// NeedsSpare says that moving replicas would help, but that none can move, because each is
	// the only synced replica of its shard.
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

// spreader is a layout that records the steps applied to it.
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

// synced lists the replicas of a shard that hold its data.
func (s *spreader) synced(shard int) []int {
	return list.Filter(s.layout[shard][1:], func(n int) bool { return !s.nodes[n].Unsynced })
}

// hasSpare reports whether a shard can give up a synced replica.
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
	round := 0
	for _, r := range uses {
		round = max(round, s.freeAt[r])
	}
	for _, r := range uses {
		s.freeAt[r] = round + 1
	}
	if round == len(s.rounds) {
		s.rounds = append(s.rounds, nil)
	}
	s.rounds[round] = append(s.rounds[round], step)
	s.steps++
}
