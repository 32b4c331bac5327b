package nodestate

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Link is the state of a replica's connection to its master.
type Link string

// The states of a link.
const (
	LinkUp      Link = "up"
	LinkSyncing Link = "syncing" // a full copy is being made, sent or loaded
	LinkDown    Link = "down"
	LinkUnknown Link = "unknown"
)

// LinkOf returns the state of a replica's link and, if it is up, by how many
// bytes the replica is behind its master.
func LinkOf(s *cluster.Snapshot, replica *cluster.Node) (link Link, lag int64) {
	master := s.Node(replica.MasterID)
	switch {
	case Of(replica) == Loading:
		return LinkSyncing, 0
	case replica.Info["role"] == "":
		return LinkUnknown, 0
	case replica.Info["master_link_status"] == "up":
		if master != nil {
			lag = master.Info.Int("master_repl_offset") - replica.Info.Int("slave_repl_offset")
		}
		return LinkUp, max(lag, 0)
	case replica.Info["master_sync_in_progress"] == "1" || master != nil && awaitsFullSync(s, master, replica):
		return LinkSyncing, 0
	}
	return LinkDown, 0
}

// awaitsFullSync reads the master's INFO, because a replica reports a sync only once the first byte arrives.
// It matches by port where it can: the master lists the IP that a replica connects from, not the announced one.
func awaitsFullSync(s *cluster.Snapshot, master, replica *cluster.Node) bool {
	port := replica.Info["tcp_port"]
	portIsShared := slices.ContainsFunc(s.Replicas(master.ID), func(n *cluster.Node) bool {
		return n != replica && n.Info["tcp_port"] == port
	})
	for i := range master.Info.Int("connected_slaves") {
		part := func(name string) string { return master.Info.Part(fmt.Sprint("slave", i), name) }
		samePort := part("port") == port || part("port") == strconv.Itoa(replica.Address.Port)
		if part("state") != "online" && samePort && (!portIsShared || part("ip") == replica.Address.Host) {
			return true
		}
	}
	return false
}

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
