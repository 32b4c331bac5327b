package membership

import (
	"context"
	"fmt"

	"github.com/rcm-cli/rcm/internal/compat"
	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/phrase"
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
	if err := o.awaitLastClient(ctx, node); err != nil {
		return Removal{}, err
	}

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
	if err := o.reset(ctx, node, plan); err != nil {
		return removal, fmt.Errorf("the cluster has forgotten %s, but: %w", node, err)
	}
	removal.Reset, removal.Stopped = true, plan.ShutDown
	return removal, nil
}

// detach gives the node's replicas their new masters, and waits until no peer
// lists the node as a slot owner.
func (o Operator) detach(ctx context.Context, s *cluster.Snapshot, node *cluster.Node, adoptions []Adoption) error {
	var roles, moves []role
	for _, a := range adoptions {
		// A replica that could not sync before must not block the removal.
		r := role{node: a.Replica, master: a.Master, linkOptional: a.TooOld || o.login(ctx, a.Master).HasPassword && o.login(ctx, a.Replica).LacksMasterAuth}
		roles = append(roles, r)
		// The replicas of a drained master follow its last slot by themselves.
		if now := s.Node(a.Replica.ID); now == nil || now.MasterID != a.Master.ID {
			o.report(Step{Replicate, a.Replica, a.Master})
			moves = append(moves, r)
		}
	}
	if err := forAll(ctx, moves, func(r role) error { return o.replicate(ctx, r) }); err != nil {
		return err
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
				return true, fmt.Errorf("%s still believes that %s owns %s; run: rcm fix %s", peer, node, phrase.Slots(entry.Slots), peer)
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

// reset runs even before a shutdown, so that a supervisor does not restart the
// server as a node that its cluster has forgotten.
func (o Operator) reset(ctx context.Context, node *cluster.Node, plan *RemovePlan) error {
	mode := "SOFT"
	if plan.NewID {
		mode = "HARD"
	}
	// A replica deletes its data, which can take long.
	conn := o.Client.Conn(node).WithTimeout(o.settleTimeout())
	err := retry(ctx, o.syncTimeout(), func() (bool, error) {
		err := conn.Do(ctx, "CLUSTER", "RESET", mode).Err
		return nodestate.OfError(err).Transient(), err
	})
	if err != nil {
		return err
	}
	o.clearRejections(ctx, node)
	if err := o.clearFiles(ctx, node); err != nil || !plan.ShutDown {
		return err
	}
	o.report(Step{Action: ShutDown, Node: node})
	return o.shutDown(ctx, conn)
}

func (o Operator) shutDown(ctx context.Context, conn cluster.Conn) error {
	// A server that obeys hangs up without a reply.
	if err := conn.Do(ctx, "SHUTDOWN").Err; !cluster.Transient(err) {
		return err
	}
	return retry(ctx, o.settleTimeout(), func() (bool, error) {
		if err := conn.Do(ctx, "PING").Err; err == nil || cluster.Refused(err) {
			return true, fmt.Errorf("%s still answers after SHUTDOWN", conn.Address())
		}
		return false, nil
	})
}
