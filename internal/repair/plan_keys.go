package repair

import (
	"cmp"
	"slices"

	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// planKeys leaves the slot closed, with all its keys on one master. If former is
// not nil, the slot goes back to that master.
func (p *planner) planKeys(c slotFacts, owner, former *cluster.Node) {
	slots, importer := cluster.SlotsOf(c.slot), p.targetOfMove(c, owner)
	destination := cmp.Or(importer, former, owner)
	if refusal := p.Refusing[destination.ID]; refusal != nil && destination != owner {
		p.planRefusedMove(c, owner, destination, refusal)
		return
	}
	if dead := p.FormerImporters[destination.ID]; dead != nil && importer != nil {
		if !p.options.Forget { // with it, this round forgets that master and the next finishes the move
			p.block("a move to %s cannot be finished, because %s would bring its old data back if it returned afterwards; "+
				"start it again, or if it is gone for good, add --forget-dead", destination, dead)
		}
		return
	}
	const leftOver = "the marker is left over from a move, and no key depends on it"
	if importer != nil {
		p.add(Step{Action: Finish, Node: owner, Peer: destination, Slots: slots, Reason: "a move was cut short"})
	} else if destination != owner {
		p.add(Step{Action: Finish, Node: owner, Peer: destination, Slots: slots, Keys: p.Keys[destination.ID][c.slot], Returns: true, Reason: "they were given away while that master was cut off, and it has most of their keys"})
	}
	for _, master := range p.masters {
		withdraws := master != owner && slices.Contains(c.claimants, master)
		target, migrating := master.View.Migrating[c.slot]
		_, importing := master.View.Importing[c.slot]
		switch keys := p.Keys[master.ID][c.slot]; {
		case destination != owner && (master == owner || master == destination):
			if importer == nil && (migrating || importing) {
				p.add(Step{Action: Close, Node: master, Slots: slots, Reason: leftOver})
			}
		case master != owner && withdraws && master == c.served:
			p.add(Step{Action: Carry, Node: master, Peer: destination, Slots: slots, Keys: keys, Served: true, Reason: "clients were being served there, so those copies win"})
		case master != owner && keys > 0 && p.options.RescueStrays:
			p.add(Step{Action: Rescue, Node: master, Slots: slots, Keys: keys, Reason: "clients cannot reach them there, and they are not to reappear"})
		case master != owner && (keys > 0 || withdraws):
			p.add(Step{Action: Carry, Node: master, Peer: destination, Slots: slots, Keys: keys, Reason: "clients cannot reach them there, so the owner's copies win"})
		case migrating && master == owner && p.Node(target) != nil && !p.Node(target).Reachable() && len(p.promotedTargets(p.Node(target))) == 0:
			p.add(Step{Action: Close, Node: master, Slots: slots, Abandons: true, Reason: "the target of the move is dead, and the keys that it got are given up"})
		case migrating || importing:
			p.add(Step{Action: Close, Node: master, Slots: slots, Reason: leftOver})
		}
	}
}

// planRefusedMove deals with a move whose target takes no writes.
func (p *planner) planRefusedMove(c slotFacts, owner, target *cluster.Node, refusal advice.Text) {
	if p.Keys[target.ID][c.slot] == 0 && !slices.Contains(c.claimants, target) {
		for _, node := range []*cluster.Node{owner, target} {
			p.add(Step{Action: Close, Node: node, Slots: cluster.SlotsOf(c.slot), Reason: "the target of the move refuses writes, and no key has moved"})
		}
		return
	}
	p.block("a move cannot be finished, and until it is, clients cannot write new or moved keys in its open slots: %s", refusal)
}

// targetOfMove returns the target of the slot's unfinished move, or nil. There is one only if the owner
// marks the slot as migrating, and the target imports it, claims it or has keys in it.
func (p *planner) targetOfMove(c slotFacts, owner *cluster.Node) *cluster.Node {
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
	if slices.ContainsFunc(p.masters, func(n *cluster.Node) bool { return n != master && 2*p.keysIn(n, slots) >= p.total(master) }) {
		return cluster.SlotSet{}
	}
	return slots
}

func (p *planner) hasMostKeys(master *cluster.Node, slots cluster.SlotSet) bool {
	keys := p.keysIn(master, slots)
	return keys > 0 && !slices.ContainsFunc(p.masters, func(n *cluster.Node) bool { return n != master && p.keysIn(n, slots) >= keys })
}
