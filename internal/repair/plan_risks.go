package repair

import (
	"fmt"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/move"
	"github.com/rcm-cli/rcm/internal/move/rescue"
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
		if split := step.Slots.Intersect(p.Leftovers.Split); step.Action == Finish && !split.IsZero() {
			p.Risks = append(p.Risks, move.SplitRisk(split))
		}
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

// reveals returns where a step could bring back keys that clients have deleted, and the master that has them.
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

// hasEveryWrite reports whether replication IDs and offsets prove that keeper has received every
// write that node has. It is false after a restart from an AOF, which resets the ID.
func hasEveryWrite(keeper, node *cluster.Node) bool {
	id, offset := node.Info["master_replid"], node.Info.Int("master_repl_offset")
	ids := []string{id}
	if offset < node.Info.Int("second_repl_offset") { // it has taken no write under its new ID
		ids = append(ids, node.Info["master_replid2"])
	}
	return id != "" && (slices.Contains(ids, keeper.Info["master_replid"]) && offset <= keeper.Info.Int("master_repl_offset") ||
		slices.Contains(ids, keeper.Info["master_replid2"]) && offset < keeper.Info.Int("second_repl_offset"))
}

func (p *planner) protectSiblings(promoted *cluster.Node, reason string) bool {
	return list.Every(p.readyReplicas(promoted.MasterID), func(n *cluster.Node) bool { return n == promoted || p.protectKeys(n, promoted, reason) })
}

// isRedundant reports whether a node can be emptied without losing a key. Offsets alone do not
// prove that: a keeper with every write may since have lost slots, and deleted their keys.
func (p *planner) isRedundant(node *cluster.Node, keepers ...*cluster.Node) bool {
	if p.total(node) == 0 || isInSync(p.Snapshot, node) || node.IsReplica() && slices.Contains(p.History.Saved, node.ID) {
		return true
	}
	keepers = p.keepers(node, keepers...)
	return slices.ContainsFunc(keepers, func(k *cluster.Node) bool { return hasEveryWrite(k, node) && 2*p.total(k) >= p.Hidden[node.ID] }) &&
		p.slotsWithKeys(node).Minus(list.Union(keepers, p.slotsWithKeys)).IsZero()
}

// keepers returns the nodes other than node that keep their keys: the given ones, and those that are masters after this plan.
func (p *planner) keepers(node *cluster.Node, given ...*cluster.Node) []*cluster.Node {
	staying := list.Filter(p.masters, func(n *cluster.Node) bool { return p.successors[n.ID] == nil })
	return list.Filter(slices.Concat(given, staying, p.promoted(), p.holders), func(n *cluster.Node) bool { return n != node })
}

// protectKeys plans a Save of the node's keys that have no other copy. Call it before
// planning any step that makes the node drop its keys and sync from keeper. If it reports
// false, some keys can be neither saved nor given up, and that step must not be planned.
func (p *planner) protectKeys(node, keeper *cluster.Node, reason string) bool {
	if p.isRedundant(node, keeper) {
		return true
	}
	step := Step{Action: Save, Node: node, Slots: p.readable(node), Peers: []*cluster.Node{keeper}, Reason: reason}
	step.Keys = p.keysIn(node, step.Slots)
	elsewhere := step.Slots.Minus(rescue.ReadableSlots(keeper))
	others := list.Filter(p.keepers(node), func(n *cluster.Node) bool { return !rescue.ReadableSlots(n).Intersect(elsewhere).IsZero() })
	step.Peers = append(step.Peers, others...)
	hiddenOnKeeper := p.total(keeper) - p.keysIn(keeper, rescue.ReadableSlots(node))
	step.Lost = p.excess(node, p.slotsWithKeys(node).Minus(step.Slots), keeper) + max(0, p.Hidden[node.ID]-hiddenOnKeeper)
	if !p.acceptLoss(&step, reason) {
		return false
	}
	if step.Keys+step.Lost > 0 {
		p.add(step)
	}
	return true
}

func (p *planner) acceptLoss(step *Step, reason string) bool {
	if step.Lost > 0 && !p.options.Abandon {
		p.blockUnlessAbandoned("%s would drop %s that may have no other copy, since %s, and rcm cannot read them there; to keep them, run BGSAVE there and copy its RDB file for 'rcm import'",
			step.Node, phrase.Count(step.Lost, "key"), reason)
		return false
	}
	step.Abandons = step.Abandons || step.Lost > 0
	return true
}

func (p *planner) readable(node *cluster.Node) cluster.SlotSet {
	if p.Unreadable[node.ID] {
		return cluster.SlotSet{}
	}
	return rescue.ReadableSlots(node).Intersect(p.slotsWithKeys(node))
}

// excess counts, slot by slot, the keys that a node has beyond its keepers'. It is for keys that cannot be read.
func (p *planner) excess(node *cluster.Node, slots cluster.SlotSet, keepers ...*cluster.Node) (keys int64) {
	keepers = p.keepers(node, keepers...)
	for slot := range slots.All() {
		var most int64
		for _, keeper := range keepers {
			most = max(most, p.Keys[keeper.ID][slot])
		}
		keys += max(0, p.Keys[node.ID][slot]-most)
	}
	return keys
}
