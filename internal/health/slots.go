package health

import (
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// SlotsWhere returns those of the slots that keep accepts.
func SlotsWhere(slots iter.Seq[cluster.Slot], keep func(cluster.Slot) bool) cluster.SlotSet {
	return cluster.SlotsOf(list.Filter(slices.Collect(slots), keep)...)
}

// Coverage returns the slots that no master claims, and those that several do.
func Coverage(s *cluster.Snapshot) (uncovered, contested cluster.SlotSet) {
	var claims [cluster.SlotCount]int
	for _, master := range s.Masters() {
		for slot := range master.Slots.All() {
			claims[slot]++
		}
	}
	all := cluster.AllSlots().All()
	return SlotsWhere(all, func(slot cluster.Slot) bool { return claims[slot] == 0 }), SlotsWhere(all, func(slot cluster.Slot) bool { return claims[slot] > 1 })
}

func (c *checker) coverage() {
	uncovered := c.draft(Error, UncoveredSlots, "no master serves {slots}")
	uncovered.advise("if their master still runs, and was forgotten, add its address to this command: %s", c.fix())
	if IsBlank(c.Snapshot) {
		uncovered.Message, uncovered.mend = fmt.Sprintf("%s is empty, and in no cluster", c.Entry), BlankAdvice(c.Snapshot)
	}
	contested := c.draft(Error, MultipleOwners, "several masters claim {slots}")
	contested.mend = c.fix()
	uncovered.Slots, contested.Slots = Coverage(c.Snapshot)
	for _, master := range c.Masters() {
		if claimed := master.Slots.Intersect(contested.Slots); !claimed.IsZero() {
			contested.add(master, "%s claims %s with epoch %d", master, phrase.Ranges(claimed), master.Epoch)
		}
	}
}

// openSlots looks at masters only: the markers on a Valkey replica are copies.
func (c *checker) openSlots() {
	f := c.draft(Error, OpenSlots, "a move is under way or was cut short in {slots}")
	f.mend = c.fix()
	addMarkers := func(master *cluster.Node, markers map[cluster.Slot]cluster.NodeID, format string) {
		for _, peer := range slices.Compact(slices.Sorted(maps.Values(markers))) {
			slots := SlotsWhere(maps.Keys(markers), func(slot cluster.Slot) bool { return markers[slot] == peer })
			f.add(master, format, master, phrase.Ranges(slots), NameOf(c.Snapshot, peer))
			f.Slots = f.Slots.Union(slots)
		}
	}
	for _, master := range c.LiveMasters() {
		addMarkers(master, master.View.Migrating, "%s is migrating %s to %s")
		addMarkers(master, master.View.Importing, "%s is importing %s from %s")
	}
	if !slices.ContainsFunc(f.Nodes, func(n *cluster.Node) bool { return len(n.View.Migrating) > 0 }) {
		f.Message += ", or a node has started with old keys there"
	}
}
