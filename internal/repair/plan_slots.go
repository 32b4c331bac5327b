package repair

import (
	"cmp"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// troubled returns the slots that are not simply one live master's, in all views.
func troubled(s *cluster.Snapshot) cluster.SlotSet {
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

// slotCase is all that is known of one slot.
type slotCase struct {
	slot               cluster.Slot
	claimants, holders []*cluster.Node // among the live masters
	// served is the master to which most nodes send clients, or nil.
	served *cluster.Node
	// credited is the owner in each live node's view.
	credited map[*cluster.Node]cluster.NodeID
}

func (p *planner) mendSlots() {
	slots := troubled(p.Snapshot)
	for _, counts := range p.Keys {
		slots = slots.Union(cluster.SlotsOf(slices.Collect(maps.Keys(counts))...))
	}
	slots = slots.Minus(p.frozen)
	if slots.IsZero() || len(p.masters) == 0 {
		return
	}
	credits := map[*cluster.Node][]cluster.Member{}
	for _, node := range p.Reachable() {
		credits[node] = slices.DeleteFunc(slices.Clone(node.View.Members), func(m cluster.Member) bool { return m.Slots.Intersect(slots).IsZero() })
	}

	owners := map[cluster.Slot]*cluster.Node{}
	var unclaimed []cluster.Slot
	for slot := range slots.All() {
		c := p.examine(slot, credits)
		if owners[slot] = p.chooseOwner(c); owners[slot] == nil {
			unclaimed = append(unclaimed, slot)
		}
	}
	p.deal(cluster.SlotsOf(unclaimed...), owners)
	for slot := range slots.All() {
		c := p.examine(slot, credits)
		p.settleOwner(c, owners[slot])
		p.settleKeys(c, owners[slot])
	}
}

func (p *planner) examine(slot cluster.Slot, credits map[*cluster.Node][]cluster.Member) slotCase {
	c := slotCase{
		slot: slot, credited: map[*cluster.Node]cluster.NodeID{},
		claimants: keep(p.masters, func(n *cluster.Node) bool { return n.Slots.Has(slot) }),
		holders:   keep(p.masters, func(n *cluster.Node) bool { return p.Keys[n.ID][slot] > 0 }),
	}
	votes := map[cluster.NodeID]int{}
	for viewer, members := range credits {
		if i := slices.IndexFunc(members, func(m cluster.Member) bool { return m.Slots.Has(slot) }); i >= 0 {
			c.credited[viewer] = members[i].ID
			votes[members[i].ID]++
		}
	}
	if named := keep(p.masters, func(n *cluster.Node) bool { return votes[n.ID] > 0 }); len(named) > 0 {
		c.served = slices.MaxFunc(named, func(a, b *cluster.Node) int {
			return cmp.Or(cmp.Compare(votes[a.ID], votes[b.ID]), cmp.Compare(a.Epoch, b.Epoch))
		})
	}
	return c
}

// chooseOwner returns nil if any master will do.
func (p *planner) chooseOwner(c slotCase) *cluster.Node {
	switch {
	// Any other choice could be undone by a packet that is already on its way.
	case len(c.claimants) > 0:
		return slices.MaxFunc(c.claimants, func(a, b *cluster.Node) int { return cmp.Compare(a.Epoch, b.Epoch) })
	case len(c.holders) == 0 || slices.Contains(c.holders, c.served):
		return c.served
	}
	return slices.MaxFunc(c.holders, func(a, b *cluster.Node) int { return cmp.Compare(p.Keys[a.ID][c.slot], p.Keys[b.ID][c.slot]) })
}

// settleOwner leaves the slot with one claimant, whom all nodes name.
func (p *planner) settleOwner(c slotCase, owner *cluster.Node) {
	slots := cluster.SlotsOf(c.slot)
	for _, rival := range keep(c.claimants, func(n *cluster.Node) bool { return n != owner }) {
		p.add(Step{Action: Withdraw, Node: rival, Peer: owner, Slots: slots, Reason: "there are two claims, and the node that is outranked would delete its keys"})
	}
	abandons := slices.ContainsFunc(p.Nodes, func(n *cluster.Node) bool { return !n.Reachable() && n.Slots.Has(c.slot) })
	if len(c.claimants) > 0 {
		if dissenters := p.Filter(func(n *cluster.Node) bool {
			return n.Reachable() && c.credited[n] != owner.ID && !slices.Contains(c.claimants, n)
		}); len(dissenters) > 0 {
			p.add(Step{Action: Align, Node: owner, Peers: dissenters, Slots: slots, Abandons: abandons, Reason: "they name another owner, or none"})
		}
		return
	}
	step := Step{Action: Cover, Node: owner, Slots: slots, Keys: p.Keys[owner.ID][c.slot], Holders: min(len(c.holders), 2), Abandons: abandons}
	switch {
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

// settleKeys leaves the slot closed, with all its keys on one master.
func (p *planner) settleKeys(c slotCase, owner *cluster.Node) {
	slots, home := cluster.SlotsOf(c.slot), cmp.Or(p.targetOfMove(c, owner), owner)
	if refusal := p.Refusing[home.ID]; refusal != "" && home != owner {
		p.holdBack(c, owner, home, refusal)
		return
	}
	if home != owner {
		p.add(Step{Action: Finish, Node: owner, Peer: home, Slots: slots, Reason: "a move was cut short"})
	}
	for _, master := range p.masters {
		withdraws := master != owner && slices.Contains(c.claimants, master)
		target, migrating := master.View.Migrating[c.slot]
		_, importing := master.View.Importing[c.slot]
		switch keys := p.Keys[master.ID][c.slot]; {
		case home != owner && (master == owner || master == home):
		case master != owner && withdraws && master == c.served:
			p.add(Step{Action: Carry, Node: master, Peer: home, Slots: slots, Keys: keys, Served: true, Reason: "clients were being served there, so those copies win"})
		case master != owner && !withdraws && keys > 0 && p.options.RescueStrays:
			p.add(Step{Action: Rescue, Node: master, Slots: slots, Keys: keys, Reason: "clients cannot reach them there, and they are not to reappear"})
		case master != owner && (keys > 0 || withdraws):
			p.add(Step{Action: Carry, Node: master, Peer: home, Slots: slots, Keys: keys, Reason: "clients cannot reach them there, so the owner's copies win"})
		case migrating && master == owner && p.Node(target) != nil && !p.Node(target).Reachable() && len(p.heirsOf(p.Node(target))) == 0:
			p.add(Step{Action: Close, Node: master, Slots: slots, Abandons: true, Reason: "the target of the move is dead, and the keys that it got are given up"})
		case migrating || importing:
			p.add(Step{Action: Close, Node: master, Slots: slots, Reason: "the marker is left over from a move, and no key depends on it"})
		}
	}
}

// holdBack deals with a move whose target takes no writes.
func (p *planner) holdBack(c slotCase, owner, target *cluster.Node, refusal string) {
	if p.Keys[target.ID][c.slot] == 0 && !slices.Contains(c.claimants, target) {
		for _, node := range []*cluster.Node{owner, target} {
			p.add(Step{Action: Close, Node: node, Slots: cluster.SlotsOf(c.slot), Reason: "the target of the move refuses writes, and no key has moved"})
		}
		return
	}
	obstacle := Obstacle{Text: "a move cannot be finished, and until it is, clients cannot write new or moved keys in its open slots: " + refusal}
	if !slices.Contains(p.Obstacles, obstacle) {
		p.Obstacles = append(p.Obstacles, obstacle)
	}
}

// targetOfMove returns the master to which the owner is sending clients, if that
// has begun to take the slot. Without the owner's marker no move is under way.
func (p *planner) targetOfMove(c slotCase, owner *cluster.Node) *cluster.Node {
	target := p.Node(owner.View.Migrating[c.slot])
	if target != nil && target.IsReplica() { // after a failover
		target = p.Node(target.MasterID)
	}
	if target == owner || !slices.Contains(p.masters, target) {
		return nil
	}
	if _, importing := target.View.Importing[c.slot]; importing || slices.Contains(c.holders, target) || slices.Contains(c.claimants, target) {
		return target
	}
	return nil
}

// deal gives slots that have no keys to the masters with the fewest, in as few
// ranges as it can.
func (p *planner) deal(slots cluster.SlotSet, owners map[cluster.Slot]*cluster.Node) {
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
		due[slices.MinFunc(p.masters, func(a, b *cluster.Node) int { return cmp.Compare(sizes[a]+due[a], sizes[b]+due[b]) })]++
	}
	// A range is not worth cutting for a gain that a rebalance would ignore.
	slack := cluster.SlotCount / len(p.masters) / 50
	for _, r := range slots.Ranges() {
		for next, left := r.First, r.Len(); left > 0; {
			taker := cmp.Or(owners[next-1], p.Owner(next-1))
			if due[taker] <= 0 {
				taker = slices.MaxFunc(p.masters, func(a, b *cluster.Node) int { return cmp.Compare(due[a], due[b]) })
			}
			count := max(due[taker], 0)
			if count+slack >= left {
				count = left
			}
			for range count {
				owners[next], next = taker, next+1
			}
			due[taker], left = due[taker]-count, left-count
		}
	}
}
