package health

import (
	"slices"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Lock is what is known of the holder of the cluster's lock.
type Lock struct {
	Description string
	Node        *cluster.Node // on which it subscribes
	Foreign     bool
}

// Finding reports the lock.
func (l Lock) Finding() Finding {
	f := Finding{Code: Locked, Severity: Note, Message: l.Description}
	f.advise("wait; other changes exit 3 until it has ended")
	if l.Foreign {
		f.Code, f.Severity, f.Nodes = ForeignLock, Warning, []*cluster.Node{l.Node}
		f.advise("changes exit 3 until it unsubscribes; find it with CLIENT LIST TYPE pubsub on %s", l.Node)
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
	contested = contested.Minus(list.Union(s.LiveMasters(), func(n *cluster.Node) cluster.SlotSet { return n.View.Open() }))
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
	case OpenSlots, AtomicMigration, Disagreement, StrayKeys, SmallBacklog, Skew:
		return true
	case UncoveredSlots, MultipleOwners:
		return f.Slots.Intersect(lasting).IsZero()
	}
	return false
}
