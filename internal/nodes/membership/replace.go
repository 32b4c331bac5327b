package membership

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// ReplaceFacts is what a snapshot does not show of the node that leaves.
type ReplaceFacts struct {
	gate.Facts
	// Peers are the other nodes of its shard, as far as the servers remember them.
	Peers []cluster.NodeID
}

// ReadReplaceFacts examines the shard of the node that leaves.
func (o Operator) ReadReplaceFacts(ctx context.Context, s *cluster.Snapshot, old *cluster.Node) (facts ReplaceFacts, err error) {
	if facts.Facts, err = o.Examine(ctx, s, cmp.Or(s.Node(old.MasterID), old)); err != nil || old.Reachable() {
		return facts, err
	}
	shards, _ := discover.ReadShards(ctx, o.Client.Conn(s.Entry)) // before Redis 7.2, servers forget the shard of a dead master
	facts.Peers = shards.Of(old.ID).Nodes
	return facts, nil
}

// ReplacePlan puts a new node in the place of an old one, or is what is left of that.
type ReplacePlan struct {
	Old, New *cluster.Node
	// Rescue first promotes a replica of the old node, if that is a dead master with slots.
	Rescue *FailoverPlan
	// Master is whom the new node is to replicate. It is nil if that joins as an empty master, or is promoted already.
	Master *cluster.Node
	// Promote says that the new node is then to take over its master's slots.
	Promote bool
	// Missed are the goals of placement for which the result is worse than the present cluster.
	Missed   []placement.Risk
	Risks    []risk.Risk
	Warnings []string
}

// PlanReplace refuses whatever would keep the new node from joining, before anything changes.
func PlanReplace(j JoinState, old *cluster.Node, zones placement.Zones, facts ReplaceFacts) (*ReplacePlan, error) {
	s := j.Cluster
	plan := &ReplacePlan{Old: old, New: j.Node}
	switch {
	case old.ID == j.Node.ID:
		return nil, fmt.Errorf("OLD and NEW are both %s; if the new server has the old one's address, name the old one by its ID", old)
	case nodestate.Of(old).Unusable() && !nodestate.MayBeGone(old):
		return nil, &nodestate.UnusableError{Node: old}
	case s.Node(j.Node.ID) != nil:
		plan.Warnings = append(plan.Warnings, fmt.Sprintf("%s is in the cluster already; unless an earlier run has added it, the shard ends up with one node fewer", j.Given))
	}
	if old.MasterID == j.Node.ID && ownsSlots(j.Node) && wasElected(j.Node) {
		return plan, nil // an earlier run has promoted it
	}
	if err := plan.chooseMaster(j, zones, facts); err != nil {
		return nil, err
	}
	if err := plan.gateNewcomer(j, facts.Facts); err != nil || plan.Master == nil {
		return plan, err
	}
	if err := plan.checkNoMigration(s, j.Known[representative(s).ID].Settings); err != nil {
		return nil, err
	}
	if old.Address.Host != "" { // its host is unknown if another server has taken its address
		plan.Missed = placement.Worsened(plan.risksWith(s, old, zones), plan.risksWith(s, j.Node, zones))
	}
	return plan, nil
}

// gateNewcomer runs the gates of the new node's steps in advance, so that the plan has their risks.
func (p *ReplacePlan) gateNewcomer(j JoinState, shard gate.Facts) error {
	facts := gate.Facts{}
	maps.Copy(facts, j.Known)
	maps.Copy(facts, shard)
	if p.Master != nil && p.Old.Reachable() {
		stayers := answering(append(j.Cluster.Replicas(p.Master.ID), p.Master, j.Node), func(n *cluster.Node) bool { return n != p.Old })
		p.Risks = gate.KeepsPersistence(p.Old, stayers, facts)
	}
	if p.Promote {
		p.Risks = append(p.Risks, gate.Succeed(j.Cluster, gate.Promotion{Replica: j.Node, Master: p.Master, MasterLeaves: true}, facts)...)
	}
	if p.Rescue == nil {
		add, err := PlanAdd(j, AddOptions{Replica: p.Master != nil, Master: p.Master})
		if err == nil {
			p.Risks = append(p.Risks, add.Risks...)
		}
		return err
	}
	if _, err := j.stage(AddOptions{Replica: true, Master: p.Old}); err != nil {
		return err
	}
	join, joinErr := gateJoin(j.Cluster, j.Node, false, facts)
	follow, err := gate.Follow(j.Cluster, gate.Following{Node: j.Node, Master: p.Master}, facts)
	p.Risks = slices.Concat(p.Rescue.Risks, p.Risks, join.Risks, follow.Risks)
	return cmp.Or(joinErr, err)
}

