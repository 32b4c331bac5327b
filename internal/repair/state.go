package repair

import (
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// State is what a plan is made from.
type State struct {
	discover.Cluster
	// Keys holds the key counts of every live node, outsiders too. It leaves out the
	// replicas that are in step with their masters.
	Keys map[cluster.NodeID]slotstats.Counts
	// Hidden is the number of further keys on a replica, which it does not count by slot.
	Hidden map[cluster.NodeID]int64
	// Unreadable marks the nodes whose keys could not be saved before they are emptied.
	Unreadable map[cluster.NodeID]bool
	// AlwaysEligible marks the replicas that stand for election however old their data is.
	AlwaysEligible map[cluster.NodeID]bool
	// Refusing says why the target of a move takes no writes, and how to fix that.
	Refusing map[cluster.NodeID]advice.Text
	// FormerImporters maps the target of a move to a dead master of its shard, which
	// blocks the move. See [slotstats.FormerImporter].
	FormerImporters map[cluster.NodeID]*cluster.Node
	// Strays holds what is known of each master's keys in the slots of other masters.
	Strays map[cluster.NodeID]Strays
	// NoDeletions marks the masters whose counters show that no client has deleted a key since they got slots.
	NoDeletions map[cluster.NodeID]bool
	// Facts is what the gates need. It is read only if a step has a gate.
	Facts   gate.Facts
	History History
}

// Strays is the evidence that a master's stray keys would not bring back keys that clients have deleted.
type Strays struct {
	// Moved says that, by the master's command counters, all of them came from a move.
	Moved bool
	// Twins counts those whose names the slot's owner has too. It is not read if Moved is set.
	Twins slotstats.Counts
}

// History is what the earlier rounds of this run saw. It only improves the resulting
// layout; the safety of keys does not depend on it.
type History struct {
	// Displaced holds the masters that withdrew before a rejoin, with the slots that they had as members.
	Displaced map[cluster.NodeID]cluster.SlotSet
	// Saved holds the replicas whose keys have been saved or given up.
	Saved []cluster.NodeID
	// LostNode says that the cluster lacked a node.
	LostNode bool
}

// Foreign returns each live master's key counts in the slots that it does not claim.
func (s State) Foreign() map[cluster.NodeID]slotstats.Counts {
	foreign := map[cluster.NodeID]slotstats.Counts{}
	for _, master := range s.LiveMasters() {
		foreign[master.ID] = slotstats.Within(s.Keys[master.ID], s.slotsWithKeys(master).Minus(master.Slots))
	}
	return foreign
}

// total returns the number of keys on a node.
func (s State) total(node *cluster.Node) int64 {
	if _, counted := s.Keys[node.ID]; !counted {
		return node.Info.Keys()
	}
	return s.keysIn(node, cluster.AllSlots()) + s.Hidden[node.ID]
}

func (s State) keysIn(node *cluster.Node, slots cluster.SlotSet) (keys int64) {
	for slot, count := range s.Keys[node.ID] {
		if slots.Has(slot) {
			keys += count
		}
	}
	return keys
}

func (s State) slotsWithKeys(node *cluster.Node) cluster.SlotSet {
	return slotstats.Slots(s.Keys[node.ID])
}

// unserved returns the slots that no live master claims.
func (s State) unserved() cluster.SlotSet { return cluster.AllSlots().Minus(slotsOf(s.LiveMasters())) }

func slotsOf(masters []*cluster.Node) cluster.SlotSet {
	return list.Union(masters, func(n *cluster.Node) cluster.SlotSet { return n.Slots })
}

func (s State) hasLostNode() bool {
	return s.History.LostNode || len(s.Reachable()) < len(s.Nodes) || !s.unserved().IsZero() && !health.IsBlank(s.Snapshot)
}

func isUnreachable(node *cluster.Node) bool { return !node.Reachable() }

func isReady(node *cluster.Node) bool { return nodestate.Of(node) == nodestate.Ready }

// readyReplicas returns the replicas of a master that answer, and are not loading.
func (s State) readyReplicas(master cluster.NodeID) []*cluster.Node {
	return list.Filter(s.Replicas(master), isReady)
}

// isDownOnlyForRcm reports whether a node is down for rcm, but not for its peers.
func isDownOnlyForRcm(node *cluster.Node) bool {
	return nodestate.Of(node) == nodestate.Down && discover.HasLink(&node.Member)
}

func isDead(node *cluster.Node) bool {
	return nodestate.Of(node) == nodestate.Down && !isDownOnlyForRcm(node) || nodestate.MayBeGone(node)
}

// isInSync reports whether a replica is linked to the master that it names, through
// any replicas between them.
func isInSync(s *cluster.Snapshot, replica *cluster.Node) bool {
	root := health.RootMaster(s, replica)
	return replica.IsReplica() && root != nil && root.Reachable() &&
		replica.Info["master_link_status"] == "up" && replica.Info["master_replid"] == root.Info["master_replid"]
}

func liveReplicas(s *cluster.Snapshot, master *cluster.Node) []*cluster.Node {
	return list.Filter(s.Replicas(master.ID), (*cluster.Node).Reachable)
}

func outsiderNodes(c discover.Cluster) []*cluster.Node {
	return list.Map(c.Outsiders, func(o discover.Outsider) *cluster.Node { return o.Node })
}
