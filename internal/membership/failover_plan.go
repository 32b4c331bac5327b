package membership

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// FailoverMode says how much a failover may skip.
type FailoverMode string

// The modes.
const (
	Graceful FailoverMode = "graceful" // the master pauses until the replica has every write
	Force    FailoverMode = "force"    // the master is not asked
	Takeover FailoverMode = "takeover" // nor do the other masters vote
)

// maxLag is what a replica can be expected to catch up on while writes pause.
const maxLag = 16 << 20

// minorLag is what any replica of a busy master can show.
const minorLag = 1 << 20

// FailoverPlan is the promotion of one replica.
type FailoverPlan struct {
	Replica, Master *cluster.Node
	Mode            FailoverMode
	// Risks say what the mode could cost.
	Risks []string
	// AbandonsData marks a replica that has diverged, or may have none of its master's data.
	AbandonsData bool

	cluster *cluster.Snapshot
	facts   ShardFacts
	// masterLeaves means that the old master is about to stop, and need not sync.
	masterLeaves bool
}

// PlanFailover plans the promotion of a replica, or of a master's best replica.
func PlanFailover(s *cluster.Snapshot, node *cluster.Node, mode FailoverMode, facts ShardFacts) (*FailoverPlan, error) {
	plan := &FailoverPlan{Replica: node, Master: s.Node(node.MasterID), Mode: mode, cluster: s, facts: facts}
	if node.IsMaster() {
		plan.Replica, plan.Master = bestReplica(s, node, answering(s.Replicas(node.ID), nil), mode, facts, nil), node
	}
	alive := slices.DeleteFunc(s.Replicas(node.ID), func(n *cluster.Node) bool { return !nodestate.Of(n).Unusable() })
	switch {
	case plan.Replica == nil && len(alive) > 0:
		return nil, &nodestate.UnusableError{Node: alive[0]}
	case plan.Replica == nil:
		return nil, fmt.Errorf("%s has no replica that answers; add one with 'rcm add-node --replica'", node)
	case nodestate.Of(plan.Replica).Unusable():
		return nil, &nodestate.UnusableError{Node: plan.Replica}
	case !plan.Replica.Reachable():
		return nil, fmt.Errorf("the replica cannot be reached: %w", plan.Replica.Err)
	case plan.Master == nil:
		return nil, fmt.Errorf("%s replicates no known master; see: rcm check %s", node, s.Entry)
	case plan.Master.Slots.IsZero():
		return nil, fmt.Errorf("%s owns no slots, and servers fail over only a master that does", plan.Master)
	}
	if err := plan.assess(); err != nil {
		return nil, err
	}
	return plan, nil
}

