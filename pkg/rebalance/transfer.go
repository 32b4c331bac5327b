package rebalance

import (
	"cmp"
	"slices"

	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// account is what a master has still to give or to get.
type account struct {
	id      cluster.NodeID
	due     int
	movable cluster.SlotSet
}

// ledger collects moves, up to a number of slots.
type ledger struct {
	moves  []reshard.Move
	index  map[[2]cluster.NodeID]int
	budget int
}

// transfer chooses the slots that take each master to its goal.
func transfer(shares []*share, options Options) []reshard.Move {
	var givers, takers []*account
	takerOf := map[cluster.Slot]*account{} // by the first and last slots of their ranges
	for _, share := range shares {
		switch surplus := share.slots.Len() - share.goal; {
		case share.weight == 0:
			givers = append(givers, &account{share.id, surplus, share.slots})
		case surplus > 0:
			movable := share.slots.Minus(options.Avoid)
			givers = append(givers, &account{share.id, min(surplus, movable.Len()), movable})
		case surplus < 0:
			taker := &account{id: share.id, due: -surplus}
			takers = append(takers, taker)
			for _, r := range share.slots.Ranges() {
				takerOf[r.First], takerOf[r.Last] = taker, taker
			}
		}
	}
	mostDueFirst := func(a, b *account) int { return cmp.Compare(b.due, a.due) }
	slices.SortStableFunc(givers, mostDueFirst)
	slices.SortStableFunc(takers, mostDueFirst)

	l := ledger{index: map[[2]cluster.NodeID]int{}, budget: cmp.Or(options.MaxSlots, cluster.SlotCount)}
	for _, giver := range givers {
		l.growNeighbours(giver, takerOf)
	}
	for len(givers) > 0 && len(takers) > 0 && l.budget > 0 {
		giver, taker := givers[0], takers[0]
		l.add(giver, taker, carve(giver.movable, l.limit(giver, taker)))
		if giver.due == 0 {
			givers = givers[1:]
		}
		if taker.due == 0 {
			takers = takers[1:]
		}
	}
	return l.moves
}

// growNeighbours shifts the borders between a giver's ranges and those of
// takers, which makes no new range.
func (l *ledger) growNeighbours(giver *account, takerOf map[cluster.Slot]*account) {
	for _, r := range giver.movable.Ranges() {
		left := cluster.SlotsIn(r)
		if taker := takerOf[r.First-1]; taker != nil {
			lowest := left.Lowest(l.limit(giver, taker))
			l.add(giver, taker, lowest)
			left = left.Minus(lowest)
		}
		if taker := takerOf[r.Last+1]; taker != nil {
			l.add(giver, taker, left.Minus(left.Lowest(left.Len()-l.limit(giver, taker))))
		}
	}
}

// carve takes whole ranges, smallest first, and cuts at most one.
func carve(slots cluster.SlotSet, count int) cluster.SlotSet {
	ranges := slots.Ranges()
	if i := slices.IndexFunc(ranges, func(r cluster.SlotRange) bool { return r.Len() == count }); i >= 0 {
		return cluster.SlotsIn(ranges[i])
	}
	slices.SortStableFunc(ranges, func(a, b cluster.SlotRange) int { return cmp.Compare(a.Len(), b.Len()) })
	var taken []cluster.SlotRange
	for _, r := range ranges {
		if count == 0 {
			break
		}
		r.Last = r.First + cluster.Slot(min(r.Len(), count)-1)
		taken, count = append(taken, r), count-r.Len()
	}
	return cluster.SlotsIn(taken...)
}

func (l *ledger) limit(giver, taker *account) int { return min(giver.due, taker.due, l.budget) }

func (l *ledger) add(giver, taker *account, slots cluster.SlotSet) {
	if slots.IsZero() {
		return
	}
	count := slots.Len()
	giver.due, taker.due, l.budget = giver.due-count, taker.due-count, l.budget-count
	giver.movable = giver.movable.Minus(slots)

	pair := [2]cluster.NodeID{giver.id, taker.id}
	if i, ok := l.index[pair]; ok {
		l.moves[i].Slots = l.moves[i].Slots.Union(slots)
		return
	}
	l.index[pair] = len(l.moves)
	l.moves = append(l.moves, reshard.Move{From: giver.id, To: taker.id, Slots: slots})
}
