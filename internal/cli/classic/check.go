package classic

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// check is what redis-cli prints before or after most commands. Like redis-cli, it lists only
// the nodes that answer.
type check struct {
	ops.Observed
	Summary bool // begin with the key counts, as check and fix do
	Listing bool // list every node
}

func (c check) Render(p *console.Page) {
	s := c.Snapshot
	if c.Summary {
		renderSummary(p, s)
	}
	p.Styledf(console.Strong, ">>> Performing Cluster Check (using node %s)", nameOf(s.Entry.Address))
	if c.Listing {
		for _, node := range entryFirst(s) {
			renderListing(p, s, node, "")
		}
	}
	for _, node := range s.Filter(func(n *cluster.Node) bool { return !n.Reachable() }) {
		p.Styledf(console.Caution, "*** Node %s cannot be reached: %v", node.ID, node.Err)
	}
	if health.Disputed(s).IsZero() {
		p.Styledf(console.Good, "[OK] All nodes agree about slots configuration.")
	} else {
		p.Styledf(console.Bad, "[ERR] Nodes don't agree about configuration!")
	}
	c.renderOpenSlots(p)
	c.renderCoverage(p)
	c.renderOwners(p)
}

// nameOf has no brackets around an IPv6 host.
func nameOf(address cluster.Address) string { return address.Host + ":" + strconv.Itoa(address.Port) }

func entryFirst(s *cluster.Snapshot) []*cluster.Node {
	return slices.Insert(s.Filter(func(n *cluster.Node) bool { return n.Reachable() && n != s.Entry }), 0, s.Entry)
}

func liveMasters(s *cluster.Snapshot) []*cluster.Node {
	return list.Filter(entryFirst(s), (*cluster.Node).IsMaster)
}

func liveReplicaCount(s *cluster.Snapshot, master *cluster.Node) int {
	return len(list.Filter(s.Replicas(master.ID), (*cluster.Node).Reachable))
}

func renderSummary(p *console.Page, s *cluster.Snapshot) {
	masters := liveMasters(s)
	keys := view.KeysOn(masters)
	for _, master := range masters {
		p.Linef("%s (%s...) -> %d keys | %d slots | %d slaves.",
			nameOf(master.Address), master.ID.Short(), master.Info.Keys(), master.Slots.Len(), liveReplicaCount(s, master))
	}
	p.Styledf(console.Good, "[OK] %d keys in %d masters.", keys, len(masters))
	p.Linef("%.2f keys per slot on average.", float64(keys)/cluster.SlotCount)
}

func renderListing(p *console.Page, s *cluster.Snapshot, node *cluster.Node, indent string) {
	if node.IsReplica() {
		p.Linef("S: %s %s", node.ID, nameOf(node.Address))
		p.Linef("   slots: (0 slots) slave")
		p.Linef("   replicates %s", node.MasterID)
		return
	}
	ranges := ""
	if !node.Slots.IsZero() {
		ranges = "[" + strings.ReplaceAll(node.Slots.String(), ",", "],[") + "]"
	}
	p.Linef("%sM: %s %s", indent, node.ID, nameOf(node.Address))
	p.Linef("%s   slots:%s (%d slots) master", indent, ranges, node.Slots.Len())
	if replicas := liveReplicaCount(s, node); replicas > 0 {
		p.Linef("%s   %d additional replica(s)", indent, replicas)
	}
}

func (c check) renderOpenSlots(p *console.Page) {
	p.Styledf(console.Strong, ">>> Check for open slots...")
	open := list.Union(liveMasters(c.Snapshot), func(n *cluster.Node) cluster.SlotSet { return n.View.Open() })
	for _, node := range entryFirst(c.Snapshot) { // Valkey's replicas have their masters' markers
		warn := func(state string, markers map[cluster.Slot]cluster.NodeID) {
			if slots := list.Filter(slices.Sorted(maps.Keys(markers)), open.Has); len(slots) > 0 {
				p.Styledf(console.Bad, "[WARNING] Node %s has slots in %s state %s.", nameOf(node.Address), state, everySlot(slots))
			}
		}
		warn("migrating", node.View.Migrating)
		warn("importing", node.View.Importing)
	}
	if !open.IsZero() {
		p.Styledf(console.Bad, "[WARNING] The following slots are open: %s.", everySlot(slices.Collect(open.All())))
	}
}

func everySlot(slots []cluster.Slot) string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(slots), "[]"), " ", ",")
}

func (c check) renderCoverage(p *console.Page) {
	p.Styledf(console.Strong, ">>> Check slots coverage...")
	if list.Union(liveMasters(c.Snapshot), func(n *cluster.Node) cluster.SlotSet { return n.Slots }).Len() == cluster.SlotCount {
		p.Styledf(console.Good, "[OK] All %d slots covered.", cluster.SlotCount)
	} else {
		p.Styledf(console.Bad, "[ERR] Not all %d slots are covered by nodes.", cluster.SlotCount)
		p.Break()
	}
}

// renderOwners reports slots that several masters claim even if Foreign is nil, since they
// fail the check.
func (c check) renderOwners(p *console.Page) {
	_, shared := health.Coverage(c.Snapshot)
	if c.Foreign == nil && shared.IsZero() {
		return
	}
	for _, counts := range c.Foreign {
		shared = shared.Union(cluster.SlotsOf(slices.Collect(maps.Keys(counts))...))
	}
	p.Styledf(console.Strong, ">>> Check for multiple slot owners...")
	masters, found := liveMasters(c.Snapshot), false
	for slot := range shared.All() {
		holders := list.Filter(masters, func(n *cluster.Node) bool { return n.Slots.Has(slot) || c.Foreign[n.ID][slot] > 0 })
		if len(holders) > 1 {
			found = true
			p.Styledf(console.Bad, "[WARNING] Slot %d has %d owners:", slot, len(holders))
			for _, holder := range holders {
				p.Linef("    %s", nameOf(holder.Address))
			}
		}
	}
	if !found {
		p.Styledf(console.Good, "[OK] No multiple owners found.")
	}
}
