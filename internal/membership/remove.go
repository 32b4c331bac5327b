package membership

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// ErrOwnsSlots is wrapped by the error about removing a node that has slots.
var ErrOwnsSlots = errors.New("is not empty")

// RemoveOptions say how a node is to leave.
type RemoveOptions struct {
	// Drained says that the node's slots will have moved before the plan is run.
	Drained  bool
	ShutDown bool
	Zones    placement.Zones
}

// Adoption gives a replica a new master.
type Adoption struct{ Replica, Master *cluster.Node }

// RemovePlan is the leaving of one node.
type RemovePlan struct {
	Node      *cluster.Node
	Adoptions []Adoption
	ShutDown  bool
	// NewID says that the reset changes the node's ID. From Redis 7.2 on, the
	// peers would drop the old one for a minute, wherever it joined them again.
	NewID    bool
	Warnings []string
}

// PlanRemove plans the removal of a node, dead or alive.
func PlanRemove(s *cluster.Snapshot, node *cluster.Node, options RemoveOptions) (*RemovePlan, error) {
	if err := removable(s, node, options.Drained); err != nil {
		return nil, err
	}
	plan := &RemovePlan{Node: node, ShutDown: options.ShutDown, NewID: !options.ShutDown && slices.ContainsFunc(s.Nodes, func(n *cluster.Node) bool {
		return n.Info.Version().AtLeast(7, 2)
	})}
	shards := homes(s, node.ID, options.Zones)
	for _, replica := range s.Replicas(node.ID) {
		if !replica.Reachable() {
			continue
		}
		master := neediest(s, shards, options.Zones.Node(replica))
		if master == nil {
			return nil, fmt.Errorf("no other master can take over %s, a replica of %s; remove the replica first", replica, node)
		}
		plan.Adoptions = append(plan.Adoptions, Adoption{replica, master})
	}
	if master := s.Node(node.MasterID); node.Reachable() && master != nil && !master.Slots.IsZero() && len(options.Zones.Shard(s, master).Replicas) == 1 {
		plan.Warnings = append(plan.Warnings, fmt.Sprintf("%s will have no replica", master))
	}
	return plan, nil
}

// removable refuses whatever would lose slots or data.
func removable(s *cluster.Snapshot, node *cluster.Node, drained bool) error {
	others := s.Filter(func(n *cluster.Node) bool { return n.Reachable() && n != node })
	master := s.Node(node.MasterID)
	switch {
	case len(others) == 0:
		return fmt.Errorf("%s is the only node that answers, so there is no cluster to remove it from", node)
	case !node.Reachable():
		// A peer that forgets an owner is left with a gap in its slots.
		for _, other := range others {
			if belief := other.View.Member(node.ID); belief != nil && !belief.Slots.IsZero() {
				return fmt.Errorf("%s %w: it owns %s and cannot be reached; first give them a new owner: rcm fix %s",
					node, ErrOwnsSlots, phrase.Slots(belief.Slots), other)
			}
		}
	case master != nil && !master.Reachable() && !master.Slots.IsZero():
		return fmt.Errorf("%s may hold the last copy of the data of its master %s, which cannot be reached; first mend that: rcm fix %s", node, master, others[0])
	case drained:
	case !node.Slots.IsZero():
		return fmt.Errorf("%s %w: it owns %s; add --drain to move them to the other masters first", node, ErrOwnsSlots, phrase.Slots(node.Slots))
	case node.IsReplica():
	case !node.View.Open().IsZero():
		return fmt.Errorf("%s %w: a move of %s is unfinished; run: rcm fix %s", node, ErrOwnsSlots, phrase.Slots(node.View.Open()), others[0])
	case node.Info.Keys() > 0:
		return fmt.Errorf("%s %w: it owns no slot but holds %s; bring them home with: rcm fix %s --search-multiple-owners",
			node, ErrOwnsSlots, phrase.Count(node.Info.Keys(), "key"), others[0])
	}
	return nil
}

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
		return Removal{}, fmt.Errorf("%s has left the cluster meanwhile", plan.Node)
	}
	if err := removable(s, node, false); err != nil {
		return Removal{}, err
	}
	if err := o.release(ctx, s, node, plan.Adoptions); err != nil {
		return Removal{}, err
	}
	if ctx.Err() != nil {
		return Removal{}, context.Cause(ctx)
	}

	// From here on, a second run would not find the node to finish with it.
	ctx = context.WithoutCancel(ctx)
	o.report(Step{Action: Forget, Node: node})
	removal, err := o.forget(ctx, s.Filter(func(n *cluster.Node) bool { return n != node }), node.ID)
	if err != nil || !node.Reachable() {
		return removal, err
	}
	o.report(Step{Action: Reset, Node: node})
	if err := o.reset(ctx, node, plan); err != nil {
		return removal, fmt.Errorf("the cluster has forgotten %s, but: %w", node, err)
	}
	removal.Reset, removal.Stopped = true, plan.ShutDown
	return removal, nil
}

