package repair

import (
	"fmt"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The risks of a repair, besides those of the gates.
const (
	KeysReappear  risk.Code = "keys-reappear"
	DataAbandoned risk.Code = "data-abandoned"
)

func (p *planner) assess() {
	var holders []*cluster.Node
	doubtful := map[*cluster.Node]cluster.SlotSet{}
	for i, step := range p.Steps {
		p.Risks = append(p.Risks, step.gated.risks...)
		if step.Abandons {
			p.Risks = append(p.Risks, risk.Risk{
				Code: DataAbandoned, Flag: risk.Unreachable, Subject: fmt.Sprint(step.Action, " ", step.Node.ID, " ", step.Slots),
				Message: fmt.Sprintf("this step gives up data for good: %s (%s)", step, step.Reason),
			})
		}
		if holder, slots := p.reveals(step); !slots.IsZero() {
			if doubtful[holder].IsZero() {
				holders = append(holders, holder)
			}
			if doubtful[holder] = doubtful[holder].Union(slots); holder == step.Node {
				p.Steps[i].Doubtful = slots
			}
		}
	}
	for _, holder := range holders {
		var keys int64
		for slot := range doubtful[holder].All() {
			keys += max(0, p.Keys[holder.ID][slot]-p.Strays[holder.ID].Twins[slot])
		}
		found := revival(holder, doubtful[holder], keys)
		if slices.ContainsFunc(p.Steps, func(s Step) bool { return s.Served && s.Peer == holder }) {
			found.Remedy = "" // it keeps the slots, so its keys are no strays
		}
		if keys > 0 {
			p.Risks = append(p.Risks, found)
		}
	}
	p.Risks = risk.Distinct(p.Risks)
}

func revival(holder *cluster.Node, slots cluster.SlotSet, keys int64) risk.Risk {
	return risk.Risk{
		Code: KeysReappear, Flag: risk.DataLoss, Subject: string(holder.ID),
		Message: fmt.Sprintf("%s that only %s has, in %s, would reappear, though clients may have deleted them", phrase.Count(keys, "key"), holder, phrase.Slots(slots)),
		Remedy:  "put them in the rescue file with --rescue-strays",
	}
}

// reveals returns the slots in which a step could bring back keys that clients have deleted, and
// the master that has those keys.
func (p *planner) reveals(step Step) (holder *cluster.Node, slots cluster.SlotSet) {
	switch {
	case p.options.Search: // it asks for every stray key
		return nil, cluster.SlotSet{}
	case step.Action == Carry && !step.Served:
		holder, slots = step.Node, step.Slots
	case step.Action == Carry, step.Action == Finish && step.Returns:
		holder, slots = step.Peer, step.Slots
	case step.Action == Cover && !step.Abandons:
		holder, slots = step.Node, step.Slots.Intersect(step.Node.View.Open())
	// These keys reappear only in a later round. Refusing there would be too late: the master has lost its slots by then.
	case step.Action == Withdraw && step.Peer == nil && !p.options.RescueStrays && p.Node(step.Node.ID) != nil && p.rivalFor(step.Slots, step.Node) != nil:
		holder, slots = step.Node, step.Slots
	default:
		return nil, cluster.SlotSet{}
	}
	return holder, slots.Intersect(p.slotsWithKeys(holder)).Minus(p.undeleted(holder))
}

// undeleted returns the slots in which no client can have deleted a key that a master holds.
func (p *planner) undeleted(holder *cluster.Node) cluster.SlotSet {
	// In a slot that the holder has or had, a deletion that it missed must have run on the rival owner.
	rivals := list.Filter(p.masters, func(n *cluster.Node) bool { return n != holder && !p.NoDeletions[n.ID] })
	safe := holder.Slots.Union(p.formerSlots(holder)).Minus(slotsOf(rivals))
	if p.Strays[holder.ID].Moved {
		return safe.Union(cluster.AllSlots().Minus(holder.Slots))
	}
	replaced := p.Filter(func(n *cluster.Node) bool { return !n.Reachable() && slices.Contains(p.promotedTargets(n), holder) })
	safe = safe.Union(list.Union(replaced, p.sentTo))
	// Keys in a slot that is still marked as migrating are ones that a move had yet to send.
	// Old keys that a restart has loaded would be marked as importing instead.
	return safe.Union(health.SlotsWhere(maps.Keys(holder.View.Migrating), func(slot cluster.Slot) bool {
		return !holder.Slots.Has(slot) && holder.View.Importing[slot] == ""
	}))
}
