package membership

import (
	"context"
	"time"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/gossip"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Replicate makes a member follow a master, and does not wait for the other nodes to see that.
func (o Operator) Replicate(ctx context.Context, f gate.Following) error {
	return o.follow(ctx, roleOf(f, false))
}

// repoint gives members new masters, and waits until every node knows that and they have synced.
func (o Operator) repoint(ctx context.Context, s *cluster.Snapshot, followings []gate.Following) error {
	if len(followings) == 0 {
		return nil
	}
	for _, f := range followings {
		// The replicas of a drained master move by themselves, to the master that took its last slot.
		if now := s.Node(f.Node.ID); now != nil && now.MasterID == f.Master.ID {
			continue
		}
		o.report(Step{Replicate, f.Node, f.Master})
		if err := o.Replicate(ctx, f); err != nil {
			return err
		}
	}
	roles := list.Map(followings, func(f gate.Following) role { return roleOf(f, false) })
	return o.awaitGoal(ctx, goal{roles: withObservers(s, roles...)})
}

// follow makes a node follow the master of its role. A node that is joining meets that master first.
func (o Operator) follow(ctx context.Context, r role) error {
	if err := o.Admit(ctx, r.verdict); err != nil {
		return err
	}
	var met time.Time
	conn := o.Client.Conn(r.node)
	err := retry(ctx, o.settleTimeout(), func() (bool, error) {
		err := conn.Do(ctx, "CLUSTER", "REPLICATE", string(r.master.ID)).Err
		unknown := compat.Is(err, compat.UnknownNode)
		if unknown && r.joining && time.Since(met) > repeatAfter {
			met = time.Now()
			if err := o.meet(ctx, r.node, r.master); err != nil {
				return cluster.Transient(err), err
			}
		}
		// The node may not have heard yet that its master was promoted.
		return unknown || compat.Is(err, compat.NotAMaster) || cluster.Transient(err), err
	})
	if compat.Is(err, compat.UnknownNode) {
		return &UnsettledError{After: o.settleTimeout(), Reasons: []string{cannotSee([]*cluster.Node{r.node}, r.master), busAdvice}}
	}
	return err
}

// meet starts a handshake between two nodes. b sends the MEET if a could not reach b's address.
func (o Operator) meet(ctx context.Context, a, b *cluster.Node) error {
	if !gossip.CanAddress(a.Address, b.Address) {
		a, b = b, a
	}
	return o.Client.Conn(a).Do(ctx, gossip.Meet(&b.Member)...).Err
}

// skipDemotedMaster points a replica that still follows a demoted master at the new one. It stays in
// its shard and keeps its data, so this needs no gate. A failure shows in the next reading.
func (o Operator) skipDemotedMaster(ctx context.Context, r *reading) {
	if r.followsDemotedMaster() {
		o.Client.Conn(r.node).Do(ctx, "CLUSTER", "REPLICATE", string(r.master.ID))
	}
}
