package ops

import (
	"context"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// gateTargets asks whether the clients of the slots that move can use their new shards. Slots that
// are open already get finished whatever the answer.
func (c *Cluster) gateTargets(ctx context.Context, s *cluster.Snapshot, plan reshard.Plan) (verdicts []gate.Verdict, err error) {
	sources, isSource := map[cluster.NodeID][]*cluster.Node{}, map[cluster.NodeID]bool{}
	for _, move := range plan.Moves {
		sources[move.To], isSource[move.From] = append(sources[move.To], s.Node(move.From)), true
	}
	facts, err := c.operator().ReadFacts(ctx, s.Filter(func(n *cluster.Node) bool {
		return isSource[n.ID] || sources[n.ID] != nil || sources[n.MasterID] != nil
	})...)
	if err != nil {
		return nil, err
	}
	for _, target := range s.Filter(func(n *cluster.Node) bool { return sources[n.ID] != nil }) {
		verdict, err := gate.TakeSlots(s, target, sources[target.ID], facts)
		if err != nil {
			return nil, err
		}
		verdicts = append(verdicts, verdict)
	}
	return verdicts, nil
}

// Copies returns the users and functions that the targets get first. The move may be nil.
func (m *Move) Copies() (copies []gate.Copy) {
	if m != nil {
		for _, verdict := range m.verdicts {
			copies = append(copies, verdict.Copies...)
		}
	}
	return copies
}

// admit requires consent to the move's risks, and then makes its copies.
func (m *Move) admit(ctx context.Context) error {
	if err := m.requireConsent(); err != nil {
		return err
	}
	for _, verdict := range m.verdicts {
		if err := m.mover.c.operator().Admit(ctx, verdict); err != nil {
			return err
		}
	}
	return nil
}
