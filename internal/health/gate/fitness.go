package gate

// The checks here ask whether a node could serve a master's clients. Several gates share them.

import (
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The risks of a node that is to serve another's clients.
const (
	TooSmall       risk.Code = "small-replica"
	NoHostname     risk.Code = "no-hostname"
	TooFewReplicas risk.Code = "too-few-replicas"
)

// room is the risk of a maxmemory that is too low for a master's data. A replica ignores that
// setting, so nothing shows until it is promoted.
func room(s *cluster.Snapshot, node, master *cluster.Node) []risk.Risk {
	holder, peers := master, []*cluster.Node{master}
	if !master.Reachable() { // the other masters show what limit it had
		holder, peers = node, s.LiveMasters()
	}
	limit, used := node.Info.Int("maxmemory"), holder.Info.Int("used_memory")-holder.Info.Int("mem_not_counted_for_evict")
	// A full cache is above its limit by a little, on any node.
	hasUsualLimit := slices.ContainsFunc(peers, func(n *cluster.Node) bool { return n.Info.Int("maxmemory") > 0 && limit >= n.Info.Int("maxmemory") })
	if limit == 0 || limit >= used || hasUsualLimit {
		return nil
	}
	flag, harm := risk.Eviction, "evict keys"
	if node.Info["maxmemory_policy"] == "noeviction" {
		flag, harm = risk.Downtime, "refuse writes"
	}
	return riskOf(TooSmall, flag, node,
		fmt.Sprintf("%s has a maxmemory of %s and the data of %s takes %s, so as a master it would %s", node, phrase.Bytes(limit), master, phrase.Bytes(used), harm),
		"raise its maxmemory")
}

// hostname is the risk that one node redirects by host name to another that announces none.
func hostname(from, to *cluster.Node, facts Facts) []risk.Risk {
	if facts[from.ID].Settings["cluster-preferred-endpoint-type"] != "hostname" || to.View == nil || to.View.Own().Hostname != "" {
		return nil
	}
	return riskOf(NoHostname, risk.Downtime, to,
		fmt.Sprintf(`%s redirects clients by host name and %s announces none, so they would be sent to "?:%d"`, from, to, to.Address.Port),
		"set its cluster-announce-hostname")
}

// enoughReplicas is the risk that a master is left with fewer replicas than it needs to take writes.
// It is about the shard with these slots, whichever node is its master by then.
func enoughReplicas(master *cluster.Node, slots cluster.SlotSet, left int, facts Facts) []risk.Risk {
	needed := facts.replicasNeeded(master)
	if left >= needed {
		return nil
	}
	return []risk.Risk{{
		Code: TooFewReplicas, Flag: risk.Downtime, Subject: slots.String(), Remedy: "add a replica to its shard first",
		Message: fmt.Sprintf("%s would refuse writes: it needs %s (min-replicas-to-write), and would have %d", master, phrase.Count(needed, "replica"), left),
	}}
}

// replicasNeeded falls back on INFO, which shows only that the setting is on.
func (f Facts) replicasNeeded(master *cluster.Node) int {
	if !nodestate.NeedsReplicas(master) {
		return 0
	}
	return max(1, int(f[master.ID].Settings.Int("min-replicas-to-write")))
}
