package health

import (
	"fmt"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The findings about slots.
const (
	UncoveredSlots  Code = "uncovered-slots"
	MultipleOwners  Code = "multiple-owners"
	OpenSlots       Code = "open-slots"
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

func (c checker) uncoveredSlots() []Finding {
	uncovered, _ := Coverage(c.Snapshot)
	if uncovered.IsZero() {
		return nil
	}
	finding := Finding{
		Code: UncoveredSlots, Severity: Error, Slots: uncovered, Message: "no master serves " + phrase.Slots(uncovered),
		mend: advice.Textf("if their master still runs, and was forgotten, add its address to this command: %s", c.fix()),
	}
	if IsBlank(c.Snapshot) {
		finding.Message, finding.mend = fmt.Sprintf("%s is empty, and in no cluster", c.Entry), BlankAdvice(c.Snapshot)
	}
	return []Finding{finding}
}

func (c checker) doublyOwnedSlots() []Finding {
	_, contested := Coverage(c.Snapshot)
	if contested.IsZero() {
		return nil
	}
	finding := Finding{
		Code: MultipleOwners, Severity: Error, Slots: contested, mend: c.fix(),
		Message: "several masters claim " + phrase.Slots(contested),
	}
	for _, master := range c.Masters() {
		if claimed := master.Slots.Intersect(contested); !claimed.IsZero() {
			finding.add(master, "%s claims %s with epoch %d", master, phrase.Ranges(claimed), master.Epoch)
		}
	}
	return []Finding{finding}
}

// openSlots looks at masters only: the markers on a Valkey replica are copies.
func (c checker) openSlots() []Finding {
	finding := Finding{Code: OpenSlots, Severity: Error, mend: c.fix()}
	for _, master := range c.LiveMasters() {
		if master.View.Open().IsZero() {
			continue
		}
		finding.Nodes = append(finding.Nodes, master)
		finding.Slots = finding.Slots.Union(master.View.Open())
		finding.Details = slices.Concat(finding.Details,
			describeMarkers(c.Snapshot, master, master.View.Migrating, "%s is migrating %s to %s"),
			describeMarkers(c.Snapshot, master, master.View.Importing, "%s is importing %s from %s"))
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
		lines = append(lines, fmt.Sprintf(format, master, phrase.Ranges(cluster.SlotsOf(byPeer[peer]...)), NameOf(s, peer)))
	}
	return lines
}

// NameOf returns the name of a node, or its short ID if the snapshot lacks it.
func NameOf(s *cluster.Snapshot, id cluster.NodeID) string {
	if node := s.Node(id); node != nil {
		return node.String()
	}
	return id.Short()
}