// checkNoMigration refuses while another master has lost all its replicas. During the replacement the
// shard has a spare replica, which the servers would migrate to that master.
func (p *ReplacePlan) checkNoMigration(s *cluster.Snapshot, settings cluster.Info) error {
	barrier := settings.Int(gate.MigrationBarrier)
	others := answering(s.Replicas(p.Master.ID), func(n *cluster.Node) bool { return n.ID != p.New.ID })
	if settings[gate.AllowMigration] == "no" || barrier == 0 || int64(len(others)) < barrier || !p.Old.Reachable() {
		return nil
	}
	for _, master := range answering(s.Nodes, ownsSlots) {
		if replicas := s.Replicas(master.ID); len(replicas) > 0 && len(answering(replicas, nil)) == 0 && master != p.Master {
			return fmt.Errorf("%s has no replica that answers, so the servers would move one there from this shard; first start or replace %s", master, replicas[0])
		}
	}
	return nil
}

func (p *ReplacePlan) chooseMaster(j JoinState, zones placement.Zones, facts ReplaceFacts) (err error) {
	s, old := j.Cluster, p.Old
	switch {
	case ownsSlots(old) && old.Reachable():
		p.Master, p.Promote = old, true
	case ownsSlots(old):
		if p.Rescue, err = planRescue(s, old, facts.Facts); err != nil {
			return err
		}
		p.Master, p.Promote, p.Warnings = p.Rescue.Replica, true, append(p.Warnings, p.Rescue.lostWrites())
	case old.Reachable() && old.IsMaster(): // it is an empty master, so the new node joins as one too
	case s.Node(old.MasterID) != nil:
		// A dead replica may still be listed under a master that has since become a replica.
		p.Master = s.Node(old.MasterID)
		p.Master = cmp.Or(s.Node(p.Master.MasterID), p.Master)
	default: // a dead master, whose replica may have taken over
		if heir, found := list.Find(list.Map(facts.Peers, s.Node), func(n *cluster.Node) bool { return n != nil && ownsSlots(n) }); found {
			p.Master = heir
			return nil
		}
		if p.Master = s.Node(j.Node.MasterID); p.Master == nil {
			p.Master = likeliestSuccessor(s, old, zones.Node(j.Node), zones)
		}
		if p.Master == nil {
			return fmt.Errorf("the cluster has no master for %s to replicate", j.Given)
		}
		p.Warnings = append(p.Warnings, fmt.Sprintf("the servers do not say which shard %s was in, so the new node goes to %s, which needs a replica most", old, p.Master))
	}
	return nil
}

// likeliestSuccessor guesses which master has taken over from a dead one. Among those with the fewest
// replicas, it prefers one that was elected with a higher epoch than the dead master's.
func likeliestSuccessor(s *cluster.Snapshot, old *cluster.Node, replica placement.Node, zones placement.Zones) *cluster.Node {
	shards := eligibleShards(s, old.ID, zones)
	slices.SortStableFunc(shards, func(a, b placement.Shard) int { return len(a.Replicas) - len(b.Replicas) })
	elected := list.Filter(shards, func(shard placement.Shard) bool {
		master := s.Node(shard.Master.ID())
		return len(shard.Replicas) == len(shards[0].Replicas) && wasElected(master) && master.Epoch > old.Epoch
	})
	return cmp.Or(neediest(s, elected, replica), neediest(s, shards, replica))
}

// risksWith returns the goals of placement that are missed with a node, the old or the new, in the old one's place.
func (p *ReplacePlan) risksWith(s *cluster.Snapshot, node *cluster.Node, zones placement.Zones) []placement.Risk {
	isEither := func(n placement.Node) bool { return n.ID() == p.Old.ID || n.ID() == p.New.ID }
	return placement.Risks(list.Map(zones.Shards(s), func(shard placement.Shard) placement.Shard {
		shard.Replicas = slices.DeleteFunc(shard.Replicas, isEither)
		if isEither(shard.Master) {
			shard.Master = zones.Node(node)
		} else if shard.Master.ID() == p.Master.ID {
			shard.Replicas = append(shard.Replicas, zones.Node(node))
		}
		return shard
	}))
}
