package membership

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/compat"
	"github.com/rcm-cli/rcm/internal/discover"
	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// ReplaceFacts is what a snapshot does not show of the node that leaves.
type ReplaceFacts struct {
	ShardFacts
	// Peers are the other nodes of its shard, as far as the servers remember them.
	Peers []cluster.NodeID
	// MigrationBarrier is how many replicas a shard keeps when another has none, or 0 for all.
	MigrationBarrier int64
}

// ReadReplaceFacts examines the shard of the node that leaves.
func (o Operator) ReadReplaceFacts(ctx context.Context, s *cluster.Snapshot, old *cluster.Node) ReplaceFacts {
	var facts ReplaceFacts
	if settings, _ := o.Client.Conn(s.Entry).Config(ctx, "cluster-allow-replica-migration", "cluster-migration-barrier"); settings["cluster-allow-replica-migration"] != "no" {
		facts.MigrationBarrier = settings.Int("cluster-migration-barrier")
	}
	if old.Reachable() {
		return facts
	}
	facts.ShardFacts = o.Examine(ctx, s, old)
	shards, _ := discover.ReadShards(ctx, o.Client.Conn(s.Entry)) // before Redis 7.2, nothing remembers
	facts.Peers = shards.Of(old.ID).Nodes
	return facts
}

// ReplacePlan puts a new node in the place of an old one, or is what is left of that.
type ReplacePlan struct {
	Old, New *cluster.Node
	// Rescue first promotes a replica of the old node, if that is a dead master with slots.
	Rescue *FailoverPlan
	// Master is whom the new node replicates. It is nil if the new node is or is to be a master
	// without doing so.
	Master *cluster.Node
	// Promote says that the new node is then to take over its master's slots.
	Promote bool
	// Risks are the goals of placement that the result misses by more than the cluster does now.
	Risks    []placement.Risk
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
	options := AddOptions{Replica: plan.Master != nil, Master: plan.Master}
	if plan.Rescue == nil {
		if _, err := PlanAdd(j, options); err != nil {
			return nil, err
		}
	} else if _, err := j.stage(AddOptions{Replica: true, Master: old}); err != nil {
		return nil, err
	} else if j.SourceLogin.HasPassword && j.Login.LacksMasterAuth {
		return nil, unfit(lockedOut(j.Node, plan.Master))
	}
	if plan.Master == nil {
		return plan, nil
	}
	if version, needed := j.Node.Info.Version(), plan.Master.Info.Version(); !compat.ReleaseLoads(version, needed) {
		return nil, fmt.Errorf("%s runs %s, which may not load the data of %s on %s; upgrade it first", j.Given, version, plan.Master, needed)
	}
	if err := cmp.Or(checkRoom(j.Node, plan.Master), plan.checkNoMigration(s, facts.MigrationBarrier)); err != nil {
		return nil, err
	}
	if plan.Promote {
		followers := slices.DeleteFunc(append(s.Replicas(old.ID), plan.Master), func(n *cluster.Node) bool { return n == old })
		if err := checkVersions(j.Node, plan.Master, followers); err != nil {
			return nil, err
		}
	}
	if old.Address.Host != "" { // peers drop the address of a node whose place another has taken
		plan.comparePlacement(s, zones)
	}
	return plan, nil
}

// checkNoMigration refuses while the servers would give a replica of the shard, which has one
// more for a while, to a master that has lost its own.
func (p *ReplacePlan) checkNoMigration(s *cluster.Snapshot, barrier int64) error {
	others := answering(s.Replicas(p.Master.ID), func(n *cluster.Node) bool { return n.ID != p.New.ID })
	if barrier == 0 || int64(len(others)) < barrier || !p.Old.Reachable() {
		return nil
	}
	for _, master := range answering(s.Nodes, ownsSlots) {
		if replicas := s.Replicas(master.ID); len(replicas) > 0 && len(answering(replicas, nil)) == 0 && master != p.Master {
			return fmt.Errorf("%s has no replica that answers, so the servers would move one there from this shard; first start or replace %s", master, replicas[0])
		}
	}
	return nil
}

