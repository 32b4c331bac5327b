package repair

import (
	"slices"

	"github.com/rcm-cli/rcm/internal/move/rescue"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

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

// isRedundant reports whether a node can be emptied without losing a key. Offsets alone do not
// prove that: a keeper with every write may since have lost slots, and deleted their keys.
func (p *planner) isRedundant(node *cluster.Node, keepers ...*cluster.Node) bool {
	if p.total(node) == 0 || isInSync(p.Snapshot, node) || node.IsReplica() && slices.Contains(p.History.Saved, node.ID) {
		return true
	}
	keepers = keep(slices.Concat(keepers, p.keepers()), func(k *cluster.Node) bool { return k != node })
	if !slices.ContainsFunc(keepers, func(k *cluster.Node) bool { return hasEveryWrite(k, node) && 2*p.total(k) >= p.Hidden[node.ID] }) {
		return false
	}
	dropped := p.slotsWithKeys(node)
	for _, keeper := range keepers {
		dropped = dropped.Minus(p.slotsWithKeys(keeper))
	}
	return dropped.IsZero()
}

// keepers returns the nodes that are masters after this plan, and so keep their keys.
func (p *planner) keepers() []*cluster.Node {
	return slices.Concat(keep(p.masters, func(n *cluster.Node) bool { return p.successors[n.ID] == nil }), p.promoted(), p.holders)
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
	for _, other := range p.keepers() {
		if other != keeper && other != node && !rescue.ReadableSlots(other).Intersect(step.Slots.Minus(rescue.ReadableSlots(keeper))).IsZero() {
			step.Peers = append(step.Peers, other)
		}
	}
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

// acceptLoss marks a step that loses keys, or refuses it without [Options.Abandon].
func (p *planner) acceptLoss(step *Step, reason string) bool {
	if step.Lost > 0 && !p.options.Abandon {
		p.blockUnlessAbandoned("%s would drop %s that may have no other copy, since %s, and rcm cannot read them there; to keep them, run BGSAVE there and copy its RDB file for 'rcm import'",
			step.Node, phrase.Count(step.Lost, "key"), reason)
		return false
	}
	step.Abandons = step.Abandons || step.Lost > 0
	return true
}

// readable returns the slots in which a node has keys that can be saved.
func (p *planner) readable(node *cluster.Node) cluster.SlotSet {
	if p.Unreadable[node.ID] {
		return cluster.SlotSet{}
	}
	return rescue.ReadableSlots(node).Intersect(p.slotsWithKeys(node))
}

// excess returns how many more keys a node has than its keepers, slot by slot. It
// is for keys that cannot be read, and so cannot be compared by value.
func (p *planner) excess(node *cluster.Node, slots cluster.SlotSet, keepers ...*cluster.Node) (keys int64) {
	keepers = keep(slices.Concat(keepers, p.keepers()), func(k *cluster.Node) bool { return k != node })
	for slot := range slots.All() {
		var most int64
		for _, keeper := range keepers {
			most = max(most, p.Keys[keeper.ID][slot])
		}
		keys += max(0, p.Keys[node.ID][slot]-most)
	}
	return keys
}
