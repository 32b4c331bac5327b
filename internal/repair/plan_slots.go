package repair

import (
	"cmp"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// problemSlots returns the slots that are uncovered, claimed twice, disputed, open, or
// owned by an unreachable master.
func problemSlots(s *cluster.Snapshot) cluster.SlotSet {
	uncovered, contested := health.Coverage(s)
	slots := uncovered.Union(contested).Union(health.Disputed(s))
	for _, master := range s.Masters() {
		if master.Reachable() {
			slots = slots.Union(master.View.Open())
		} else {
			slots = slots.Union(master.Slots)
		}
	}
	return slots
}

type slotFacts struct {
	slot               cluster.Slot
	claimants, holders []*cluster.Node // among the live masters
	// served is the master to which most nodes send clients, or nil.
	served *cluster.Node
	// ownerInView is the slot's owner according to each live node.
	ownerInView map[*cluster.Node]cluster.NodeID
}

func (p *planner) planSlots() {
	slots := problemSlots(p.Snapshot)
	returning := map[cluster.Slot]*cluster.Node{}
	for _, master := range p.masters {
		strays, former := p.slotsWithKeys(master).Minus(master.Slots), p.formerSlots(master)
		if !p.options.Search && !master.Slots.IsZero() {
			strays = strays.Intersect(former)
		}
		if slots = slots.Union(strays); p.hasMostKeys(master, former) && !p.options.RescueStrays {
			slots = slots.Union(former)
			for slot := range former.All() {
				returning[slot] = master
			}
		}
	}
	slots = slots.Minus(p.frozen)
	if slots.IsZero() || len(p.masters) == 0 {
		return
	}
	ownersByViewer := map[*cluster.Node][]cluster.Member{}
	for _, node := range p.Reachable() {
		ownersByViewer[node] = list.Filter(node.View.Members, func(m cluster.Member) bool { return !m.Slots.Intersect(slots).IsZero() })
	}

	owners := map[cluster.Slot]*cluster.Node{}
	for slot := range slots.All() {
		owners[slot] = cmp.Or(p.chooseOwner(p.examine(slot, ownersByViewer)), returning[slot])
	}
	p.distribute(health.SlotsWhere(slots.All(), func(slot cluster.Slot) bool { return owners[slot] == nil }), owners)
	earlier := len(p.Steps)
	for slot := range slots.All() {
		c := p.examine(slot, ownersByViewer)
		p.planOwner(c, owners[slot])
		p.planKeys(c, owners[slot], returning[slot])
	}
	if !p.admitCovers() {
		p.Steps = p.Steps[:earlier] // the other steps depend on the covers
	}
}

func (p *planner) examine(slot cluster.Slot, ownersByViewer map[*cluster.Node][]cluster.Member) slotFacts {
	c := slotFacts{
		slot: slot, ownerInView: map[*cluster.Node]cluster.NodeID{},
		claimants: list.Filter(p.masters, func(n *cluster.Node) bool { return n.Slots.Has(slot) }),
		holders:   list.Filter(p.masters, func(n *cluster.Node) bool { return p.Keys[n.ID][slot] > 0 }),
	}
	votes := map[cluster.NodeID]int{}
	for viewer, members := range ownersByViewer {
		if i := slices.IndexFunc(members, func(m cluster.Member) bool { return m.Slots.Has(slot) }); i >= 0 {
			c.ownerInView[viewer] = members[i].ID
			votes[members[i].ID]++
		}
	}
	if named := list.Filter(p.masters, func(n *cluster.Node) bool { return votes[n.ID] > 0 }); len(named) > 0 {
		c.served = slices.MaxFunc(named, func(a, b *cluster.Node) int {
			return cmp.Or(cmp.Compare(votes[a.ID], votes[b.ID]), cmp.Compare(a.Epoch, b.Epoch))
		})
	}
	return c
}

// chooseOwner returns nil if any master will do.
func (p *planner) chooseOwner(c slotFacts) *cluster.Node {
	if p.options.RescueStrays && p.Owner(c.slot) == nil { // an importing marker that no move has set comes from a restart with old keys
		c.holders = list.Filter(c.holders, func(n *cluster.Node) bool { return n.View.Importing[c.slot] == "" || p.Strays[n.ID].Moved })
	}
	switch {
	// The highest epoch must win: a gossip packet already in flight could undo any other choice.
	case len(c.claimants) > 0:
		return slices.MaxFunc(c.claimants, func(a, b *cluster.Node) int { return cmp.Compare(a.Epoch, b.Epoch) })
	case len(c.holders) == 0 || slices.Contains(c.holders, c.served):
		return c.served
	}
	return slices.MaxFunc(c.holders, func(a, b *cluster.Node) int { return cmp.Compare(p.Keys[a.ID][c.slot], p.Keys[b.ID][c.slot]) })
}

// planOwner leaves the slot with one owner, on which all nodes agree.
func (p *planner) planOwner(c slotFacts, owner *cluster.Node) {
	slots := cluster.SlotsOf(c.slot)
	for _, rival := range list.Filter(c.claimants, func(n *cluster.Node) bool { return n != owner }) {
		p.add(Step{Action: Withdraw, Node: rival, Peer: owner, Slots: slots, Reason: "there are two claims, and the node that is outranked would delete its keys"})
	}
	abandons := slices.ContainsFunc(p.Nodes, func(n *cluster.Node) bool { return !n.Reachable() && n.Slots.Has(c.slot) })
	if len(c.claimants) > 0 {
		isStale := func(n *cluster.Node) bool { return c.ownerInView[n] != owner.ID && !slices.Contains(c.claimants, n) }
		if staleViewers := list.Filter(p.Reachable(), isStale); len(staleViewers) > 0 {
			p.add(Step{Action: Align, Node: owner, Peers: staleViewers, Slots: slots, Abandons: abandons, Reason: "they name another owner, or none"})
		}
		return
	}
	step := Step{Action: Cover, Node: owner, Slots: slots, Keys: p.Keys[owner.ID][c.slot], Holders: min(len(c.holders), 2), Abandons: abandons}
	switch {
	case abandons && step.Keys > 0:
		step.Reason = "the owner is dead; this master holds keys of the slots, and any others are given up"
	case abandons:
		step.Reason = "the owner is dead, and its keys are given up"
	case step.Keys > 0:
		step.Reason = "there is no owner, and this master holds the keys"
	case owner == c.served:
		step.Reason = "there is no owner, and peers still name this master"
	default:
		step.Reason = "there is no owner and no key, and this master is short of slots"
	}
	p.add(step)
}

// shortGap is the longest run of empty slots that counts as part of the range around it.
const shortGap = 200

// distribute gives slots that have no keys to the masters with the fewest, in as few
// ranges as it can. It leaves out those that could not serve the clients.
func (p *planner) distribute(slots cluster.SlotSet, owners map[cluster.Slot]*cluster.Node) {
	fit := list.Filter(p.masters, func(master *cluster.Node) bool {
		verdict, err := p.takeSlots(master)
		return err == nil && len(verdict.Risks) == 0
	})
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
	// A range is not split to even out less than 2%, which a rebalance would ignore too.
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
