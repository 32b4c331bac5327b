package rebalance

import (
	"cmp"
	"slices"

	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// quota is how many slots a master still has to give or to get.
type quota struct {
	id        cluster.NodeID
	remaining int
	movable   cluster.SlotSet
}

// moveList collects moves, up to a number of slots.
type moveList struct {
	moves  []reshard.Move
	budget int
}

// transfer chooses the slots that take each master to its goal.
func transfer(shares []*share, options Options) []reshard.Move {
	var sources, targets []*quota
	targetOf := map[cluster.Slot]*quota{} // by the first and last slots of their ranges
	for _, share := range shares {
		switch surplus := share.slots.Len() - share.goal; {
		case share.weight == 0:
			sources = append(sources, &quota{share.id, surplus, share.slots})
		case surplus > 0:
			movable := share.slots.Minus(options.Avoid)
			sources = append(sources, &quota{share.id, min(surplus, movable.Len()), movable})
		case surplus < 0:
			target := &quota{id: share.id, remaining: -surplus}
			targets = append(targets, target)
			for _, r := range share.slots.Ranges() {
				targetOf[r.First], targetOf[r.Last] = target, target
			}
		}
	}
	mostRemainingFirst := func(a, b *quota) int { return cmp.Compare(b.remaining, a.remaining) }
	slices.SortStableFunc(sources, mostRemainingFirst)
	slices.SortStableFunc(targets, mostRemainingFirst)

	l := moveList{budget: cmp.Or(options.MaxSlots, cluster.SlotCount)}
	for _, source := range sources {
		l.growNeighbours(source, targetOf)
	}
	for len(sources) > 0 && len(targets) > 0 && l.budget > 0 {
		source, target := sources[0], targets[0]
		l.add(source, target, pickSlots(source.movable, l.limit(source, target)))
		if source.remaining == 0 {
			sources = sources[1:]
		}
		if target.remaining == 0 {
			targets = targets[1:]
		}
	}
	return l.moves
}

// growNeighbours gives the ends of a source's ranges to the targets that own the adjacent
// slots, which creates no new range.
func (l *moveList) growNeighbours(source *quota, targetOf map[cluster.Slot]*quota) {
	for _, r := range source.movable.Ranges() {
		left := cluster.SlotsIn(r)
		if target := targetOf[r.First-1]; target != nil {
			lowest := left.Lowest(l.limit(source, target))
			l.add(source, target, lowest)
			left = left.Minus(lowest)
		}
		if target := targetOf[r.Last+1]; target != nil {
			l.add(source, target, left.Minus(left.Lowest(left.Len()-l.limit(source, target))))
		}
	}
}

// pickSlots takes whole ranges, smallest first, and cuts at most one.
func pickSlots(slots cluster.SlotSet, count int) cluster.SlotSet {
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

func (l *moveList) limit(source, target *quota) int {
	return min(source.remaining, target.remaining, l.budget)
}

func (l *moveList) add(source, target *quota, slots cluster.SlotSet) {
	if slots.IsZero() {
		return
	}
	count := slots.Len()
	source.remaining, target.remaining, l.budget = source.remaining-count, target.remaining-count, l.budget-count
	source.movable = source.movable.Minus(slots)

	if i := slices.IndexFunc(l.moves, func(m reshard.Move) bool { return m.From == source.id && m.To == target.id }); i >= 0 {
		l.moves[i].Slots = l.moves[i].Slots.Union(slots)
		return
	}
	l.moves = append(l.moves, reshard.Move{From: source.id, To: target.id, Slots: slots})
}
