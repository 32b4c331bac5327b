package membership

import (
	"cmp"
	"context"
	"fmt"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Removal is how a removal ended.
type Removal struct {
	Told int // the nodes that no longer know the removed one
	// Untold are the peers that did not answer, and may still know it.
	Untold []*cluster.Node
	// Reset and Stopped are false for a node that did not answer.
	Reset, Stopped bool
}

// Remove takes a node out of the cluster that the snapshot shows, which after a
// drain is newer than the plan.
func (o Operator) Remove(ctx context.Context, s *cluster.Snapshot, plan *RemovePlan) (Removal, error) {
	node := s.Node(plan.Node.ID)
	if node == nil {
		return Removal{}, leftError(plan.Node.ID)
	}
	if err := removable(s, node, false); err != nil {
		return Removal{}, err
	}
	if err := o.detach(ctx, s, node, plan.Adoptions); err != nil {
		return Removal{}, err
	}
	if err := o.awaitLastClient(ctx, node, plan.ShutDown); err != nil {
		return Removal{}, err
	}

	// The wait can be long, and the node's master may have failed meanwhile.
	s, err := o.Client.Observe(ctx)
	if err != nil {
		return Removal{}, err
	}
	erasure, err := o.gateRemoval(ctx, s, node.ID)
	if err != nil {
		return Removal{}, err
	}
	node = erasure.Node
	// Do not stop from here on: once the node is forgotten, a second run could not find it to reset it.
	ctx = context.WithoutCancel(ctx)
	o.report(Step{Action: Forget, Node: node})
	removal, err := o.Forget(ctx, s.Filter(func(n *cluster.Node) bool { return n != node }), node.ID)
	if err != nil {
		return removal, fmt.Errorf("%w; so it was not reset", err)
	}
	if !node.Reachable() {
		return removal, nil
	}
	o.report(Step{Action: Reset, Node: node})
	// Even before a shutdown, so that a supervisor does not restart a node that its cluster has forgotten.
	if err = o.reset(ctx, erasure, plan.NewID); err == nil && plan.ShutDown {
		o.report(Step{Action: ShutDown, Node: node})
		err = o.shutDown(ctx, erasure)
	}
	if err != nil {
		return removal, fmt.Errorf("the cluster has forgotten %s, but: %w", node, err)
	}
	removal.Reset, removal.Stopped = true, plan.ShutDown
	return removal, nil
}

// gateRemoval returns the erasure of a node that may be removed right now.
func (o Operator) gateRemoval(ctx context.Context, s *cluster.Snapshot, id cluster.NodeID) (gate.Erasure, error) {
	node := s.Node(id)
	if node == nil {
		return gate.Erasure{}, leftError(id)
	}
	if err := removable(s, node, false); err != nil {
		return gate.Erasure{}, err
	}
	facts, err := o.ReadRemoveFacts(ctx, s, node)
	if err != nil {
		return gate.Erasure{}, err
	}
	erasure, err := gate.Erase(s, gate.Erasure{Node: node, Final: true}, facts)
	return erasure, cmp.Or(err, erasure.Admit(o.Consent))
}

// ReadRemoveFacts asks the nodes that a removal concerns.
func (o Operator) ReadRemoveFacts(ctx context.Context, s *cluster.Snapshot, node *cluster.Node) (gate.Facts, error) {
	orphans := s.Replicas(node.ID)
	facts, err := o.ReadFacts(ctx, s.Filter(func(n *cluster.Node) bool {
		return node.IsReplica() && (n.ID == node.MasterID || n.MasterID == node.MasterID) || orphans != nil && (n.IsMaster() || n.MasterID == node.ID)
	})...)
	if node.IsReplica() {
		o.compareKeys(ctx, s, facts, briefWait, node)
	}
	return facts, err
}

// detach gives the node's replicas their new masters, and waits until no peer
// lists the node as a slot owner.
func (o Operator) detach(ctx context.Context, s *cluster.Snapshot, node *cluster.Node, adoptions []gate.Following) error {
	var roles []role
	for _, a := range adoptions {
		roles = append(roles, roleOf(a))
		// The replicas of a drained master follow its last slot by themselves.
		if now := s.Node(a.Node.ID); now != nil && now.MasterID == a.Master.ID {
			continue
		}
		o.report(Step{Replicate, a.Node, a.Master})
		if err := o.Replicate(ctx, a); err != nil {
			return err
		}
	}
	if roles != nil {
		if err := o.awaitGoal(ctx, goalIn(s, roles...)); err != nil {
			return err
		}
	}
	return forAll(ctx, s.Reachable(), func(peer *cluster.Node) error {
		return retry(ctx, o.settleTimeout(), func() (bool, error) {
			view, err := o.Client.Conn(peer).View(ctx)
			if err != nil {
				return false, nil //nolint:nilerr // Forget waits for such a peer, or names it
			}
			if entry := view.Member(node.ID); entry != nil && !entry.Slots.IsZero() {
				return true, advice.Errorf("%s still believes that %s owns %s; run: %s", peer, node, phrase.Slots(entry.Slots), advice.Run("fix", peer))
			}
			return false, nil
		})
	})
}

// Forget sends FORGET to all peers at once. Before Redis 7.2, a peer that is not
// told within a minute gossips the node back to the others.
func (o Operator) Forget(ctx context.Context, peers []*cluster.Node, id cluster.NodeID) (Removal, error) {
	var removal Removal
	var refusals []error
	for i, err := range cluster.AskAll(peers, func(peer *cluster.Node) error {
		return retry(ctx, o.settleTimeout(), func() (bool, error) {
			replies := o.Client.Conn(peer).Pipeline(ctx, cluster.Command{"CLUSTER", "FORGET", string(id)}, cluster.Command{"CLUSTER", "NODES"})
			if err := replies[0].Err; err != nil && !compat.Is(err, compat.UnknownNode) {
				return nodestate.OfError(err).Transient(), err
			}
			if err := replies[1].Err; err != nil {
				return nodestate.OfError(err).Transient(), err
			}
			view, err := cluster.ParseView(replies[1].Text())
			if err == nil && view.Member(id) != nil {
				return true, fmt.Errorf("%s still knows it", peer)
			}
			return false, err
		})
	}) {
		switch {
		case err == nil:
			removal.Told++
		case nodestate.OfError(err) != nodestate.Down && !nodestate.MayBeGone(peers[i]):
			refusals = append(refusals, err)
			fallthrough
		default:
			removal.Untold = append(removal.Untold, peers[i])
		}
	}
	if refusals != nil {
		return removal, fmt.Errorf("%s refused to forget the node: %w", phrase.Count(len(refusals), "node"), refusals[0])
	}
	return removal, nil
}
