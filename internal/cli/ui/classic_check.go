package ui

import (
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// ClassicCheck is the check that redis-cli prints before or after most commands.
// Like redis-cli, it lists only the nodes that answer.
type ClassicCheck struct {
	Snapshot *cluster.Snapshot
	Summary  bool // begin with the key counts, as check and fix do
	Listing  bool // list every node
	// Foreign holds each master's keys in slots that it does not claim. It is
	// nil unless they were searched for.
	Foreign map[cluster.NodeID]map[cluster.Slot]int64
}

// Render implements [View]. The plain spelling has no such text.
func (ClassicCheck) Render(*Page) {}

// RenderClassic implements [ClassicView].
func (c ClassicCheck) RenderClassic(p *Page) {
	s := c.Snapshot
	if c.Summary {
		renderClassicSummary(p, s)
	}
	p.Styledf(Strong, ">>> Performing Cluster Check (using node %s)", classicName(s.Entry.Address))
	if c.Listing {
		for _, node := range entryFirst(s) {
			renderClassicListing(p, s, node, "")
		}
	}
	for _, node := range s.Filter(func(n *cluster.Node) bool { return !n.Reachable() }) {
		p.Styledf(Caution, "*** Node %s cannot be reached: %v", node.ID, node.Err)
	}
	if health.Disputed(s).IsZero() {
		p.Styledf(Good, "[OK] All nodes agree about slots configuration.")
	} else {
		p.Styledf(Bad, "[ERR] Nodes don't agree about configuration!")
	}
	c.renderOpenSlots(p)
	c.renderCoverage(p)
	c.renderOwners(p)
}

// classicName has no brackets around an IPv6 host.
func classicName(address cluster.Address) string {
	return address.Host + ":" + strconv.Itoa(address.Port)
}

func entryFirst(s *cluster.Snapshot) []*cluster.Node {
	return slices.Insert(s.Filter(func(n *cluster.Node) bool { return n.Reachable() && n != s.Entry }), 0, s.Entry)
}

func liveMasters(s *cluster.Snapshot) []*cluster.Node {
	return slices.DeleteFunc(entryFirst(s), func(n *cluster.Node) bool { return !n.IsMaster() })
}

func liveReplicaCount(s *cluster.Snapshot, master *cluster.Node) int {
	return len(slices.DeleteFunc(s.Replicas(master.ID), func(n *cluster.Node) bool { return !n.Reachable() }))
}

func renderClassicSummary(p *Page, s *cluster.Snapshot) {
	masters := liveMasters(s)
	var keys int64
	for _, master := range masters {
		keys += master.Info.Keys()
		p.Linef("%s (%s...) -> %d keys | %d slots | %d slaves.",
			classicName(master.Address), master.ID.Short(), master.Info.Keys(), master.Slots.Len(), liveReplicaCount(s, master))
	}
	p.Styledf(Good, "[OK] %d keys in %d masters.", keys, len(masters))
	p.Linef("%.2f keys per slot on average.", float64(keys)/cluster.SlotCount)
}

func renderClassicListing(p *Page, s *cluster.Snapshot, node *cluster.Node, indent string) {
	if node.IsReplica() {
		p.Linef("S: %s %s\n   slots: (0 slots) slave\n   replicates %s", node.ID, classicName(node.Address), node.MasterID)
		return
	}
	ranges := mapped(node.Slots.Ranges(), func(r cluster.SlotRange) string { return "[" + r.String() + "]" })
	p.Linef("%sM: %s %s", indent, node.ID, classicName(node.Address))
	p.Linef("%s   slots:%s (%d slots) master", indent, strings.Join(ranges, ","), node.Slots.Len())
	if replicas := liveReplicaCount(s, node); replicas > 0 {
		p.Linef("%s   %d additional replica(s)", indent, replicas)
	}
}

func (c ClassicCheck) renderOpenSlots(p *Page) {
	p.Styledf(Strong, ">>> Check for open slots...")
	var open cluster.SlotSet
	for _, master := range liveMasters(c.Snapshot) {
		open = open.Union(master.View.Open())
	}
	for _, node := range entryFirst(c.Snapshot) { // Valkey's replicas have their masters' markers
		warn := func(state string, markers map[cluster.Slot]cluster.NodeID) {
			if slots := slices.DeleteFunc(slices.Sorted(maps.Keys(markers)), func(slot cluster.Slot) bool { return !open.Has(slot) }); len(slots) > 0 {
				p.Styledf(Bad, "[WARNING] Node %s has slots in %s state %s.", classicName(node.Address), state, everySlot(slots))
			}
		}
		warn("migrating", node.View.Migrating)
		warn("importing", node.View.Importing)
	}
	if !open.IsZero() {
		p.Styledf(Bad, "[WARNING] The following slots are open: %s.", everySlot(slices.Collect(open.All())))
	}
}

func everySlot(slots []cluster.Slot) string {
	return strings.Join(mapped(slots, func(slot cluster.Slot) string { return strconv.Itoa(int(slot)) }), ",")
}

func (c ClassicCheck) renderCoverage(p *Page) {
	p.Styledf(Strong, ">>> Check slots coverage...")
	var served []cluster.SlotRange
	for _, master := range liveMasters(c.Snapshot) {
		served = append(served, master.Slots.Ranges()...)
	}
	if cluster.SlotsIn(served...).Len() == cluster.SlotCount {
		p.Styledf(Good, "[OK] All %d slots covered.", cluster.SlotCount)
	} else {
		p.Styledf(Bad, "[ERR] Not all %d slots are covered by nodes.\n", cluster.SlotCount)
	}
}

// renderOwners reports slots that several masters claim even if Foreign is nil, since they
// fail the check.
func (c ClassicCheck) renderOwners(p *Page) {
	_, shared := health.Coverage(c.Snapshot)
	if c.Foreign == nil && shared.IsZero() {
		return
	}
	for _, counts := range c.Foreign {
		shared = shared.Union(cluster.SlotsOf(slices.Collect(maps.Keys(counts))...))
	}
	p.Styledf(Strong, ">>> Check for multiple slot owners...")
	masters, found := liveMasters(c.Snapshot), false
	for slot := range shared.All() {
		var holders []string
		for _, master := range masters {
			if master.Slots.Has(slot) || c.Foreign[master.ID][slot] > 0 {
				holders = append(holders, classicName(master.Address))
			}
		}
		if len(holders) > 1 {
			found = true
			p.Styledf(Bad, "[WARNING] Slot %d has %d owners:", slot, len(holders))
			p.Linef("    %s", strings.Join(holders, "\n    "))
		}
	}
	if !found {
		p.Styledf(Good, "[OK] No multiple owners found.")
	}
}
