package membership

import (
	"errors"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// ErrOwnsSlots is wrapped by the error about removing a node that has slots.
var ErrOwnsSlots = errors.New("is not empty")

// RemoveOptions say how a node is to leave.
type RemoveOptions struct {
	// Drained says that the node's slots will have moved before the plan is run.
	Drained bool
	// Replaced says that another node joins its shard first.
	Replaced bool
	ShutDown bool
	Zones    placement.Zones
}

// RemovePlan is the plan to remove one node.
type RemovePlan struct {
	Node *cluster.Node
	// Adoptions give its replicas new masters.
	Adoptions []gate.Following
	ShutDown  bool
	// NewID says that the reset changes the node's ID. From Redis 7.2 on, peers ban
	// the old ID for a minute, which would keep the node from joining again.
	NewID    bool
	Risks    []risk.Risk
	Warnings []string
}

// PlanRemove plans the removal of a node, dead or alive.
func PlanRemove(s *cluster.Snapshot, id cluster.NodeID, options RemoveOptions, facts gate.Facts) (*RemovePlan, error) {
	if err := removable(s, id, options.Drained); err != nil {
		return nil, err
	}
	node := s.Node(id)
	plan := &RemovePlan{Node: node, ShutDown: options.ShutDown, NewID: !options.ShutDown && slices.ContainsFunc(s.Nodes, compat.GossipsForget.On)}
	shards := eligibleShards(s, node.ID, options.Zones)
	for _, replica := range liveReplicas(s, node) {
		// A replica that could not sync before must not block the removal.
		adoption, err := neediestFit(s, shards, gate.Following{Node: replica, AllowLockedOut: true, Drained: options.Drained}, options.Zones, facts)
		if err != nil {
			return nil, fmt.Errorf("no other master can take over %s, a replica of %s, so remove that replica first: %w", replica, node, err)
		}
		plan.Adoptions, plan.Risks = append(plan.Adoptions, adoption), append(plan.Risks, adoption.Risks...)
	}
	if options.Drained {
		return plan, nil
	}
	erasure, err := gate.Erase(s, gate.Erasure{Node: node, Final: true, Replaced: options.Replaced}, facts)
	if err != nil {
		return nil, err
	}
	plan.Risks = append(plan.Risks, erasure.Risks...)
	if master := s.Node(node.MasterID); node.Reachable() && master != nil && ownsSlots(master) && !options.Replaced && len(liveReplicas(s, master)) == 1 {
		plan.Warnings = append(plan.Warnings, fmt.Sprintf("%s will have no replica", master))
	}
	return plan, nil
}

// Drainable reports whether a node has slots, or parts of them, that can be moved away.
func Drainable(node *cluster.Node) bool {
	return node.Reachable() && node.IsMaster() && !node.Slots.Union(node.View.Open()).IsZero()
}

// removable refuses a removal that would lose slots or data. drained says that the node's own
// slots will have moved by then.
func removable(s *cluster.Snapshot, id cluster.NodeID, drained bool) error {
	node := s.Node(id)
	if node == nil {
		return leftError(id)
	}
	others := s.Filter(func(n *cluster.Node) bool { return n.Reachable() && n != node })
	master := s.Node(node.MasterID)
	switch {
	case nodestate.Of(node).Unusable() && !nodestate.MayBeGone(node):
		return &nodestate.UnusableError{Node: node}
	case len(others) == 0:
		return fmt.Errorf("%s is the only node that answers, so there is no cluster to remove it from", node)
	case !node.Reachable():
		// A peer that forgets the owner of some slots is left with no owner for them.
		for _, other := range others {
			if entry := other.View.Member(node.ID); entry != nil && !entry.Slots.IsZero() {
				return advice.Errorf("%s %w: it owns %s and cannot be reached; first give them a new owner: %s",
					node, ErrOwnsSlots, phrase.Slots(entry.Slots), advice.Run("fix", other))
			}
		}
	case master != nil && !master.Reachable() && !master.Slots.IsZero():
		return advice.Errorf("%s may hold the last copy of the data of its master %s, which cannot be reached; first mend that: %s", node, master, advice.Run("fix", others[0]))
	case drained:
	case !node.Slots.IsZero():
		return fmt.Errorf("%s %w: it owns %s; add --drain to move them to the other masters first", node, ErrOwnsSlots, phrase.Slots(node.Slots))
	case node.IsReplica():
	case !node.View.Open().IsZero():
		return advice.Errorf("%s %w: a move of %s is unfinished; run: %s", node, ErrOwnsSlots, phrase.Slots(node.View.Open()), advice.Run("fix", others[0]))
	case node.Info.Keys() > 0:
		return advice.Errorf("%s %w: it owns no slot but holds %s; bring them home with: %s",
			node, ErrOwnsSlots, phrase.Count(node.Info.Keys(), "key"), advice.Run("fix", others[0], "--search-multiple-owners"))
	}
	return nil
}
