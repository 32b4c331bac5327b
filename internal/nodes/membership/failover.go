package membership

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// FailoverPlan is the promotion of one replica.
type FailoverPlan struct {
	gate.Promotion

	cluster *cluster.Snapshot
}

// AbandonsData reports whether the replica has diverged, or may have none of its master's data.
func (p *FailoverPlan) AbandonsData() bool { return slices.ContainsFunc(p.Risks, abandonsData) }

func abandonsData(r risk.Risk) bool { return r.Code == gate.Diverged || r.Code == gate.NeverSynced }

// PlanFailover plans the promotion of a replica or, given a master, of its best replica. It ignores
// the Replica and the Master in the request.
func PlanFailover(s *cluster.Snapshot, node *cluster.Node, request gate.Promotion, facts gate.Facts) (_ *FailoverPlan, err error) {
	plan := &FailoverPlan{Promotion: request, cluster: s}
	plan.Replica, plan.Master = node, s.Node(node.MasterID)
	if node.IsMaster() {
		plan.Replica, plan.Master = bestReplica(s, node, liveReplicas(s, node), request.Mode, facts, nil), node
	}
	unusable := list.Filter(s.Replicas(node.ID), func(n *cluster.Node) bool { return nodestate.Of(n).Unusable() })
	switch {
	case plan.Replica == nil && len(unusable) > 0:
		return nil, &nodestate.UnusableError{Node: unusable[0]}
	case plan.Replica == nil:
		return nil, advice.Errorf("%s has no replica that answers; add one: %s", node, advice.AddReplica(s.Entry, node))
	case nodestate.Of(plan.Replica).Unusable():
		return nil, &nodestate.UnusableError{Node: plan.Replica}
	case !plan.Replica.Reachable():
		return nil, fmt.Errorf("the replica cannot be reached: %w", plan.Replica.Err)
	case plan.Master == nil:
		return nil, advice.Errorf("%s replicates no known master; see: %s", node, advice.Run("check", s.Entry))
	case plan.Master.Slots.IsZero():
		return nil, fmt.Errorf("%s owns no slots, and servers fail over only a master that does", plan.Master)
	}
	plan.Promotion, err = gate.Promote(s, plan.Promotion, facts)
	return plan, err
}

func planHandover(s *cluster.Snapshot, replica *cluster.Node, facts gate.Facts, masterLeaves bool) (*FailoverPlan, error) {
	return PlanFailover(s, replica, gate.Promotion{Mode: gate.Graceful, MasterLeaves: masterLeaves}, facts)
}

// planRescue plans the promotion of the best replica of a master that is dead, or has lost its data.
func planRescue(s *cluster.Snapshot, lost *cluster.Node, facts gate.Facts) (*FailoverPlan, error) {
	if len(liveReplicas(s, lost)) == 0 {
		return nil, advice.Errorf("%s %s and has no replica that does, so there is no copy of %s; start it again with its own files, or see: %s",
			lost, nodestate.Describe(lost), phrase.Slots(lost.Slots), advice.Run("fix", s.Entry))
	}
	plan, err := PlanFailover(s, lost, gate.Promotion{Mode: gate.Force}, facts)
	switch {
	case err != nil:
		return nil, fmt.Errorf("%s needs a successor first, from 'rcm failover': %w", lost, err)
	// Replication goes by address, so it may have copied an empty server at its master's.
	case plan.Replica.Info.Keys() == 0 && slices.ContainsFunc(s.Nodes, func(n *cluster.Node) bool { return n.Info.Keys() > 0 }):
		return nil, advice.Errorf("the master of %s %s, and its replica %s has no keys; start that master again with its own files, or see: %s",
			phrase.Slots(lost.Slots), nodestate.Describe(lost), plan.Replica, advice.Run("fix", s.Entry))
	}
	return plan, nil
}

func (p *FailoverPlan) lostWrites() string {
	return fmt.Sprintf("writes to %s that %s has not received are lost", p.Master, p.Replica)
}

