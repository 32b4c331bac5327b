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

// Disputed returns the slots for which the reachable nodes name different owners.
func Disputed(s *cluster.Snapshot) cluster.SlotSet {
	// Slots on which all agree with the entry node are the ones on which all agree.
	baseline := map[cluster.NodeID]cluster.SlotSet{}
	for _, member := range s.Entry.View.Members {
		if !member.Slots.IsZero() {
			baseline[member.ID] = member.Slots
		}
	}
	var disputed []cluster.SlotRange
	for _, node := range s.Reachable() {
		owners := 0
		for i := range node.View.Members {
			member := &node.View.Members[i]
			expected, isOwner := baseline[member.ID]
			if isOwner {
				owners++
			}
			if !member.Slots.Equal(expected) {
				disputed = append(disputed, member.Slots.Minus(expected).Ranges()...)
				disputed = append(disputed, expected.Minus(member.Slots).Ranges()...)
			}
		}
		if owners < len(baseline) {
			disputed = append(disputed, slotsOfUnknown(node.View, baseline)...)
		}
		disputed = cluster.SlotsIn(disputed...).Ranges()
	}
	return cluster.SlotsIn(disputed...)
}

func slotsOfUnknown(view *cluster.View, owners map[cluster.NodeID]cluster.SlotSet) []cluster.SlotRange {
	known := knownTo(view)
	var ranges []cluster.SlotRange
	for id, slots := range owners {
		if !known[id] {
			ranges = append(ranges, slots.Ranges()...)
		}
	}
	return ranges
}

func knownTo(view *cluster.View) map[cluster.NodeID]bool {
	known := make(map[cluster.NodeID]bool, len(view.Members))
	for i := range view.Members {
		known[view.Members[i].ID] = true
	}
	return known
}

func disagreements(s *cluster.Snapshot) []Finding {
	disputed := Disputed(s)
	if disputed.IsZero() {
		return nil
	}
	type camp struct {
		opinion string
		nodes   []*cluster.Node
	}
	var camps []camp
	for _, node := range s.Reachable() {
		opinion := opinionOf(s, node.View, disputed)
		i := slices.IndexFunc(camps, func(c camp) bool { return c.opinion == opinion })
		if i < 0 {
			i, camps = len(camps), append(camps, camp{opinion: opinion})
		}
		camps[i].nodes = append(camps[i].nodes, node)
	}
	slices.SortStableFunc(camps, func(a, b camp) int { return cmp.Compare(len(b.nodes), len(a.nodes)) })

	finding := Finding{
		Code: Disagreement, Severity: Error, Slots: disputed, Mend: fixCommand(s),
		Message: "nodes disagree about who owns " + phrase.Slots(disputed),
	}
	for i, camp := range camps {
		finding.Details = append(finding.Details, fmt.Sprintf("as seen by %s: %s", phrase.List(camp.nodes), camp.opinion))
		if i > 0 { // the dissenters
			finding.Nodes = append(finding.Nodes, camp.nodes...)
		}
	}
	return []Finding{finding}
}

func opinionOf(s *cluster.Snapshot, view *cluster.View, disputed cluster.SlotSet) string {
	type share struct {
		slots cluster.SlotSet
		owner cluster.NodeID
	}
	var shares []share
	var owned []cluster.SlotRange
	for i := range view.Members {
		if slots := view.Members[i].Slots.Intersect(disputed); !slots.IsZero() {
			shares, owned = append(shares, share{slots, view.Members[i].ID}), append(owned, slots.Ranges()...)
		}
	}
	slices.SortFunc(shares, func(a, b share) int { return cmp.Compare(a.slots.Ranges()[0].First, b.slots.Ranges()[0].First) })
	var parts []string
	for _, share := range shares {
		parts = append(parts, share.slots.Brief()+" on "+nameOf(s, share.owner))
	}
	if unowned := disputed.Minus(cluster.SlotsIn(owned...)); !unowned.IsZero() {
		parts = append(parts, unowned.Brief()+" on nobody")
	}
	return strings.Join(parts, "; ")
}