// assess refuses what the mode cannot do, and notes what it risks.
func (p *FailoverPlan) assess() error {
	owners := p.cluster.Filter(func(n *cluster.Node) bool { return !n.Slots.IsZero() })
	voters := len(slices.DeleteFunc(slices.Clone(owners), func(n *cluster.Node) bool {
		// A master that turns rcm down, or runs a script, still votes.
		return nodestate.Of(n) == nodestate.Down || nodestate.Of(n) == nodestate.Loading
	}))
	behind := outOfSync(p.Replica, p.Master)
	switch {
	case p.Mode != Takeover && 2*voters <= len(owners):
		return fmt.Errorf("only %d of %s answer, too few for an election; --takeover promotes %s without one", voters, phrase.Count(len(owners), "master"), p.Replica)
	case p.Mode == Graceful && behind != nil:
		return fmt.Errorf("%s is not in sync: %w; --force promotes it anyway, and loses the writes that it lacks", p.Replica, behind)
	// The move cannot be finished on a master that takes no writes.
	case p.Mode == Graceful && !p.Master.View.Open().IsZero() && !p.facts.RefusesWrites[p.Master.ID]:
		return fmt.Errorf("a move of %s is unfinished on %s, and a failover could strand its keys; first run: rcm fix %s",
			phrase.Slots(p.Master.View.Open()), p.Master, p.cluster.Entry)
	case p.Mode == Graceful:
		return p.facts.checkNotDiverged(p.Replica, p.Master)
	}

	p.Risks = []string{fmt.Sprintf("--%s does not wait for %s: writes that %s has not received are lost", p.Mode, p.Master, p.Replica)}
	if p.Mode == Takeover {
		p.Risks = append(p.Risks, fmt.Sprintf("--takeover holds no election: if %s lives on behind a partition, both take writes until it heals, and one side's are lost", p.Master))
	}
	if p.AbandonsData = p.Replica.Info["master_link_down_since_seconds"] == "-1"; p.AbandonsData {
		p.Risks = append(p.Risks, fmt.Sprintf("%s has never synced with this master: the shard will have only its %s", p.Replica, phrase.Count(p.Replica.Info.Keys(), "key")))
	} else if behind != nil {
		p.Risks = append(p.Risks, fmt.Sprintf("%s is not in sync: %v", p.Replica, behind))
	}
	if d, diverged := p.facts.Diverged[p.Replica.ID]; diverged {
		p.Risks, p.AbandonsData = append(p.Risks, fmt.Sprintf("%s differs from its master: %s", p.Replica, d)), p.AbandonsData || d.IsCertain()
	}
	return nil
}

func offsetOf(replica *cluster.Node) int64 { return replica.Info.Int("slave_repl_offset") }

func lagOf(replica, master *cluster.Node) int64 {
	return master.Info.Int("master_repl_offset") - offsetOf(replica)
}

// outOfSync says why a replica could not take over without loss, if so.
func outOfSync(replica, master *cluster.Node) error {
	switch lag := lagOf(replica, master); {
	case nodestate.Of(master).Unusable():
		return fmt.Errorf("its master %s", nodestate.Of(master))
	case !master.Reachable():
		return fmt.Errorf("its master cannot be reached (%w)", master.Err)
	case replica.Info["master_sync_in_progress"] == "1":
		return errors.New("it is in a full sync")
	case replica.Info["master_link_status"] != "up":
		return errors.New("its link to its master is down")
	case lag > maxLag:
		return fmt.Errorf("it is %s behind its master", phrase.Bytes(lag))
	}
	return nil
}

// bestReplica ranks diverged replicas last. It prefers the highest offset if the
// mode can lose writes, and otherwise the host with the fewest masters, counting those
// that are about to be promoted.
func bestReplica(s *cluster.Snapshot, master *cluster.Node, replicas []*cluster.Node, mode FailoverMode, facts ShardFacts, promoted []*cluster.Node) *cluster.Node {
	if len(replicas) == 0 {
		return nil
	}
	mastersOn := map[string]int{}
	for _, other := range append(s.Filter(ownsSlots), promoted...) {
		if other != master {
			mastersOn[other.Address.Host]++
		}
	}
	last := func(a, b bool) int { return cmp.Compare(oneIf(a), oneIf(b)) }
	return slices.MinFunc(replicas, func(a, b *cluster.Node) int {
		byDivergence := last(facts.checkNotDiverged(a, master) != nil, facts.checkNotDiverged(b, master) != nil)
		byPlace := cmp.Or(
			last(a.Flags.Has(cluster.FlagNoFailover), b.Flags.Has(cluster.FlagNoFailover)),
			cmp.Compare(mastersOn[a.Address.Host], mastersOn[b.Address.Host]))
		if mode != Graceful {
			return cmp.Or(byDivergence, cmp.Compare(offsetOf(b), offsetOf(a)), byPlace)
		}
		// Small lags change all the time, and the same cluster must give the same plan twice.
		byLag := cmp.Compare(max(lagOf(a, master), minorLag), max(lagOf(b, master), minorLag))
		return cmp.Or(byDivergence, last(outOfSync(a, master) != nil, outOfSync(b, master) != nil), byPlace, byLag)
	})
}

func oneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}
