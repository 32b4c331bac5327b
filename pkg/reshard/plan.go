// Package reshard plans moves of slots between masters, and carries them out.
//
// A [Plan] is a value, made by a pure function of a snapshot. A [Mover] runs it
// on a cluster that is serving clients, and keeps no state outside the cluster:
// whatever an interrupted run leaves half done, the next plan finishes.
package reshard

import (
	"errors"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Move takes slots from one shard to another. A shard is named by the node that
// is its master when the plan is made, and is followed through failovers.
type Move struct {
	From, To cluster.NodeID
	Slots    cluster.SlotSet
}

// Plan is the moves to make.
type Plan struct {
	// Unfinished are the moves that were found half done. They go first.
	Unfinished []Move
	// Moves start from the owners that Unfinished leaves. No slot is in two.
	Moves []Move
}

// Len returns the number of slots that move.
func (p Plan) Len() int {
	total := 0
	for _, move := range p.all() {
		total += move.Slots.Len()
	}
	return total
}

func (p Plan) all() []Move { return slices.Concat(p.Unfinished, p.Moves) }

// Outcome returns the slots that each master will own after the plan.
func (p Plan) Outcome(s *cluster.Snapshot) map[cluster.NodeID]cluster.SlotSet {
	owned := map[cluster.NodeID]cluster.SlotSet{}
	for _, master := range s.Masters() {
		owned[master.ID] = master.Slots
	}
	apply(owned, p.all())
	return owned
}

func apply(owned map[cluster.NodeID]cluster.SlotSet, moves []Move) {
	for _, move := range moves {
		owned[move.From] = owned[move.From].Minus(move.Slots)
		owned[move.To] = owned[move.To].Union(move.Slots)
	}
}

// validate checks what every planner must keep to, before the cluster is touched.
func (p Plan) validate(s *cluster.Snapshot) error {
	for _, move := range p.all() {
		if err := errors.Join(checkMaster(s, move.From), checkMaster(s, move.To)); err != nil {
			return err
		}
		if move.From == move.To {
			return fmt.Errorf("the plan moves slots from %s to itself", s.Node(move.From))
		}
	}
	owned := Plan{Unfinished: p.Unfinished}.Outcome(s)
	var moved cluster.SlotSet
	emptied := map[cluster.NodeID]bool{}
	for _, phase := range phases(p.Moves) {
		for _, move := range phase {
			if twice := move.Slots.Intersect(moved); !twice.IsZero() {
				return fmt.Errorf("the plan moves %s twice", phrase.Slots(twice))
			}
			if foreign := move.Slots.Minus(owned[move.From]); !foreign.IsZero() {
				return fmt.Errorf("the plan takes %s from %s, which is not the owner", phrase.Slots(foreign), s.Node(move.From))
			}
			if emptied[move.To] {
				return fmt.Errorf("the plan empties %s, which may turn it into a replica, before it gives it slots", s.Node(move.To))
			}
			moved = moved.Union(move.Slots)
			apply(owned, []Move{move})
			emptied[move.From] = owned[move.From].IsZero()
		}
	}
	return nil
}

func checkMaster(s *cluster.Snapshot, id cluster.NodeID) error {
	switch node := s.Node(id); {
	case node == nil:
		return fmt.Errorf("%w has the ID %s", cluster.ErrUnknownNode, id)
	case !node.IsMaster():
		return fmt.Errorf("%s is not a master, and only masters hold slots", node)
	default:
		return node.Err
	}
}

// phases groups moves so that no node is both a source and a target in one.
//
// Taking a slot raises a node's epoch, and that strengthens all of its claims.
// If it still claimed a slot that it had just given away, it would win the slot
// back, and the new owner would delete the keys.
func phases(moves []Move) [][]Move {
	var all [][]Move
	for len(moves) > 0 {
		var phase, later []Move
		sources, targets := map[cluster.NodeID]bool{}, map[cluster.NodeID]bool{}
		for _, move := range moves {
			if targets[move.From] || sources[move.To] {
				later = append(later, move)
				continue
			}
			phase, sources[move.From], targets[move.To] = append(phase, move), true, true
		}
		all, moves = append(all, phase), later
	}
	return all
}

func slotsOf(moves []Move) cluster.SlotSet {
	var ranges []cluster.SlotRange
	for _, move := range moves {
		ranges = append(ranges, move.Slots.Ranges()...)
	}
	return cluster.SlotsIn(ranges...)
}
