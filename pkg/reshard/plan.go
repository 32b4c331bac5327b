// Package reshard plans moves of slots between masters, and carries them out.
//
// A [Plan] is a value, made by a pure function of a snapshot. A [Mover] runs it
// on a cluster that is serving clients, and keeps no state outside the cluster:
// whatever an interrupted run leaves half done, the next plan finishes.
package reshard

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/move"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Move takes Slots, a [cluster.SlotSet], from the shard From to the shard To. A shard is
// named by the [cluster.NodeID] of its master when the plan is made, and is followed
// through failovers.
type Move = move.Move

// Plan is the moves to make. Its fields and methods are:
//
//	Unfinished []Move // that were found half done; they go first
//	Moves      []Move // that start from the owners that Unfinished leaves; no slot is in two
//
//	Len() int                                                     // the number of slots that move
//	Outcome(*cluster.Snapshot) map[cluster.NodeID]cluster.SlotSet // the slots that each master will own afterwards
type Plan = move.Plan

// Resume returns the plan that finishes the moves that were cut short, and
// nothing else. Other plans start from it. It leaves out an open slot that is
// in a state that no single move passes through; that needs a repair.
// It goes by the markers alone, and [Mover.Check] looks for proof.
func Resume(s *cluster.Snapshot) Plan { return Plan{Unfinished: move.Unfinished(s)} }

// Take plans to move exactly count slots to a master. The sources give in
// proportion to their size, each its lowest slots. With no source named, every
// other master is one.
func Take(s *cluster.Snapshot, count int, to cluster.NodeID, from ...cluster.NodeID) (Plan, error) {
	plan, owned, sources, err := begin(s, to, from)
	if err != nil {
		return Plan{}, err
	}
	total := list.Sum(sources, func(id cluster.NodeID) int { return owned[id].Len() })
	if count < 1 || count > total {
		return Plan{}, fmt.Errorf("cannot move %s: the sources own %d", phrase.Count(count, "slot"), total)
	}

	// Shares are rounded down, and the largest remainders get the slots left over.
	slices.SortStableFunc(sources, func(a, b cluster.NodeID) int { return cmp.Compare(owned[b].Len(), owned[a].Len()) })
	shares, leftOver := map[cluster.NodeID]int{}, count
	for _, id := range sources {
		shares[id] = count * owned[id].Len() / total
		leftOver -= shares[id]
	}
	byRemainder := slices.SortedStableFunc(slices.Values(sources), func(a, b cluster.NodeID) int {
		return cmp.Compare(count*owned[b].Len()%total, count*owned[a].Len()%total)
	})
	for _, id := range byRemainder[:leftOver] {
		shares[id]++
	}
	for _, id := range sources {
		if shares[id] > 0 {
			plan.Moves = append(plan.Moves, Move{From: id, To: to, Slots: owned[id].Lowest(shares[id])})
		}
	}
	return plan, nil
}

// Assign plans to move the given slots to a master, less those that it has. If
// sources are named, they must own the others.
func Assign(s *cluster.Snapshot, slots cluster.SlotSet, to cluster.NodeID, from ...cluster.NodeID) (Plan, error) {
	plan, owned, sources, err := begin(s, to, from)
	if err != nil {
		return Plan{}, err
	}
	slots = slots.Minus(owned[to])
	for _, id := range sources {
		if share := owned[id].Intersect(slots); !share.IsZero() {
			plan.Moves = append(plan.Moves, Move{From: id, To: to, Slots: share})
			slots = slots.Minus(share)
		}
	}
	if !slots.IsZero() {
		return Plan{}, fmt.Errorf("no source owns %s", phrase.Slots(slots))
	}
	return plan, nil
}

// begin returns the unfinished moves, the owners after them, and the sources by address.
func begin(s *cluster.Snapshot, to cluster.NodeID, from []cluster.NodeID) (plan Plan, owned map[cluster.NodeID]cluster.SlotSet, sources []cluster.NodeID, err error) {
	for _, id := range append([]cluster.NodeID{to}, from...) {
		if err := move.CheckMaster(s, id); err != nil {
			return Plan{}, nil, nil, err
		}
	}
	if slices.Contains(from, to) {
		return Plan{}, nil, nil, fmt.Errorf("%s cannot be both a source and the target", s.Node(to))
	}
	for _, master := range s.Masters() {
		if master.ID != to && (len(from) == 0 || slices.Contains(from, master.ID)) {
			sources = append(sources, master.ID)
		}
	}
	plan = Resume(s)
	return plan, plan.Outcome(s), sources, nil
}