func (p *ReplacePlan) chooseMaster(j JoinState, zones placement.Zones, facts ReplaceFacts) error {
	s, old := j.Cluster, p.Old
	switch {
	case ownsSlots(old) && old.Reachable():
		p.Master, p.Promote = old, true
	case ownsSlots(old):
		return p.planRescue(s, facts.ShardFacts)
	case old.Reachable() && old.IsMaster(): // it has no slots, and nor will the new one
	case s.Node(old.MasterID) != nil:
		// A dead replica is still listed under a master that has since failed over.
		p.Master = s.Node(old.MasterID)
		p.Master = cmp.Or(s.Node(p.Master.MasterID), p.Master)
	default: // a dead master, whose replica may have taken over
		if i := slices.IndexFunc(facts.Peers, func(id cluster.NodeID) bool { return s.Node(id) != nil && ownsSlots(s.Node(id)) }); i >= 0 {
			p.Master = s.Node(facts.Peers[i])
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

// likeliestSuccessor prefers, among the masters with the fewest replicas, those elected after a node was.
func likeliestSuccessor(s *cluster.Snapshot, old *cluster.Node, replica placement.Node, zones placement.Zones) *cluster.Node {
	shards := eligibleShards(s, old.ID, zones)
	slices.SortStableFunc(shards, func(a, b placement.Shard) int { return len(a.Replicas) - len(b.Replicas) })
	elected := slices.DeleteFunc(slices.Clone(shards), func(shard placement.Shard) bool {
		master := s.Node(shard.Master.ID())
		return len(shard.Replicas) > len(shards[0].Replicas) || !wasElected(master) || master.Epoch <= old.Epoch
	})
	return cmp.Or(neediest(s, elected, replica), neediest(s, shards, replica))
}

func (p *ReplacePlan) planRescue(s *cluster.Snapshot, facts ShardFacts) (err error) {
	old := p.Old
	replicas := answering(s.Replicas(old.ID), nil)
	if len(replicas) == 0 {
		return fmt.Errorf("%s %s and has no replica that does, so there is no copy of %s to replicate; start it again, or see 'rcm fix %s'",
			old, nodestate.Describe(old), phrase.Slots(old.Slots), s.Entry)
	}
	if !old.Flags.Has(cluster.FlagFailed) && slices.ContainsFunc(replicas, func(n *cluster.Node) bool { return n.Info["master_link_status"] == "up" }) {
		return fmt.Errorf("rcm cannot reach %s, but a replica still has a link to it, so it may be alive; run this again when it answers or has failed over", old)
	}
	if p.Rescue, err = PlanFailover(s, old, Force, facts); err != nil {
		return fmt.Errorf("%s needs a successor first, from 'rcm failover': %w", old, err)
	}
	p.Master, p.Promote = p.Rescue.Replica, true
	p.Warnings = append(p.Warnings, fmt.Sprintf("writes to %s that %s has not received are lost", old, p.Master))
	if p.Rescue.AbandonsData {
		p.Warnings = append(p.Warnings, p.Rescue.Risks[1:]...)
	}
	return nil
}

func (p *ReplacePlan) comparePlacement(s *cluster.Snapshot, zones placement.Zones) {
	with := func(node *cluster.Node) (shards []placement.Shard) {
		isEither := func(n placement.Node) bool { return n.ID() == p.Old.ID || n.ID() == p.New.ID }
		for _, shard := range zones.Shards(s) {
			shard.Replicas = slices.DeleteFunc(shard.Replicas, isEither)
			if isEither(shard.Master) {
				shard.Master = zones.Node(node)
			} else if shard.Master.ID() == p.Master.ID {
				shard.Replicas = append(shard.Replicas, zones.Node(node))
			}
			shards = append(shards, shard)
		}
		return shards
	}
	p.Risks = placement.Worsened(placement.Risks(with(p.Old)), placement.Risks(with(p.New)))
}
