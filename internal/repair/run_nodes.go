package repair

import (
	"context"
	"errors"
	"fmt"

	"github.com/rcm-cli/rcm/internal/move/rescue"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func (r round) promote(ctx context.Context, step Step) error {
	if step.Isolated || step.Peer.Reachable() && step.Peer.IsMaster() {
		return r.takeOver(ctx, step)
	}
	// A promoted replica claims every slot that its view gives to its master. A live
	// owner of such a slot would then delete its keys, so that view is corrected first.
	for _, owner := range r.state.LiveMasters() {
		if slots := rescue.ReadableSlots(step.Node).Intersect(owner.Slots); !slots.IsZero() {
			if err := r.align(ctx, []Step{{Node: owner, Peers: []*cluster.Node{step.Node}, Slots: slots}}); err != nil {
				return err
			}
		}
	}
	var promoted *cluster.Node
	if _, err := r.Client.Await(ctx, settleTimeout, func(s *cluster.Snapshot) error {
		winner, err := r.operator(step.gated.averted...).Promote(ctx, step.gated.promotion)
		if promoted = s.Node(winner); err != nil && !errors.Is(err, membership.ErrNotPromoted) {
			return err
		}
		if promoted == nil || !promoted.IsMaster() || !promoted.Reachable() {
			return fmt.Errorf("%s has not been elected; 'rcm failover --takeover' promotes it without a vote", step.Node)
		}
		return nil
	}); err != nil {
		return err
	}
	return r.awaitOwner(ctx, promoted, step.Slots.Intersect(promoted.Slots))
}

// takeOver promotes a replica that is cut off from its peers, or whose master is alive.
func (r *Repairer) takeOver(ctx context.Context, step Step) error {
	if step.Peer.Reachable() {
		info, err := r.Client.Conn(step.Peer).Info(ctx, "keyspace", "replication")
		if err != nil {
			return err
		}
		if info.Keys() > step.Peer.Info.Keys() || info.Keys() > 0 && info["master_repl_offset"] != step.Peer.Info["master_repl_offset"] {
			return fmt.Errorf("%s has taken writes since the plan was made, and was left as it is", step.Peer)
		}
	}
	if _, err := r.operator(step.gated.averted...).Promote(ctx, step.gated.promotion); err != nil {
		return err
	}
	// The replica may have begun its sync before the promotion.
	info, err := r.Client.Conn(step.Node).Info(ctx, "keyspace")
	if err == nil && info.Keys() < step.Keys && info.Keys() <= step.Peer.Info.Keys() {
		return fmt.Errorf("%s had %s, but synced from %s before rcm could promote it, and has %s left", step.Node, phrase.Count(step.Keys, "key"), step.Peer, phrase.Count(info.Keys(), "key"))
	}
	if err != nil || step.Isolated {
		return err
	}
	return r.awaitOwner(ctx, step.Node, step.Slots)
}

func (r *Repairer) follow(ctx context.Context, step Step) error {
	if err := r.operator(step.gated.averted...).Replicate(ctx, step.gated.following); err != nil {
		return err
	}
	// Replica migration may at once move the node again, to a master that has no replica.
	return r.awaitGossip(ctx, step.Node, fmt.Sprint("follows ", step.Peer), func(entry *cluster.Member) bool {
		return entry.MasterID == step.Peer.ID || entry.MasterID != "" && entry.MasterID != step.Node.MasterID
	})
}

func (r *Repairer) forget(ctx context.Context, step Step) error {
	removal, err := r.operator().Forget(ctx, step.Peers, step.Node.ID)
	if err == nil && removal.Untold != nil {
		return fmt.Errorf("%s did not answer", phrase.List(removal.Untold))
	}
	return err
}

// join adds an outsider as add-node would, once it is blank.
func (r *Repairer) join(ctx context.Context, step Step) error {
	if err := r.wipe(ctx, step); err != nil {
		return err
	}
	operator := r.operator()
	candidates, err := operator.InspectServers(ctx, []cluster.Address{step.Node.Address}, 0)
	if err != nil {
		return err
	}
	if candidates[0].Err != nil {
		return candidates[0].Err
	}
	s, err := r.Client.Observe(ctx)
	if err != nil {
		return err
	}
	join, err := operator.InspectJoin(ctx, s, candidates[0])
	if err != nil {
		return err
	}
	plan, err := membership.PlanAdd(join, membership.AddOptions{Replica: true, Master: s.Node(step.Peer.ID)})
	if err != nil {
		return err
	}
	r.Note(fmt.Sprintf("Waiting for %s to sync from %s.", step.Node, step.Peer))
	return operator.Add(ctx, plan)
}

// wipe drops an outsider's slots and keys. The plan has made sure that the keys
// have other copies, or may be given up.
func (r *Repairer) wipe(ctx context.Context, step Step) error {
	now, err := r.Client.Inspect(ctx, step.Node.Address)
	switch {
	case err != nil:
		return err
	case now.ID != step.Node.ID || !discover.IsAlone(now) || now.Info.Keys() > step.Keys:
		return fmt.Errorf("%s has changed since the plan was made, and was left as it is", step.Node)
	case now.Info.Keys() > 0 && now.Info.Int("connected_slaves") > 0:
		return fmt.Errorf("a replica copies from %s, and would be emptied with it; see ROLE there", step.Node)
	case now.Info.Keys() > 0:
		if err := r.operator(step.gated.averted...).Flush(ctx, step.gated.erasure); err != nil {
			return err
		}
	case now.Slots.IsZero():
		return nil
	}
	return r.Client.Conn(step.Node).Do(ctx, "CLUSTER", "FLUSHSLOTS").Err
}
