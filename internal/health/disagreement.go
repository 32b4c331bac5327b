package health

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Disagreement is the finding that nodes name different owners for a slot.
const Disagreement Code = "disagreement"

// slotOwners gives each slot's owner as a 1-based index into the snapshot's nodes, or 0 for none.
type slotOwners [cluster.SlotCount]uint16

// viewGroup is the nodes that agree on the owner of every slot.
type viewGroup struct {
	slotOwners *slotOwners
	nodes      []*cluster.Node
}

// groupByView groups the reachable nodes by the slot owners in their views, the largest group first.
func groupByView(s *cluster.Snapshot) []*viewGroup {
	places := make(map[cluster.NodeID]uint16, len(s.Nodes))
	for i, node := range s.Nodes {
		places[node.ID] = uint16(i + 1)
	}
	var groups []*viewGroup
	byOwners := map[slotOwners]*viewGroup{}
	for _, node := range s.Reachable() {
		var held slotOwners
		for i := range node.View.Members {
			if member := &node.View.Members[i]; !member.Slots.IsZero() {
				place := places[member.ID]
				for slot := range member.Slots.All() {
					held[slot] = place
				}
			}
		}
		group := byOwners[held]
		if group == nil {
			group = &viewGroup{slotOwners: new(held)}
			byOwners[held], groups = group, append(groups, group)
		}
		group.nodes = append(group.nodes, node)
	}
	slices.SortStableFunc(groups, func(a, b *viewGroup) int { return cmp.Compare(len(b.nodes), len(a.nodes)) })
	return groups
}

// Disputed returns the slots for which the reachable nodes name different owners.
func Disputed(s *cluster.Snapshot) cluster.SlotSet { return disputedBy(groupByView(s)) }

func disputedBy(groups []*viewGroup) cluster.SlotSet {
	var disputed []cluster.Slot
	for slot := range cluster.AllSlots().All() {
		if slices.ContainsFunc(groups, func(g *viewGroup) bool { return g.slotOwners[slot] != groups[0].slotOwners[slot] }) {
			disputed = append(disputed, slot)
		}
	}
	return cluster.SlotsOf(disputed...)
}

func (c checker) disagreements() []Finding {
	groups := groupByView(c.Snapshot)
	if len(groups) < 2 {
		return nil
	}
	disputed := disputedBy(groups)
	finding := Finding{
		Code: Disagreement, Severity: Error, Slots: disputed, mend: c.fix(),
		Message: "nodes disagree about who owns " + phrase.Slots(disputed),
	}
	for i, group := range groups {
		finding.Details = append(finding.Details, fmt.Sprintf("as seen by %s: %s", phrase.List(group.nodes), group.slotOwners.describe(c.Snapshot, disputed)))
		if i > 0 { // they differ from the largest group
			finding.Nodes = append(finding.Nodes, group.nodes...)
		}
	}
	return []Finding{finding}
}

// describe names the first few owners of the given slots.
func (o *slotOwners) describe(s *cluster.Snapshot, slots cluster.SlotSet) string {
	const shown = 6
	var owners []uint16
	var shares [shown][]cluster.Slot
	others := 0
	for slot := range slots.All() {
		i := slices.Index(owners, o[slot])
		switch {
		case i >= 0:
			shares[i] = append(shares[i], slot)
		case len(owners) < shown:
			shares[len(owners)], owners = []cluster.Slot{slot}, append(owners, o[slot])
		default:
			others++
		}
	}
	var parts []string
	for i, owner := range owners {
		name := "nobody"
		if owner > 0 {
			name = s.Nodes[owner-1].String()
		}
		parts = append(parts, phrase.Ranges(cluster.SlotsOf(shares[i]...))+" on "+name)
	}
	if others > 0 {
		parts = append(parts, phrase.Count(others, "slot")+" elsewhere")
	}
	return strings.Join(parts, "; ")
}
