package health

import (
	"fmt"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The findings about slots.
const (
	UncoveredSlots  Code = "uncovered-slots"
	MultipleOwners  Code = "multiple-owners"
	OpenSlots       Code = "open-slots"
	StrayKeys       Code = "stray-keys"
	AtomicMigration Code = "atomic-migration"
)

// Coverage returns the slots that no master claims, and those that several do.
func Coverage(s *cluster.Snapshot) (uncovered, contested cluster.SlotSet) {
	var claims [cluster.SlotCount]int
	for _, master := range s.Masters() {
		for slot := range master.Slots.All() {
			claims[slot]++
		}
	}
	var none, several []cluster.Slot
	for slot := range cluster.AllSlots().All() {
		if claims[slot] == 0 {
			none = append(none, slot)
		} else if claims[slot] > 1 {
			several = append(several, slot)
		}
	}
	return cluster.SlotsOf(none...), cluster.SlotsOf(several...)
}

func uncoveredSlots(s *cluster.Snapshot) []Finding {
	uncovered, _ := Coverage(s)
	if uncovered.IsZero() {
		return nil
	}
	return []Finding{{
		Code: UncoveredSlots, Severity: Error, Slots: uncovered, Mend: fixCommand(s),
		Message: "no master serves " + phrase.Slots(uncovered),
	}}
}

func doublyOwnedSlots(s *cluster.Snapshot) []Finding {
	_, contested := Coverage(s)
	if contested.IsZero() {
		return nil
	}
	finding := Finding{
		Code: MultipleOwners, Severity: Error, Slots: contested, Mend: fixCommand(s),
		Message: "several masters claim " + phrase.Slots(contested),
	}
	for _, master := range s.Masters() {
		if claimed := master.Slots.Intersect(contested); !claimed.IsZero() {
			finding.Nodes = append(finding.Nodes, master)
			finding.Details = append(finding.Details, fmt.Sprintf("%s claims %s with epoch %d", master, phrase.Ranges(claimed), master.Epoch))
		}
	}
	return []Finding{finding}
}

// openSlots looks at masters only: the markers on a Valkey replica are copies.
func openSlots(s *cluster.Snapshot) []Finding {
	finding := Finding{Code: OpenSlots, Severity: Error, Mend: fixCommand(s)}
	for _, master := range s.Masters() {
		if !master.Reachable() || master.View.Open().IsZero() {
			continue
		}
		finding.Nodes = append(finding.Nodes, master)
		finding.Slots = finding.Slots.Union(master.View.Open())
		finding.Details = slices.Concat(finding.Details,
			describeMarkers(s, master, master.View.Migrating, "%s is migrating %s to %s"),
			describeMarkers(s, master, master.View.Importing, "%s is importing %s from %s"))
	}
	if finding.Nodes == nil {
		return nil
	}
	finding.Message = "a move is under way or was cut short in " + phrase.Slots(finding.Slots)
	if !slices.ContainsFunc(finding.Nodes, func(n *cluster.Node) bool { return len(n.View.Migrating) > 0 }) {
		finding.Message += ", or a node has started with old keys there"
	}
	return []Finding{finding}
}

func describeMarkers(s *cluster.Snapshot, master *cluster.Node, markers map[cluster.Slot]cluster.NodeID, format string) []string {
	byPeer := map[cluster.NodeID][]cluster.Slot{}
	for slot, peer := range markers {
		byPeer[peer] = append(byPeer[peer], slot)
	}
	var lines []string
	for _, peer := range slices.Sorted(maps.Keys(byPeer)) {
		lines = append(lines, fmt.Sprintf(format, master, phrase.Ranges(cluster.SlotsOf(byPeer[peer]...)), nameOf(s, peer)))
	}
	return lines
}

func nameOf(s *cluster.Snapshot, id cluster.NodeID) string {
	if node := s.Node(id); node != nil {
		return node.String()
	}
	return id.Short()
}

// Strays reports the keys that masters hold in slots that they neither own nor
// import, given each master's key counts.
func Strays(s *cluster.Snapshot, counts map[cluster.NodeID]map[cluster.Slot]int64) []Finding {
	var findings []Finding
	for _, master := range s.Masters() {
		var slots []cluster.Slot
		var keys int64
		for slot, count := range counts[master.ID] {
			if count > 0 && !master.Slots.Has(slot) && master.View.Importing[slot] == "" {
				slots, keys = append(slots, slot), keys+count
			}
		}
		if keys > 0 {
			set := cluster.SlotsOf(slots...)
			findings = append(findings, Finding{
				Code: StrayKeys, Severity: Error, Nodes: []*cluster.Node{master}, Slots: set,
				Message: fmt.Sprintf("%s holds %s in %s that it does not own", master, phrase.Count(keys, "key"), phrase.Slots(set)),
				Mend:    fixCommand(s, "--search-multiple-owners"),
			})
		}
	}
	return findings
}

// HiddenStrays reports stray keys whose slots the masters will not name, given
// their number on each.
func HiddenStrays(s *cluster.Snapshot, keys map[cluster.NodeID]int64) []Finding {
	var findings []Finding
	for _, master := range s.Filter(func(n *cluster.Node) bool { return keys[n.ID] > 0 }) {
		findings = append(findings, Finding{
			Code: StrayKeys, Severity: Error, Nodes: []*cluster.Node{master}, Mend: fixCommand(s, "--search-multiple-owners"),
			Message: fmt.Sprintf("%s holds %s in slots that it does not own", master, phrase.Count(keys[master.ID], "key")),
		})
	}
	return findings
}
