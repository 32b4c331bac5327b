package health

import (
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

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