// release gives the node's replicas their new masters, and waits until no peer
// credits the node with slots.
func (o Operator) release(ctx context.Context, s *cluster.Snapshot, node *cluster.Node, adoptions []Adoption) error {
	var roles, moves []role
	for _, a := range adoptions {
		// A replica that could not sync before must not block the removal.
		r := role{node: a.Replica, master: a.Master, unlinked: o.login(ctx, a.Master).Demands && o.login(ctx, a.Replica).Lacks}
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
		if err := o.settle(ctx, goalIn(s, roles...)); err != nil {
			return err
		}
	}
	return forAll(ctx, s.Reachable(), func(peer *cluster.Node) error {
		return retry(ctx, o.settleTimeout(), func() (bool, error) {
			view, err := o.Client.Conn(peer).View(ctx)
			if err != nil {
				return false, nil // forget names a peer that has gone
			}
			if belief := view.Member(node.ID); belief != nil && !belief.Slots.IsZero() {
				return true, fmt.Errorf("%s still believes that %s owns %s; run: rcm fix %s", peer, node, phrase.Slots(belief.Slots), peer)
			}
			return false, nil
		})
	})
}

// forget tells all peers at once, because before Redis 7.2 one that is not told
// within a minute teaches the others the node again.
func (o Operator) forget(ctx context.Context, peers []*cluster.Node, id cluster.NodeID) (Removal, error) {
	var removal Removal
	var refusals []error
	for i, err := range cluster.AskAll(peers, func(peer *cluster.Node) error {
		return retry(ctx, o.settleTimeout(), func() (bool, error) {
			replies := o.Client.Conn(peer).Pipeline(ctx, cluster.Command{"CLUSTER", "FORGET", string(id)}, cluster.Command{"CLUSTER", "NODES"})
			if err := replies[0].Err; err != nil && !cluster.Refused(err, "Unknown node") {
				return cluster.Refused(err, "LOADING", "BUSY "), err
			}
			view, err := cluster.ParseView(replies[1].Text())
			if err == nil && view.Member(id) != nil {
				return true, fmt.Errorf("%s still knows it", peer)
			}
			return false, errors.Join(replies[1].Err, err)
		})
	}) {
		switch {
		case err == nil:
			removal.Told++
		case peers[i].Reachable() && cluster.Refused(err):
			refusals = append(refusals, err)
			fallthrough
		default:
			removal.Untold = append(removal.Untold, peers[i])
		}
	}
	if refusals != nil {
		return removal, fmt.Errorf("%s refused to forget the node, so it was not reset: %w", phrase.Count(len(refusals), "node"), refusals[0])
	}
	return removal, nil
}

// reset also precedes a shutdown, so that a supervisor that starts the server
// again does not start half a member.
func (o Operator) reset(ctx context.Context, node *cluster.Node, plan *RemovePlan) error {
	mode := "SOFT"
	if plan.NewID {
		mode = "HARD"
	}
	// A replica deletes its data, which takes as long as there is of it.
	conn := o.Client.Conn(node).WithTimeout(o.settleTimeout())
	err := retry(ctx, o.syncTimeout(), func() (bool, error) {
		err := conn.Do(ctx, "CLUSTER", "RESET", mode).Err
		return cluster.Refused(err, "LOADING"), err
	})
	if err != nil || !plan.ShutDown {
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
		if conn.Do(ctx, "PING").Err != nil {
			return false, nil
		}
		return true, fmt.Errorf("%s still answers after SHUTDOWN", conn.Address())
	})
}
