package reshard

import (
	"context"
	"fmt"

	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// leg is a move of the plan, between today's masters, and how far its slots are.
type leg struct {
	route

	fresh      cluster.SlotSet // closed, and the source's
	open       cluster.SlotSet // keys may be on either side
	orphaned   cluster.SlotSet // taken by a target that died before its replica heard of it
	unreleased cluster.SlotSet // the target's, and the source has yet to be told
	done       cluster.SlotSet
}

type legs []leg

// narrowed returns the legs' routes with only the picked slots, less the empty ones.
func (all legs) narrowed(pick func(leg) cluster.SlotSet) []route {
	var routes []route
	for _, l := range all {
		if l.slots = pick(l); !l.slots.IsZero() {
			routes = append(routes, l.route)
		}
	}
	return routes
}

// survey reads from the latest snapshot what is left of a phase.
func (r *run) survey(ctx context.Context, phase []Move) (legs, error) {
	var all legs
	for _, move := range phase {
		l := leg{route: route{from: r.shards[move.From], to: r.shards[move.To]}}
		from, to := l.from.follow(r.snapshot), l.to.follow(r.snapshot)
		if from == nil || to == nil {
			return nil, fmt.Errorf("a node of the move of %s has left the cluster", phrase.Slots(move.Slots))
		}
		if err := checkServing(to); err != nil {
			return nil, err
		}
		l.to.replicas.Follow(r.snapshot, to)
		// A source that has given all its slots is no longer needed, dead or alive.
		if move.Slots.Minus(to.Slots).IsZero() && (!from.Reachable() || !from.IsMaster()) {
			l.source.Node, l.target.Node, l.done = from, to, move.Slots
		} else if err := r.surveyLeg(ctx, &l, from, to, move.Slots); err != nil {
			return nil, err
		}
		l.slots = l.done
		r.noteClosed(l.route)
		all = append(all, l)
	}
	return all, nil
}

func checkServing(node *cluster.Node) error {
	switch {
	case !node.Reachable():
		return notYet{node.Err}
	case !node.IsMaster():
		return notYetf("%s has become a replica, and no node of its shard has taken over", node)
	}
	return nil
}

func (r *run) surveyLeg(ctx context.Context, l *leg, from, to *cluster.Node, slots cluster.SlotSet) (err error) {
	if err := checkServing(from); err != nil {
		return err
	}
	if l.source, l.target, err = r.mover.ends(ctx, from, to); err != nil {
		return err
	}
	taken, left := slots.Intersect(to.Slots), slots.Minus(to.Slots)
	l.unreleased = taken.Intersect(from.Slots.Union(from.View.Open()))
	l.done = taken.Minus(l.unreleased)

	held := left.Intersect(from.Slots)
	if back := held.Intersect(r.closed); !back.IsZero() {
		return fmt.Errorf("%s went back to %s in a failover, just as it changed hands, and its keys may be lost", phrase.Slots(back), from)
	}
	// After a failover on both sides, only the run itself knows that a slot is open.
	marked := from.View.Open().Union(to.View.Open()).Union(r.opened)
	l.open, l.fresh = held.Intersect(marked), held.Minus(marked)

	l.orphaned = left.Minus(held)
	for _, other := range r.snapshot.Masters() {
		switch claimed := l.orphaned.Intersect(other.Slots); {
		case claimed.IsZero(), !other.Reachable() && l.to.has(other.ID):
		case l.from.has(other.ID) || l.to.has(other.ID):
			return notYetf("%s claims %s, in the middle of a failover", other, phrase.Slots(claimed))
		default:
			return fmt.Errorf("%s now owns %s, so something else is changing the cluster", other, phrase.Slots(claimed))
		}
	}
	if lost := l.orphaned.Minus(r.opened); !lost.IsZero() {
		return notYetf("no master claims %s", phrase.Slots(lost))
	}
	return nil
}
