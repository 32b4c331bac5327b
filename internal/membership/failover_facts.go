package membership

import (
	"context"
	"errors"
	"fmt"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/replicas"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// ShardFacts is what a snapshot does not show of the shards that may fail over.
type ShardFacts struct {
	Diverged map[cluster.NodeID]health.Divergence
	// RefusesWrites holds those of the masters with open slots that take no writes.
	RefusesWrites map[cluster.NodeID]bool
}

// Examine gathers the facts about some masters' shards.
func (o Operator) Examine(ctx context.Context, s *cluster.Snapshot, masters ...*cluster.Node) ShardFacts {
	facts := ShardFacts{RefusesWrites: map[cluster.NodeID]bool{}}
	var candidates []*cluster.Node
	for _, master := range masters {
		candidates = append(candidates, s.Replicas(master.ID)...)
		if master.Reachable() && !master.View.Open().IsZero() {
			refusal, refuses := errors.AsType[*nodestate.WriteRefusal](nodestate.CheckWritable(ctx, o.Client, master))
			facts.RefusesWrites[master.ID] = refuses && !refusal.Transient()
		}
	}
	facts.Diverged = replicas.Diverged(ctx, o.Client, s, candidates, o.settleTimeout())
	return facts
}

// checkNotDiverged refuses to promote a replica that has diverged from its master.
func (f ShardFacts) checkNotDiverged(replica, master *cluster.Node) error {
	d, diverged := f.Diverged[replica.ID]
	if !diverged {
		return nil
	}
	verdict := "has"
	if !d.IsCertain() {
		verdict = "may have"
	}
	return fmt.Errorf("%s %s diverged from its master %s: %s; --force promotes it anyway, and loses any difference. 'rcm check %[3]s' says how to mend it",
		replica, verdict, master, d)
}
