package health

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Disagreement is the finding that nodes name different owners for a slot.
const Disagreement Code = "disagreement"

// opinion gives each slot's owner as its place in the snapshot, from 1 up, or 0
// for nobody.
type opinion [cluster.SlotCount]uint16

// camp is the nodes that hold one opinion.
type camp struct {
	opinion *opinion
	nodes   []*cluster.Node
}

// campsOf groups the reachable nodes, the largest group first.
func campsOf(s *cluster.Snapshot) []*camp {
	places := make(map[cluster.NodeID]uint16, len(s.Nodes))
	for i, node := range s.Nodes {
		places[node.ID] = uint16(i + 1)
	}
	var camps []*camp
	byOpinion := map[opinion]*camp{}
	for _, node := range s.Reachable() {
		var held opinion
		for i := range node.View.Members {
			if member := &node.View.Members[i]; !member.Slots.IsZero() {
				place := places[member.ID]
				for slot := range member.Slots.All() {
					held[slot] = place
				}
			}
		}
		c := byOpinion[held]
		if c == nil {
			c = &camp{opinion: new(held)}
			byOpinion[held], camps = c, append(camps, c)
		}
		c.nodes = append(c.nodes, node)
	}
	slices.SortStableFunc(camps, func(a, b *camp) int { return cmp.Compare(len(b.nodes), len(a.nodes)) })
	return camps
}

// Disputed returns the slots for which the reachable nodes name different owners.
func Disputed(s *cluster.Snapshot) cluster.SlotSet { return disputedBy(campsOf(s)) }

func disputedBy(camps []*camp) cluster.SlotSet {
	var disputed []cluster.Slot
	for slot := range cluster.AllSlots().All() {
		if slices.ContainsFunc(camps, func(c *camp) bool { return c.opinion[slot] != camps[0].opinion[slot] }) {
			disputed = append(disputed, slot)
		}
	}
	return cluster.SlotsOf(disputed...)
}

func disagreements(s *cluster.Snapshot) []Finding {
	camps := campsOf(s)
	if len(camps) < 2 {
		return nil
	}
	disputed := disputedBy(camps)
	finding := Finding{
		Code: Disagreement, Severity: Error, Slots: disputed, Mend: fixCommand(s),
		Message: "nodes disagree about who owns " + phrase.Slots(disputed),
	}
	for i, camp := range camps {
		finding.Details = append(finding.Details, fmt.Sprintf("as seen by %s: %s", phrase.List(camp.nodes), camp.opinion.describe(s, disputed)))
		if i > 0 { // the dissenters
			finding.Nodes = append(finding.Nodes, camp.nodes...)
		}
	}
	return []Finding{finding}
}

// describe names the first few owners of the given slots.
func (o *opinion) describe(s *cluster.Snapshot, slots cluster.SlotSet) string {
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
