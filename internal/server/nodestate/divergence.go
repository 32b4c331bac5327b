package nodestate

import (
	"strings"

	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Divergence is how a replica differs from its master, beyond its lag.
type Divergence struct {
	Missing, Extra int64           // keys
	Slots          cluster.SlotSet // that hold them; empty if they may not be counted
	Rejected       int64           // commands of its master that it could not run
	// Uncompared says that the key totals differ, and that the replica did not catch
	// up in time to rule out lag.
	Uncompared bool
}

// IsCertain reports whether keys were counted that differ.
func (d Divergence) IsCertain() bool { return d.Missing+d.Extra > 0 }

// String is a clause about the replica, such as "it lacks 3 keys in slot 7".
func (d Divergence) String() string {
	var signs []string
	if d.Missing > 0 {
		signs = append(signs, "lacks "+phrase.Count(d.Missing, "key"))
	}
	if d.Extra > 0 {
		signs = append(signs, "has "+phrase.Count(d.Extra, "key")+" too many")
	}
	if len(signs) > 0 && !d.Slots.IsZero() {
		signs[len(signs)-1] += " in " + phrase.Slots(d.Slots)
	}
	if d.Uncompared {
		signs = append(signs, "has another number of keys, and did not catch up in time to compare them")
	}
	if d.Rejected > 0 {
		signs = append(signs, "has rejected "+phrase.Count(d.Rejected, "command")+" of its master")
	}
	return "it " + strings.Join(signs, " and ")
}

// ResyncAdvice says how to give a replica a fresh copy of its master's data.
func ResyncAdvice(replica, master *cluster.Node, d Divergence) advice.Text {
	steps := "read the replica's log, upgrade it if it is older than its master, and copy the data again"
	remove := advice.Run("del-node", master, replica.String())
	if d.Extra > 0 {
		remove.Args = append(remove.Args, "--allow-data-loss")
		steps = "the replica may hold the only copy of its extra keys, so first run BGSAVE there and keep a copy of its RDB file; then " + steps
	}
	if NeedsReplicas(master) {
		steps = "add another replica first, since the master needs replicas to take writes; " + steps
	}
	return advice.Textf("%s: %s; then: %s", steps, remove, advice.AddNode(replica.String(), master, "--replica", "--master-id", master.String()))
}

// NeedsReplicas reports whether min-replicas-to-write is on.
func NeedsReplicas(master *cluster.Node) bool { return master.Info["min_slaves_good_slaves"] != "" }
