package health

import (
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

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
	finding := Finding{Code: AtomicMigration, Severity: Warning}
	ends := map[cluster.NodeID]bool{}
	for _, m := range migrations {
		ends[m.Source], ends[m.Target], finding.Slots = true, true, finding.Slots.Union(m.Slots)
		finding.Details = append(finding.Details, fmt.Sprintf("%s -> %s: %s, %s", NameOf(s, m.Source), NameOf(s, m.Target), phrase.Ranges(m.Slots), m.Stage))
	}
	finding.Nodes = s.Filter(func(n *cluster.Node) bool { return ends[n.ID] })
	finding.Message = "the servers are moving " + phrase.Slots(finding.Slots) + "; other moves must wait"
	remedy, m := "wait, or cancel it", migrations[0]
	if i := slices.IndexFunc(migrations, func(m Migration) bool { return m.Failing }); i >= 0 {
		remedy, m = "it keeps failing, so cancel it", migrations[i]
	}
	finding.mend = advice.Textf("%s on %s with %s", remedy, NameOf(s, m.Driver), m.Cancel)
	return []Finding{finding}
}