// Failover promotes the replica, and waits until every node that answers agrees and the shard follows it.
func (o Operator) Failover(ctx context.Context, plan *FailoverPlan) error {
	if err := plan.Admit(o.Consent); err != nil {
		return err
	}
	if plan.Named && gate.IsEvacuated(plan.Replica) {
		if err := o.unmark(ctx, plan.Replica); err != nil && plan.Mode == gate.Graceful {
			return err
		}
	}
	o.report(Step{Promote, plan.Replica, plan.Master})
	s := plan.cluster
	if plan.Mode == gate.Graceful {
		if err := o.awaitElectionCooldown(ctx, plan.Replica); err != nil {
			return err
		}
		o.advanceOffset(ctx, plan.Master)
	}
	if plan.Mode != gate.Takeover {
		// A master votes only for a node that it knows to be this master's replica.
		if err := o.awaitGoal(ctx, goal{roles: withObservers(s, role{node: plan.Replica, master: plan.Master, linkOptional: true})}); err != nil {
			return err
		}
	}
	if plan.Mode == gate.Graceful {
		if err := o.awaitOneShard(ctx, s, plan.Replica, plan.Master); err != nil {
			return err
		}
	}
	if winner, err := o.Promote(ctx, plan.Promotion); err != nil {
		return err
	} else if winner != plan.Replica.ID {
		return advice.Errorf("%s was not promoted, and now follows node %s; see: %s", plan.Replica, winner.Short(), advice.Run("info", s.Entry))
	}

	roles := []role{{node: plan.Replica}}
	for _, node := range answering(append(s.Replicas(plan.Master.ID), plan.Master), func(n *cluster.Node) bool { return n != plan.Replica }) {
		// A replica whose link was broken before the failover is not required to sync after it.
		broken := node.IsReplica() && !linkIsUp(node.Info) && plan.Master.Reachable()
		roles = append(roles, role{node: node, master: plan.Replica, linkOptional: broken || node == plan.Master && plan.MasterLeaves})
	}
	err := o.awaitGoal(ctx, goal{roles: withObservers(s, roles...), serving: covers(append(s.Reachable(), plan.Master))})
	// Before 6.2.8, the pause outlasts the demotion. Clients wait for their redirects until it ends.
	if err == nil && plan.Mode == gate.Graceful && compat.SharesPause.On(plan.Master) {
		o.Client.Conn(plan.Master).Do(ctx, pipeline.Unpause...) // if it is denied, the pause ends within 10 s
	}
	return err
}

// HandOver promotes the best of some replicas, if it is in sync and has all of its master's keys.
// There must be at least one. If the master is about to leave, it need not sync afterwards.
func (o Operator) HandOver(ctx context.Context, s *cluster.Snapshot, master *cluster.Node, replicas []*cluster.Node, masterLeaves bool) error {
	facts, err := o.Examine(ctx, s, master)
	if err != nil {
		return err
	}
	plan, err := planHandover(s, bestReplica(s, master, replicas, gate.Graceful, facts, nil), facts, masterLeaves)
	if err != nil {
		return err
	}
	return o.Failover(ctx, plan)
}

// minorLag is the lag in bytes that any replica of a busy master can have.
const minorLag = 1 << 20

// bestReplica picks the replica to promote, or returns nil if there is none. It prefers one that the
// gate does not refuse, and then one that has all of the data. In a forced failover the highest offset
// comes next. Among equals, it takes the host with the fewest masters, counting those in promoted.
func bestReplica(s *cluster.Snapshot, master *cluster.Node, replicas []*cluster.Node, mode gate.Mode, facts gate.Facts, promoted []*cluster.Node) *cluster.Node {
	if len(replicas) == 0 {
		return nil
	}
	masters := append(s.Filter(ownsSlots), promoted...)
	rank := func(replica *cluster.Node) []int {
		p, refusal := gate.Promote(s, gate.Promotion{Replica: replica, Master: master, Mode: mode}, facts)
		// Minor lags count as equal: they change all the time, and planning twice must give the same plan.
		behind, lag := 0, int(max(gate.Lag(replica, master), minorLag))
		if mode != gate.Graceful {
			behind = -int(replica.Info.Int("slave_repl_offset"))
		}
		onHost := list.Filter(masters, func(n *cluster.Node) bool {
			return n != master && n.Address.Host == replica.Address.Host && n.BusHost == replica.BusHost
		})
		return []int{
			list.OneIf(errors.Is(refusal, gate.ErrNotInSync)), list.OneIf(refusal != nil), list.OneIf(slices.ContainsFunc(p.Risks, abandonsData)), behind, len(p.Risks),
			list.OneIf(gate.IsEvacuated(replica)), list.OneIf(replica.Flags.Has(cluster.FlagNoFailover)), len(onHost), lag,
		}
	}
	return slices.MinFunc(replicas, func(a, b *cluster.Node) int { return slices.Compare(rank(a), rank(b)) })
}

