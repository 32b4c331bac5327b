package repair

import (
	"context"
	"errors"
	"fmt"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/move/rescue"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/server/gossip"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func (r *Repairer) promote(ctx context.Context, state State, step Step) error {
	if step.Isolated || step.Peer.Reachable() && step.Peer.IsMaster() {
		return r.takeOver(ctx, step)
	}
	// A promoted replica claims every slot that its view gives to its master. A live
	// owner of such a slot would then delete its keys, so that view is corrected first.
	for _, owner := range state.LiveMasters() {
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

func (r *Repairer) operator(averted ...risk.Risk) membership.Operator {
	return membership.Operator{
		Client: r.Client, PreferIPv6: r.Finder.PreferIPv6, SyncTimeout: r.SyncTimeout, Consent: r.Consent.With(averted...),
		Report: func(event membership.Event) {
			if warning, ok := event.(membership.Warning); ok {
				r.Alert(string(warning))
			}
		},
	}
}

// awaitGossip has a node broadcast its state until every live node's entry for it satisfies knows.
func (r *Repairer) awaitGossip(ctx context.Context, subject *cluster.Node, what string, knows func(*cluster.Member) bool) error {
	_, err := r.await(ctx, fmt.Sprint(subject, " ", what), func(node *cluster.Node) bool {
		entry := node.View.Member(subject.ID)
		return entry != nil && knows(entry) && !inHandshake(node.View)
	}, func(s *cluster.Snapshot, behind []*cluster.Node) {
		if now := s.Node(subject.ID); now != nil && now.Reachable() {
			gossip.Broadcast(ctx, r.Client, now, behind)
		}
	})
	return err
}
