package health

import (
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/discover"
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

// strays drafts the finding that a node holds keys in slots that it does not own.
func (c *checker) strays(node *cluster.Node, keys int64, slots cluster.SlotSet) {
	where := "{slots}"
	if slots.IsZero() {
		where = "slots"
	}
	if keys > 0 {
		f := c.draft(Error, StrayKeys, "%s holds %s in %s that it does not own", node, phrase.Count(keys, "key"), where)
		f.add(node, "the repair gives them to the slots' owners, even those that clients have deleted; with --rescue-strays it puts them in a file")
		f.Slots, f.mend = slots, c.fix("--search-multiple-owners")
	}
}

// Strays reports the keys that masters hold in slots that they neither own nor
// import, given each master's key counts.
func Strays(found discover.Cluster, counts map[cluster.NodeID]map[cluster.Slot]int64) []Finding {
	c := &checker{Cluster: found}
	for _, master := range c.LiveMasters() {
		held := counts[master.ID]
		slots := SlotsWhere(maps.Keys(held), func(slot cluster.Slot) bool { return held[slot] > 0 && master.View.Importing[slot] == "" }).Minus(master.Slots)
		c.strays(master, list.Sum(slices.Collect(slots.All()), func(slot cluster.Slot) int64 { return held[slot] }), slots)
	}
	return c.findings()
}

// HiddenStrays reports stray keys whose slots are not known, given their number on each node.
func HiddenStrays(found discover.Cluster, keys map[cluster.NodeID]int64) []Finding {
	c := &checker{Cluster: found}
	for _, node := range c.Nodes {
		c.strays(node, keys[node.ID], cluster.SlotSet{})
	}
	return c.findings()
}

// EvidentStrays reports the keys in shards that own no slot. All of those are
// strays, so no count by slot is needed.
func EvidentStrays(c discover.Cluster) []Finding {
	keys := map[cluster.NodeID]int64{}
	for _, master := range c.Filter(func(n *cluster.Node) bool { return n.IsMaster() && n.Slots.IsZero() }) {
		switch {
		case isDown(master) && !discover.HasLink(&master.Member):
			for _, replica := range c.Replicas(master.ID) {
				keys[replica.ID] = replica.Info.Keys()
			}
		case master.Reachable() && master.View.Open().IsZero():
			keys[master.ID] = master.Info.Keys()
		}
	}
	return HiddenStrays(c, keys)
}
