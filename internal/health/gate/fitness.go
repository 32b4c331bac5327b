package gate

import (
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// room is the risk that a node's maxmemory is too low for a master's data. A replica ignores that
// setting, so the harm begins only when it is promoted.
func room(s *cluster.Snapshot, node, master *cluster.Node) []risk.Risk {
	holder, peers := master, []*cluster.Node{master}
	if !master.Reachable() { // its maxmemory is unknown, so those of the other masters stand in for it
		holder, peers = node, s.LiveMasters()
	}
	limit, used := node.Info.Int("maxmemory"), holder.Info.Int("used_memory")-holder.Info.Int("mem_not_counted_for_evict")
	// A full cache always exceeds its limit a little, so a limit as high as the master's is enough.
	hasUsualLimit := slices.ContainsFunc(peers, func(n *cluster.Node) bool { return n.Info.Int("maxmemory") > 0 && limit >= n.Info.Int("maxmemory") })
	if limit == 0 || limit >= used || hasUsualLimit {
		return nil
	}
	flag, harm := risk.Eviction, "evict keys"
	if node.Info["maxmemory_policy"] == "noeviction" {
		flag, harm = risk.Downtime, "refuse writes"
	}
	return riskOf(tooSmall, flag, node,
		fmt.Sprintf("%s has a maxmemory of %s and the data of %s takes %s, so as a master it would %s", node, phrase.Bytes(limit), master, phrase.Bytes(used), harm),
		"raise its maxmemory")
}

// hostname is the risk that one node redirects by host name to another that announces none.
func hostname(from, to *cluster.Node, facts Facts) []risk.Risk {
	if facts[from.ID].Settings["cluster-preferred-endpoint-type"] != "hostname" || to.View == nil || to.View.Own().Hostname != "" {
		return nil
	}
	return riskOf(noHostname, risk.Downtime, to,
		fmt.Sprintf(`%s redirects clients by host name and %s announces none, so they would be sent to "?:%d"`, from, to, to.Address.Port),
		"set its cluster-announce-hostname")
}

// enoughReplicas is the risk that a master is left with fewer replicas than it needs to take writes.
// Its subject is the slots, so that the user's consent still holds after a failover.
func enoughReplicas(master *cluster.Node, slots cluster.SlotSet, left int, facts Facts) []risk.Risk {
	needed := facts.replicasNeeded(master)
	if left >= needed {
		return nil
	}
	return []risk.Risk{{
		Code: tooFewReplicas, Flag: risk.Downtime, Subject: slots.String(), Remedy: "add a replica to its shard first",
		Message: fmt.Sprintf("%s would refuse writes: it needs %s (min-replicas-to-write), and would have %d", master, phrase.Count(needed, "replica"), left),
	}}
}

// replicasNeeded returns min-replicas-to-write. Without CONFIG GET it assumes 1, since INFO shows only
// that the setting is on.
func (f Facts) replicasNeeded(master *cluster.Node) int {
	if !nodestate.NeedsReplicas(master) {
		return 0
	}
	return max(1, int(f[master.ID].Settings.Int("min-replicas-to-write")))
}

// KeepsPersistence returns a risk unless one of the nodes that take over a node's keys persists them as well.
func KeepsPersistence(from *cluster.Node, to []*cluster.Node, facts Facts) []risk.Risk {
	had, what := facts.persistence(from)
	_, knowsSave := facts[from.ID].Settings["save"]
	if has, _ := facts.persistence(to...); has >= had || from.Info["aof_enabled"] != "1" && !knowsSave || len(to) == 0 {
		return nil
	}
	return riskOf(LessPersistence, risk.DataLoss, from,
		fmt.Sprintf("%s has %s, and the shard of %s would have none, so a restart there could lose keys that are on disk now", from, what, to[0]),
		"give a node of that shard the same")
}

// persistence returns the best persistence that any of the nodes has, and its rank. A node that
// hides a setting is assumed to have it on.
func (f Facts) persistence(nodes ...*cluster.Node) (rank int, name string) {
	for _, node := range nodes {
		save, known := f[node.ID].Settings["save"]
		switch {
		case node.Info["aof_enabled"] != "0":
			return 2, "an AOF"
		case save != "" || !known:
			rank, name = 1, "save points"
		}
	}
	return rank, name
}