// awaitElectionCooldown waits until a replica would start a new election. For four node timeouts after
// an election it reuses the old votes instead, so it takes writes under a stale epoch and then loses
// them. No server reports when its last election was, but it was before it connected to its master.
func (o Operator) awaitElectionCooldown(ctx context.Context, replica *cluster.Node) error {
	if !wasElected(replica) || compat.RestartsElections.On(replica) {
		return nil
	}
	age, known := o.linkAge(ctx, replica)
	if !known {
		return nil // CLIENT is denied; Promote still notices such an election
	}
	const defaultNodeTimeout = 15 * time.Second
	nodeTimeout := o.duration(ctx, replica, "cluster-node-timeout", defaultNodeTimeout)
	left := 4*max(nodeTimeout, time.Second) - age
	if left <= 0 {
		return nil
	}
	if left > o.settleTimeout() {
		return fmt.Errorf("%s may have stood for election too recently to do so again; repeat this in %v, or raise --settle-timeout", replica, left)
	}
	o.report(Delay{Node: replica, For: left})
	return poll.Sleep(ctx, left)
}

// advanceOffset moves a master's replication offset past 0. During a failover, a replica before Redis
// 6.2 mistakes an offset of 0 for no answer. A WAIT that cannot be met moves the offset, because the
// master then writes a request for its replicas' offsets to the replication stream.
func (o Operator) advanceOffset(ctx context.Context, master *cluster.Node) {
	if master.Info.Int("master_repl_offset") == 0 {
		o.Client.Conn(master).Do(ctx, "WAIT", strconv.Itoa(cluster.SlotCount), "1") // if it is denied, the failover may time out
	}
}

// awaitOneShard waits until every peer lists the replica and its master in one shard. Shard IDs spread
// more slowly than roles, and a MEET cannot speed that up. A peer with an old shard ID drops the shard's
// slots in the failover, and can take the two nodes for each other's replicas, which hangs Valkey 9.1.
func (o Operator) awaitOneShard(ctx context.Context, s *cluster.Snapshot, replica, master *cluster.Node) error {
	peers := answering(s.Nodes, compat.FailoverNeedsShardID.On)
	if len(peers) == 0 {
		return nil
	}
	// A master before Redis 7.2 has no shard ID, so the peers never come to agree on one.
	id := o.Client.Conn(master).Do(ctx, "CLUSTER", "MYSHARDID").Text()
	if id == "" {
		return nil
	}
	behind := peers
	return retry(ctx, o.settleTimeout(), func() (bool, error) {
		behind = slices.Concat(cluster.AskAll(behind, func(peer *cluster.Node) []*cluster.Node {
			shards, _ := discover.ReadShards(ctx, o.Client.Conn(peer)) // a peer that refuses is not waited for
			if showsOldShardID(shards, replica.ID, master.ID, id) {
				return []*cluster.Node{peer}
			}
			return nil
		})...)
		if len(behind) == 0 {
			return false, nil
		}
		o.report(Waiting{Ready: len(peers) - len(behind), Nodes: len(peers), For: "the nodes to learn the shard's ID"})
		return true, fmt.Errorf("%s was not promoted: CLUSTER SHARDS on %s does not show it in the shard of %s yet, and a failover could hang such a node; try again, or raise --settle-timeout",
			replica, phrase.List(behind), master)
	})
}

func showsOldShardID(shards discover.Shards, replica, master cluster.NodeID, id string) bool {
	shard := shards.Of(master)
	// Do not wait for a peer that omits either node, as one with a nodes.conf up to Redis 7.0 can until it restarts.
	if shard.Nodes == nil || shards.Of(replica).Nodes == nil {
		return false
	}
	return !slices.Contains(shard.Nodes, replica) || shard.ID != "" && shard.ID != id
}
