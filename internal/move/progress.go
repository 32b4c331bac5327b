package move

import (
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/move/arrival"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// This file follows shards through failovers, and decides what is left to do for each slot. It
// is pure, and testdata/mover has its scenarios.

// moveState is a move of the plan, between today's masters, and how far its slots are.
type moveState struct {
	route
	// sourceGone says that the source has given all its slots, and has died or become a replica.
	sourceGone bool

	fresh      cluster.SlotSet // closed, and the source's
	open       cluster.SlotSet // keys may be on either side
	orphaned   cluster.SlotSet // claimed by the target, and without an owner since its failover
	unreleased cluster.SlotSet // the target's, and the source has yet to be told
	done       cluster.SlotSet
}

type moveStates []moveState

// action is what a run does next.
type action int

const (
	verifyOutcome action = iota // when nothing else is left
	releaseSlots
	claimOrphans
	finishOpen
	moveFresh
)

// work is an action, with the routes that it is for and the method that moves them.
type work struct {
	action action
	method int
	routes []route
}

// progressOf finds the state of every slot of a phase. With an error, it returns the moves before the one at fault.
func progressOf(s *cluster.Snapshot, phase []Move, shards shards, past history) (states moveStates, err error) {
	for _, move := range phase {
		state := moveState{route: route{from: shards[move.From], to: shards[move.To]}}
		state.source.Node, state.target.Node = s.Node(state.from.master), s.Node(state.to.master)
		if err := state.sortSlots(s, move.Slots, past); err != nil {
			return states, err
		}
		states = append(states, state)
	}
	return states, nil
}

func (m *moveState) sortSlots(s *cluster.Snapshot, slots cluster.SlotSet, past history) error {
	from, to := m.source.Node, m.target.Node
	if from == nil || to == nil {
		return fmt.Errorf("a node of the move of %s has left the cluster", phrase.Slots(slots))
	}
	if err := checkServing(to); err != nil {
		return err
	}
	taken, left := slots.Intersect(to.Slots), slots.Minus(to.Slots)
	if err := checkServing(from); err != nil {
		if !left.IsZero() {
			return err
		}
		m.sourceGone, m.done = true, slots
		return nil
	}
	// Before Redis 7, a late release can name a target that is a replica by then, and gossip never corrects that.
	misnamed := list.Union(from.View.Members, func(n cluster.Member) cluster.SlotSet {
		if n.MasterID != to.ID {
			return cluster.SlotSet{}
		}
		return n.Slots
	})
	m.unreleased = taken.Intersect(from.Slots.Union(from.View.Open()).Union(misnamed))
	m.done = taken.Minus(m.unreleased)

	held := left.Intersect(from.Slots)
	if back := held.Intersect(past.closed); !back.IsZero() {
		return fmt.Errorf("%s went back to %s in a failover, just as it changed hands, and its keys may be lost", phrase.Slots(back), from)
	}
	// After a failover on both sides, only the run itself knows that a slot is open.
	marked := from.View.Open().Union(to.View.Open()).Union(past.opened)
	m.open, m.fresh = held.Intersect(marked), held.Minus(marked)

	m.orphaned = left.Minus(held)
	for _, other := range s.Masters() {
		switch claimed := m.orphaned.Intersect(other.Slots); {
		case claimed.IsZero(), !other.Reachable() && m.to.has(other.ID):
		case m.from.has(other.ID) || m.to.has(other.ID):
			return method.Retryf("%s claims %s, in the middle of a failover", other, phrase.Slots(claimed))
		default:
			return fmt.Errorf("%s now owns %s, so something else is changing the cluster", other, phrase.Slots(claimed))
		}
	}
	if lost := m.orphaned.Minus(past.opened); !lost.IsZero() {
		return method.Retryf("no master claims %s", phrase.Slots(lost))
	}
	return nil
}

func checkServing(node *cluster.Node) error {
	switch {
	case !node.Reachable():
		return method.Retry(node.Err)
	case !node.IsMaster():
		return method.Retryf("%s has become a replica, and no node of its shard has taken over", node)
	}
	return nil
}

// next picks the most urgent work, given the slots of each method. Orphans go before open slots,
// since the cluster is down without them. Methods take turns, since atomic jobs and open slots
// cannot be mixed on one node.
func (all moveStates) next(assigned []cluster.SlotSet, interrupted bool) work {
	last := len(assigned) - 1
	urgent := []work{
		{releaseSlots, last, all.routes(func(m moveState) cluster.SlotSet { return m.unreleased })},
		{claimOrphans, last, all.routes(func(m moveState) cluster.SlotSet { return m.orphaned })},
		{finishOpen, last, all.routes(func(m moveState) cluster.SlotSet { return m.open })},
	}
	for i, slots := range assigned {
		urgent = append(urgent, work{moveFresh, i, all.routes(func(m moveState) cluster.SlotSet { return m.fresh.Intersect(slots) })})
	}
	first, _ := list.Find(urgent, func(w work) bool { return len(w.routes) > 0 && (w.action != moveFresh || !interrupted) })
	return first
}

func (all moveStates) done() []route {
	return all.routes(func(m moveState) cluster.SlotSet { return m.done })
}

// routes returns each move with only the picked slots, if it has any.
func (all moveStates) routes(pick func(moveState) cluster.SlotSet) (routes []route) {
	for _, m := range all {
		if m.slots = pick(m); !m.slots.IsZero() {
			routes = append(routes, m.route)
		}
	}
	return routes
}

func slotsOn(routes []route) cluster.SlotSet {
	return list.Union(routes, func(r route) cluster.SlotSet { return r.slots })
}

// shard follows a master of the plan through failovers.
type shard struct {
	master  cluster.NodeID   // as last seen
	members []cluster.NodeID // all that it has had
	// pendingEpoch is the most that a master that did not answer BUMPEPOCH will take if it wakes.
	pendingEpoch uint64

	sent *arrival.Sent // as a source, in the present phase

	// For a target.
	received   *arrival.Received
	mayEvict   bool
	replicas   *replicas.Watch
	intake     *intake             // of the present attempt
	manifests  []*arrival.Manifest // of the present phase
	checkedRun string              // the run ID of the last master on which their keys were found
}

// shards are named as in the plan.
type shards map[cluster.NodeID]*shard

func shardsOf(s *cluster.Snapshot, plan Plan) shards {
	all := shards{}
	for _, id := range list.FlatMap(plan.all(), func(m Move) []cluster.NodeID { return []cluster.NodeID{m.From, m.To} }) {
		all[id] = &shard{master: id, members: []cluster.NodeID{id}}
	}
	all.follow(s)
	return all
}

func (sh *shard) has(id cluster.NodeID) bool { return slices.Contains(sh.members, id) }

// follow finds each shard's master. If no replica has taken over, that stays the
// last one, though it may be dead, gone, or a replica in another shard.
func (all shards) follow(s *cluster.Snapshot) {
	for _, sh := range all {
		hasLost := !isLiveMaster(s.Node(sh.master))
		for _, id := range sh.members {
			// A node that was reset is a master too, but knows nobody.
			if promoted := s.Node(id); hasLost && isLiveMaster(promoted) && len(promoted.View.Members) > 1 {
				sh.master = id
			}
		}
		for _, replica := range s.Replicas(sh.master) {
			if !sh.has(replica.ID) {
				sh.members = append(sh.members, replica.ID)
			}
		}
	}
}
