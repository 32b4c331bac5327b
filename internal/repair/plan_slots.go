package repair

import (
	"cmp"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// problemSlots are those that are uncovered, claimed twice, disputed, open, or on an unreachable master.
func problemSlots(s *cluster.Snapshot) cluster.SlotSet {
	uncovered, contested := health.Coverage(s)
	unserved := slotsOf(list.Filter(s.Masters(), isUnreachable))
	return uncovered.Union(contested).Union(health.Disputed(s)).Union(health.Open(s)).Union(unserved)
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
	for _, owner := range p.masters {
		if stale := p.Leftovers.Stale.Intersect(owner.Slots); !stale.IsZero() {
			p.add(Step{Action: Discard, Node: owner, Slots: stale, Reason: "the move was cut short, and the owner has every key"})
		}
	}
	slots = slots.Minus(p.frozen).Minus(p.Leftovers.Stale)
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

// planKeys leaves the slot closed, with all its keys on one master: on former, if that is not nil.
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
	// The tokens can show a move whose marker on the owner a failover has dropped.
	importer, found := list.Find(c.holders, func(n *cluster.Node) bool { return n.View.Importing[c.slot] != "" })
	if found && (p.Leftovers.Switched.Has(c.slot) || p.Leftovers.Split.Has(c.slot) && !p.options.RescueStrays) {
		return importer
	}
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

// formerSlots returns those that a master withdrew from. After an interrupted run, they are inferred from its keys.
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
