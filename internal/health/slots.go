package health

import (
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/server/holder"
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

// Open returns the slots that any live master has open.
func Open(s *cluster.Snapshot) cluster.SlotSet {
	return list.Union(s.LiveMasters(), func(n *cluster.Node) cluster.SlotSet { return n.View.Open() })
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

// groupByView groups the reachable nodes that agree on every slot's owner, largest first, with each group's view.
func groupByView(s *cluster.Snapshot) (groups [][]*cluster.Node, views []*slotOwners) {
	places := make(map[cluster.NodeID]uint16, len(s.Nodes))
	for i, node := range s.Nodes {
		places[node.ID] = uint16(i + 1)
	}
	ownersSeenBy := func(node *cluster.Node) (owners slotOwners) {
		for i := range node.View.Members {
			if member := &node.View.Members[i]; !member.Slots.IsZero() {
				place := places[member.ID]
				for slot := range member.Slots.All() {
					owners[slot] = place
				}
			}
		}
		return owners
	}
	groups = largestFirst(s.Reachable(), ownersSeenBy)
	return groups, list.Map(groups, func(group []*cluster.Node) *slotOwners { return new(ownersSeenBy(group[0])) })
}

// Disputed returns the slots for which the reachable nodes name different owners.
func Disputed(s *cluster.Snapshot) cluster.SlotSet {
	_, views := groupByView(s)
	return disputedIn(views)
}

func disputedIn(views []*slotOwners) cluster.SlotSet {
	return SlotsWhere(cluster.AllSlots().All(), func(slot cluster.Slot) bool {
		return slices.ContainsFunc(views, func(view *slotOwners) bool { return view[slot] != views[0][slot] })
	})
}

func (c *checker) disagreements() {
	groups, views := groupByView(c.Snapshot)
	if len(groups) < 2 {
		return
	}
	f := c.draft(Error, Disagreement, "nodes disagree about who owns {slots}")
	f.Nodes, f.Slots, f.mend = minority(groups), disputedIn(views), c.fix()
	for i, group := range groups {
		f.detail("as seen by %s: %s", phrase.List(group), views[i].describe(c.Snapshot, f.Slots))
	}
}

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

// Strays reports, from each master's key counts, the keys in slots that it neither owns nor imports.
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

// EvidentStrays reports the keys in shards without slots, which need no count by slot.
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

// Leftovers reports the slots in which a move by copying has left tokens and stale copies. It takes
// the findings about stray keys, and drops those that may be about these copies.
func Leftovers(s *cluster.Snapshot, slots cluster.SlotSet, strays []Finding) []Finding {
	if slots.IsZero() {
		return strays
	}
	c := checkerOf(s)
	f := c.draft(Error, LeftoverCopies, "a move is under way or was cut short in {slots}")
	f.Slots, f.mend = slots, c.fix()
	f.Nodes = list.Filter(s.Masters(), func(n *cluster.Node) bool { return !n.Slots.Intersect(slots).IsZero() })
	f.detail("the owner has every key, and one of rcm's own in each slot; another master may hold stale copies")
	return append(c.findings(), list.Filter(strays, func(f Finding) bool { return !f.Slots.Minus(slots).IsZero() })...)
}

// Lock reports the holder of the cluster's lock.
func Lock(h *holder.Holder) Finding {
	f := Finding{Code: Locked, Severity: Note, Message: h.String()}
	f.advise("wait; other changes exit 3 until it has ended")
	if h.Kind == holder.Foreign {
		f.Code, f.Severity, f.Nodes = ForeignLock, Warning, []*cluster.Node{h.Node}
		f.advise("changes exit 3 until it unsubscribes; find it with CLIENT LIST TYPE pubsub on %s", h.Node)
	}
	f.Mend = f.mend.String()
	return f
}

// Migration is an atomic slot migration that is under way. No view shows it.
type Migration struct {
	Source, Target cluster.NodeID
	Slots          cluster.SlotSet
	Stage          string // in the server's words, with its last error
	Failing        bool   // it has failed, and the server keeps trying

	Driver cluster.NodeID // the node that takes Cancel
	Cancel string
}

// Migrations reports atomic migrations. They are safe, and so only a warning.
func Migrations(s *cluster.Snapshot, migrations []Migration) []Finding {
	if len(migrations) == 0 {
		return nil
	}
	c := checkerOf(s)
	f := c.draft(Warning, AtomicMigration, "the servers are moving {slots}; other moves must wait")
	for _, m := range migrations {
		f.detail("%s -> %s: %s, %s", NameOf(s, m.Source), NameOf(s, m.Target), phrase.Ranges(m.Slots), m.Stage)
		f.Nodes, f.Slots = c.inOrder(append(f.Nodes, s.Node(m.Source), s.Node(m.Target))), f.Slots.Union(m.Slots)
	}
	remedy, m := "wait, or cancel it", migrations[0]
	if i := slices.IndexFunc(migrations, func(m Migration) bool { return m.Failing }); i >= 0 {
		remedy, m = "it keeps failing, so cancel it", migrations[i]
	}
	f.advise("%s on %s with %s", remedy, NameOf(s, m.Driver), m.Cancel)
	return c.findings()
}

// ShowsMove reports whether any finding could be caused by a healthy move.
func ShowsMove(findings []Finding) bool {
	return slices.ContainsFunc(findings, func(f Finding) bool { return isOfMove(f, cluster.SlotSet{}) })
}

// DuringMove drops the findings that rcm's running move explains, and lists their slots in the
// lock's note. The nodes answer at slightly different times, so a slot that is handed over can
// seem to have no owner, or two. That is a fault only if a later snapshot shows it too.
func DuringMove(findings []Finding, s, later *cluster.Snapshot) []Finding {
	uncoveredLater, contestedLater := Coverage(later)
	uncovered, contested := Coverage(s)
	// The target claims a slot before the source closes it.
	contested = contested.Minus(Open(s))
	lasting := uncovered.Intersect(uncoveredLater).Union(contested.Intersect(contestedLater))

	explained, kept := list.Split(findings, func(f Finding) bool { return isOfMove(f, lasting) })
	explained = slices.DeleteFunc(explained, func(f Finding) bool { return f.Code == StrayKeys })
	moving := list.Union(explained, func(f Finding) cluster.SlotSet { return f.Slots })
	if i := slices.IndexFunc(kept, func(f Finding) bool { return f.Code == Locked }); i >= 0 {
		if kept[i].Slots = moving; !moving.IsZero() {
			kept[i].Details = []string{"open or changing hands: " + phrase.Slots(moving)}
		}
		kept[i].Details = append(kept[i].Details, "open slots, stray keys, balance, the backlog and the nodes' agreement are not judged until the move ends")
	}
	return kept
}

// DoubtMove adds a line to the findings that a move could explain.
func DoubtMove(findings []Finding, line string) {
	for i, f := range findings {
		if f.Severity == Error && isOfMove(f, cluster.SlotSet{}) {
			findings[i].Details = append(findings[i].Details, line)
		}
	}
}

// SameSlots reports whether two snapshots show no sign of a move between them.
func SameSlots(a, b *cluster.Snapshot) bool {
	return Disputed(a).Equal(Disputed(b)) && !slices.ContainsFunc(a.LiveMasters(), func(n *cluster.Node) bool {
		same := b.Node(n.ID)
		return same != nil && same.Reachable() && (same.Epoch != n.Epoch || !same.Slots.Equal(n.Slots) || !same.View.Open().Equal(n.View.Open()))
	})
}

// isOfMove reports whether a move explains a finding. It does not explain the slots in lasting.
func isOfMove(f Finding, lasting cluster.SlotSet) bool {
	switch f.Code {
	case OpenSlots, LeftoverCopies, AtomicMigration, Disagreement, StrayKeys, SmallBacklog, Skew:
		return true
	case UncoveredSlots, MultipleOwners:
		return f.Slots.Intersect(lasting).IsZero()
	}
	return false
}
