package repair

import (
	"cmp"
	"slices"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// shortGap is the longest run of empty slots that counts as part of the range around it.
const shortGap = 200

// distribute gives slots that have no keys to the masters with the fewest, in as few
// ranges as it can. It leaves out those that could not serve the clients.
func (p *planner) distribute(slots cluster.SlotSet, owners map[cluster.Slot]*cluster.Node) {
	fit := keep(p.masters, p.isFitForSlots)
	sizes, due := map[*cluster.Node]int{}, map[*cluster.Node]int{}
	for _, master := range p.masters {
		sizes[master] = master.Slots.Len()
	}
	for slot, owner := range owners {
		if owner != nil && !owner.Slots.Has(slot) {
			sizes[owner]++
		}
	}
	for range slots.Len() {
		due[slices.MinFunc(fit, func(a, b *cluster.Node) int { return cmp.Compare(sizes[a]+due[a], sizes[b]+due[b]) })]++
	}
	// A range is not worth cutting for a gain that a rebalance would ignore.
	slack := cluster.SlotCount / len(fit) / 50
	for _, r := range slots.Ranges() {
		for next, left := r.First, r.Len(); left > 0; {
			recipient := cmp.Or(owners[next-1], p.Owner(next-1))
			isEnclosed := recipient != nil && r.Len() <= shortGap && recipient == cmp.Or(owners[r.Last+1], p.Owner(r.Last+1))
			if due[recipient] <= 0 && !isEnclosed {
				recipient = slices.MaxFunc(fit, func(a, b *cluster.Node) int { return cmp.Compare(due[a], due[b]) })
			}
			count := max(due[recipient], 0)
			if count+slack >= left || isEnclosed {
				count = left
			}
			for range count {
				owners[next], next = recipient, next+1
			}
			due[recipient], left = due[recipient]-count, left-count
		}
	}
}

// formerSlots returns the slots that a master withdrew from. If an earlier,
// interrupted run withdrew them, they are inferred from the master's keys.
func (p *planner) formerSlots(master *cluster.Node) cluster.SlotSet {
	if slots, displaced := p.History.Displaced[master.ID]; displaced || !master.Slots.IsZero() || !master.View.Open().IsZero() {
		return slots.Minus(master.Slots)
	}
	ranges := p.slotsWithKeys(master).Ranges()
	for i := 1; i < len(ranges); i++ {
		if ranges[i].First-ranges[i-1].Last <= shortGap {
			ranges[i-1].Last = ranges[i].First - 1
		}
	}
	slots := cluster.SlotsIn(ranges...)
	for _, other := range keep(p.masters, func(n *cluster.Node) bool { return n != master }) {
		if 2*p.keysIn(other, slots) >= p.total(master) {
			return cluster.SlotSet{}
		}
	}
	return slots
}

func (p *planner) hasMostKeys(master *cluster.Node, slots cluster.SlotSet) bool {
	keys := p.keysIn(master, slots)
	return keys > 0 && !slices.ContainsFunc(p.masters, func(n *cluster.Node) bool { return n != master && p.keysIn(n, slots) >= keys })
}
