package gate

import (
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Erasure erases, resets, stops or restarts a node.
type Erasure struct {
	Node *cluster.Node
	// With are the other nodes that are down at the same time.
	With []*cluster.Node
	// Restart says that the node is to come back from its own files.
	Restart bool
	// Final says that the node leaves the cluster for good.
	Final bool
	// Successor is the replica that is promoted in the node's shard before the erasure.
	Successor *cluster.Node
	// Replaced says that another node joins or returns to its shard before the erasure.
	Replaced bool

	Verdict
}

// Erase is the gate of an erasure. It returns the erasure with its verdict.
func Erase(s *cluster.Snapshot, e Erasure, facts Facts) (Erasure, error) {
	node := e.Node
	e.Verdict = Verdict{passed: true}
	switch {
	case !node.Reachable():
		return e, nil
	case e.Replaced:
	case e.Successor != nil:
		left := len(shardOf(s, e.Successor.MasterID, append(slices.Clip(e.With), node, e.Successor)...))
		e.add(enoughReplicas(e.Successor, s.Node(e.Successor.MasterID).Slots, left, facts)...)
	case e.Restart && !node.Slots.IsZero():
		if node.Info["aof_enabled"] != "1" && facts[node.ID].Settings["save"] == "" {
			return e, advice.Errorf("%s has no replica that answers and is not seen to save its data, so a restart would lose its keys; "+
				"first add a replica: %s", node, advice.AddReplica(s.Entry, node))
		}
		e.add(riskOf(shardDown, risk.Downtime, node,
			fmt.Sprintf("%s has no replica that answers, so nobody serves %s while it restarts", node, phrase.Slots(node.Slots)), "add a replica first")...)
		return e, nil
	default:
		e.add(leavesEnoughReplicas(s, node, e.With, facts)...)
	}
	if master := s.Node(node.MasterID); e.Final && !e.Replaced && master != nil && !master.Slots.IsZero() {
		e.add(KeepsPersistence(node, shardOf(s, master.ID, append(slices.Clip(e.With), node)...), facts)...)
	}
	if e.Successor == nil || node.IsReplica() {
		e.add(onlyCopy(s, node, e.With, facts)...)
	}
	return e, nil
}

func leavesEnoughReplicas(s *cluster.Snapshot, replica *cluster.Node, with []*cluster.Node, facts Facts) []risk.Risk {
	master := s.Node(replica.MasterID)
	if master == nil || master.Slots.IsZero() || !isLinked(replica) {
		return nil
	}
	left := list.Filter(shardOf(s, master.ID, append(slices.Clip(with), master, replica)...), isLinked)
	return enoughReplicas(master, master.Slots, len(left), facts)
}

func onlyCopy(s *cluster.Snapshot, node *cluster.Node, with []*cluster.Node, facts Facts) []risk.Risk {
	keys, master := node.Info.Keys(), s.Node(node.MasterID)
	var why string
	switch d := facts[node.ID].Diverged; {
	case keys == 0:
		return nil
	case !node.IsReplica():
		why = "it replicates no master"
	case d != nil && d.Extra > 0:
		keys, why = d.Extra, fmt.Sprintf("its master %s lacks them", master)
	case master != nil && master.Reachable() && isLinked(node),
		slices.ContainsFunc(shardOf(s, node.MasterID, append(slices.Clip(with), node)...), func(other *cluster.Node) bool {
			// Another replica of a live master does not count: its next sync would erase the keys there too.
			return hasHistoryOf(other, node) && (other == master || other.IsMaster() || master == nil || !master.Reachable())
		}):
		return nil
	case master == nil || !master.Reachable():
		why = fmt.Sprintf("its master %s does not answer", health.NameOf(s, node.MasterID))
	case master.Info.Keys() < keys:
		why = fmt.Sprintf("it has no link to its master %s, which has %s and another history", master, phrase.Count(master.Info.Keys(), "key"))
	case master.Info.Int("uptime_in_seconds") <= node.Info.Int("master_link_down_since_seconds")+1:
		why = fmt.Sprintf("its master %s has restarted since their link went down", master)
	default:
		return nil
	}
	return []risk.Risk{{
		Code: OnlyCopy, Flag: risk.DataLoss, Subject: string(node.ID),
		Message: fmt.Sprintf("%s may hold the only copy of %s, since %s", node, phrase.Count(keys, "key"), why),
		Remedy:  "first check the cluster", Command: advice.Run("check", s.Entry),
	}}
}

// hasHistoryOf reports whether a node has run every write that a replica has.
func hasHistoryOf(node, replica *cluster.Node) bool {
	id, offset := replica.Info["master_replid"], replica.Info.Int("master_repl_offset")
	return id != "" && (node.Info["master_replid"] == id && node.Info.Int("master_repl_offset") >= offset ||
		node.Info["master_replid2"] == id && node.Info.Int("second_repl_offset") > offset)
}

// DeleteCopied is the gate for deleting from a source the keys that were copied to a master.
func DeleteCopied(s *cluster.Snapshot, master *cluster.Node) Verdict {
	return awaitReplicas(s, master, "lose keys that have left the source")
}

// DeleteKeys is the gate for deleting keys that a user has chosen from a master.
func DeleteKeys(s *cluster.Snapshot, master *cluster.Node) Verdict {
	return awaitReplicas(s, master, "bring deleted keys back")
}

// awaitReplicas is for a step that waits for a master's replicas: rcm must be able to watch each that could be elected.
func awaitReplicas(s *cluster.Snapshot, master *cluster.Node, harm string) Verdict {
	v := Verdict{passed: true}
	for _, replica := range s.Replicas(master.ID) {
		why, remedy := "has no link to it", "mend its link"
		switch link, _ := nodestate.LinkOf(s, replica); {
		case IsDead(replica):
			continue
		case !replica.Reachable():
			why, remedy = nodestate.Of(replica).String(), "bring it back"
		case link == nodestate.LinkUnknown || master.Info["run_id"] == "":
			why, remedy = "cannot be seen to catch up without INFO", "allow INFO"
		case link != nodestate.LinkDown:
			continue
		}
		v.add(riskOf(unreplicated, risk.DataLoss, replica,
			fmt.Sprintf("%s, a replica of %s, %s, so a failover could %s", replica, master, why, harm), remedy)...)
	}
	return v
}

// IsDead reports whether a replica's process has ended, and the cluster has flagged it as failed.
func IsDead(n *cluster.Node) bool {
	return n.IsReplica() && n.Flags.Has(cluster.FlagFailed) && nodestate.Of(n) == nodestate.Down && !nodestate.Hangs(n)
}
