package health

import (
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// slotOwners gives each slot's owner as a 1-based index into the snapshot's nodes, or 0 for none.
type slotOwners [cluster.SlotCount]uint16

// viewGroup is the nodes that agree on the owner of every slot.
type viewGroup = group[*cluster.Node, slotOwners]

// groupByView groups the reachable nodes by the slot owners in their views, the largest group first.
func groupByView(s *cluster.Snapshot) []*viewGroup {
	places := make(map[cluster.NodeID]uint16, len(s.Nodes))
	for i, node := range s.Nodes {
		places[node.ID] = uint16(i + 1)
	}
	return largestFirst(groupBy(s.Reachable(), func(node *cluster.Node) (owners slotOwners) {
		for i := range node.View.Members {
			if member := &node.View.Members[i]; !member.Slots.IsZero() {
				place := places[member.ID]
				for slot := range member.Slots.All() {
					owners[slot] = place
				}
			}
		}
		return owners
	}))
}

// Disputed returns the slots for which the reachable nodes name different owners.
func Disputed(s *cluster.Snapshot) cluster.SlotSet { return disputedBy(groupByView(s)) }

func disputedBy(groups []*viewGroup) cluster.SlotSet {
	return SlotsWhere(cluster.AllSlots().All(), func(slot cluster.Slot) bool {
		return slices.ContainsFunc(groups, func(g *viewGroup) bool { return g.key[slot] != groups[0].key[slot] })
	})
}

func (c *checker) disagreements() {
	groups := groupByView(c.Snapshot)
	if len(groups) < 2 {
		return
	}
	f := c.draft(Error, Disagreement, "nodes disagree about who owns {slots}")
	f.Nodes, f.Slots, f.mend = minority(groups), disputedBy(groups), c.fix()
	for _, group := range groups {
		f.detail("as seen by %s: %s", phrase.List(group.items), group.key.describe(c.Snapshot, f.Slots))
	}
}

// describe names the first few owners of the given slots.
func (o *slotOwners) describe(s *cluster.Snapshot, slots cluster.SlotSet) string {
	const shown = 6
	var parts []string
	for len(parts) < shown && !slots.IsZero() {
		owner, name := o[slots.Ranges()[0].First], "nobody"
		if owner > 0 {
			name = s.Nodes[owner-1].String()
		}
		owned := SlotsWhere(slots.All(), func(slot cluster.Slot) bool { return o[slot] == owner })
		parts, slots = append(parts, phrase.Ranges(owned)+" on "+name), slots.Minus(owned)
	}
	if !slots.IsZero() {
		parts = append(parts, phrase.Count(slots.Len(), "slot")+" elsewhere")
	}
	return strings.Join(parts, "; ")
}
