package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/rescue"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/server/gossip"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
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
	s, err := r.Client.Observe(ctx)
	if err != nil {
		return err
	}
	join, err := r.operator().InspectJoin(ctx, s, step.Node.Address)
	if err != nil {
		return err
	}
	plan, err := membership.PlanAdd(join, membership.AddOptions{Replica: true, Master: s.Node(step.Peer.ID)})
	if err != nil {
		return err
	}
	r.Note(fmt.Sprintf("Waiting for %s to sync from %s.", step.Node, step.Peer))
	return r.operator().Add(ctx, plan)
}

// wipe drops an outsider's slots and keys, which by the plan have other copies or may be given up.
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

// For a minute after a FORGET, Redis 7.2 and Valkey nodes tell each other to drop that node again.
// Each hears from a peer at least once a second, so a link that lasts for banCheck is not banned.
const banTime, banCheck = time.Minute, 2500 * time.Millisecond

var errNoLink = errors.New("has no link")

// rejoin links the nodes in three stages:
//
//  1. Masters. They exchange stale PFAIL reports and flag each other as failed for a while. A linked replica
//     would then start a failover, perhaps before it has synced. A master that will step down counts as a replica.
//  2. Each replica with its master, since Redis repoints replication only on a message from the master itself.
//  3. All other pairs.
func (r round) rejoin(ctx context.Context, steps []Step) error {
	for _, step := range list.Filter(steps, func(s Step) bool { return slices.Contains(r.plan.holders, s.Node) }) {
		if err := r.operator().Admit(ctx, step.gated.admission); err != nil {
			return err
		}
	}
	masterOf := r.plan.masterAfterRejoin
	// Also wait for the masters that have met already, as in an interrupted run: they may still be flagged as failed.
	masters := r.state.Filter(func(n *cluster.Node) bool { return isReady(n) && masterOf(n) == "" })
	for _, node := range masters {
		steps = append(slices.Clip(steps), Step{Node: node, Peers: list.Filter(masters, func(peer *cluster.Node) bool {
			entry := node.View.Member(peer.ID)
			return peer != node && entry != nil && entry.Address == r.state.MeetTarget(peer).Address
		})})
	}
	for _, isDue := range []func(node, peer *cluster.Node) bool{
		func(node, peer *cluster.Node) bool { return masterOf(node) == "" && masterOf(peer) == "" },
		func(node, peer *cluster.Node) bool { return masterOf(node) == peer.ID },
		func(_, _ *cluster.Node) bool { return true },
	} {
		var stage []Step
		for _, step := range steps {
			if step.Peers = list.Filter(step.Peers, func(peer *cluster.Node) bool { return isDue(step.Node, peer) }); step.Peers != nil {
				stage = append(stage, step)
			}
		}
		if err := r.link(ctx, stage); err != nil {
			return err
		}
	}
	return r.awaitAgreement(ctx)
}

// link sends MEETs until the node of each step has lasting links to its peers.
func (r round) link(ctx context.Context, steps []Step) error {
	if len(steps) == 0 {
		return nil
	}
	end, err := endpoint.Read(ctx, r.Client, steps[0].Node)
	if err != nil {
		return err
	}
	limit, hold, why := settleTimeout+2*end.NodeTimeout(), time.Duration(0), "servers flag a master as failed for twice their cluster-node-timeout"
	if slices.ContainsFunc(steps, func(step Step) bool { return wasForgotten(r.state, step) }) {
		limit, hold, why = limit+banTime, banCheck, "servers ban a forgotten node for a minute"
	}
	var met, linked time.Time
	return poll.Schedule{Interval: 50 * time.Millisecond}.Retry(ctx, func(waited time.Duration) (bool, error) {
		again := time.Since(met) > time.Second
		if again {
			met = time.Now()
		}
		err := list.DoAtOnce(steps, func(step Step) error { return r.meet(ctx, step, again) })
		switch {
		case err == nil:
			linked = cmp.Or(linked, time.Now())
			return time.Since(linked) < hold, nil
		case !errors.Is(err, errNoLink) && !cluster.Transient(err):
			return false, err
		case waited > limit:
			return false, fmt.Errorf("gave up after %v: %w", limit, err)
		case why != "" && waited > 2*banCheck:
			r.Note(fmt.Sprintf("Waiting for up to %v: %s.", limit, why))
			why = ""
		}
		linked = time.Time{}
		return true, err
	})
}

func wasForgotten(state State, step Step) bool {
	return state.Node(step.Node.ID) != nil && slices.ContainsFunc(step.Peers, func(peer *cluster.Node) bool {
		return state.Node(peer.ID) != nil && step.Node.View.Member(peer.ID) == nil
	})
}

// meet returns nil if the node has links to all the peers of a step. If send is
// set, it sends a MEET for each peer that the node lacks, or has at an old address.
func (r round) meet(ctx context.Context, step Step, send bool) error {
	conn := r.Client.Conn(step.Node)
	view, err := conn.View(ctx)
	if err != nil {
		return err
	}
	var meets []cluster.Command
	for _, peer := range step.Peers {
		entry, target := view.Member(peer.ID), r.state.MeetTarget(peer)
		lost := entry == nil || entry.Address != target.Address
		if lost || !discover.HasLink(entry) || entry.IsReplica() && entry.MasterID == "" && view.Member(peer.MasterID) != nil || inHandshake(view) {
			err = fmt.Errorf("%s %w to %s; see that the bus ports are open", step.Node, errNoLink, peer)
		}
		if lost && send {
			meets = append(meets, gossip.Meet(target))
		}
	}
	return errors.Join(err, conn.Pipeline(ctx, meets...).Err())
}

// awaitAgreement gives the servers time to resolve rival claims. A plan that was made too
// soon would mistake a master that is about to step down for a second owner.
func (r *Repairer) awaitAgreement(ctx context.Context) error {
	const maxWait = 5 * time.Second
	broadcasts := rate.Sometimes{Interval: time.Second}
	_, _ = r.Client.Await(ctx, maxWait, func(s *cluster.Snapshot) error { // the next plan resolves what is left
		if _, contested := health.Coverage(s); contested.IsZero() && health.Disputed(s).IsZero() {
			return nil
		}
		broadcasts.Do(func() {
			for _, master := range s.LiveMasters() {
				gossip.Broadcast(ctx, r.Client, master, list.Filter(s.Reachable(), func(n *cluster.Node) bool { return !knowsSlotsOf(n, master) }))
			}
		})
		return errors.New("the nodes disagree")
	})
	return context.Cause(ctx)
}

func knowsSlotsOf(viewer, master *cluster.Node) bool {
	entry := viewer.View.Member(master.ID)
	return entry != nil && entry.Slots.Equal(master.Slots)
}

func inHandshake(view *cluster.View) bool {
	return slices.ContainsFunc(view.Members, func(m cluster.Member) bool { return m.Flags.Has(cluster.FlagHandshake) && isWithKnownPeer(view, m) })
}

// isWithKnownPeer reports whether a handshake is with a known peer, and so about to end.
func isWithKnownPeer(view *cluster.View, handshake cluster.Member) bool {
	return slices.ContainsFunc(view.Members, func(m cluster.Member) bool {
		return m.Address == handshake.Address && m.Linked && !m.Flags.Has(cluster.FlagHandshake)
	})
}
