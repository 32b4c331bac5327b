package move

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/move/arrival"
	"github.com/rcm-cli/rcm/internal/move/atomicmigration"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/move/setslot"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// verify returns nil once every node shows the slots that have moved, so that the
// next phase, or the next command, can start at once.
func (r *run) verify(ctx context.Context, all moveStates) error {
	// Gossip cannot reach a node that its peers have given up on.
	viewers := r.snapshot.Filter(func(n *cluster.Node) bool { return n.Reachable() && !n.Flags.Has(cluster.FlagFailed) })
	unheard := map[*cluster.Node][]*cluster.Node{}
	var lag error
	note := func(speaker *cluster.Node, knows func(*cluster.Member) bool, what string) {
		if behind := unaware(viewers, speaker.ID, knows); len(behind) > 0 {
			unheard[speaker], lag = behind, method.Retryf("%s has not heard that %s %s", behind[0], speaker, what)
		}
	}
	for _, states := range list.GroupBy(all, func(l moveState) cluster.NodeID { return l.target.ID }) {
		done := slotsOn(moveStates(states).done())
		note(states[0].target.Node, func(m *cluster.Member) bool { return done.Minus(m.Slots).IsZero() }, "owns "+phrase.Slots(done))
	}
	broadcastDue := lag != nil && list.Every(slices.Collect(maps.Keys(unheard)), compat.BroadcastsClaims.On)

	// A source that is left without slots may turn into a replica, with its replicas.
	for _, states := range list.GroupBy(all, func(l moveState) cluster.NodeID { return l.source.ID }) {
		for _, id := range states[0].from.members {
			if node := r.snapshot.Node(id); states[0].source.Slots.IsZero() && slices.Contains(viewers, node) {
				note(node, func(m *cluster.Member) bool { return m.MasterID == node.MasterID }, "has changed its role")
			}
		}
	}
	if lag != nil {
		// The target's own broadcast usually arrives in a moment, and a MEET takes longer to settle.
		if r.lags++; !broadcastDue || r.lags > 12 {
			r.announcer.AnnounceAll(ctx, unheard)
		}
		return lag
	}
	// The masters that rcm can reach may be a minority, so their agreement is not enough.
	if err := r.requireHeard(ctx, targetsOf(all.done())...); err != nil {
		return err
	}
	return r.checkQuiet(ctx, slotsOn(all.done()), viewers)
}

// checkQuiet looks for what is left over from the run.
func (r *run) checkQuiet(ctx context.Context, done cluster.SlotSet, viewers []*cluster.Node) error {
	for _, node := range viewers {
		if open := node.View.Open().Intersect(done); !open.IsZero() {
			// On Valkey, a replica that syncs during a move gets the markers with the data, and can miss
			// the command that ends them. So its master sends it STABLE. The next snapshot shows a failure.
			if master := r.snapshot.Node(node.MasterID); master != nil && master.Reachable() && master.View.Open().Intersect(open).IsZero() {
				_ = setslot.Apply(ctx, endpoint.Of(r.mover.client, r.snapshot, master), open, maxConnectionsToNode, setslot.Stable)
			}
			return method.Retryf("%s still has %s open", node, phrase.Slots(open))
		}
		if r.announcer.HasAnnounced(node.ID) && slices.ContainsFunc(node.View.Members, func(m cluster.Member) bool { return m.Flags.Has(cluster.FlagHandshake) }) {
			return method.Retryf("%s is in a handshake", node)
		}
		if node.IsMaster() && node.Info.Int("cluster_slot_migration_active_trim_running") > 0 {
			return method.Retryf("%s is still deleting the keys that it gave away", node)
		}
	}
	if past := r.ledger.read(); past.started.Minus(past.closed).IsZero() {
		return nil
	}
	jobs, err := atomicmigration.Active(ctx, r.mover.client, r.snapshot)
	if len(jobs) > 0 {
		return method.Retryf("the atomic migration of %s has not ended", phrase.Slots(jobs[0].Slots))
	}
	return err
}

// The rest checks the data: after each window, and again at the end of each phase.

// watchTargets starts to follow the replicas of every target.
func (r *run) watchTargets(ctx context.Context) {
	notes := replicas.Notes{Waiting: r.mover.notifier(advice.Info), Skipped: r.mover.notifier(advice.Alert)}
	cluster.AskAll(list.GroupBy(r.plan.all(), func(m Move) cluster.NodeID { return m.To }), func(moves []Move) struct{} {
		target := r.snapshot.Node(moves[0].To)
		r.shards[target.ID].replicas = replicas.NewWatch(ctx, r.mover.client, r.snapshot, target, notes)
		// The run's own checks cover only the slots that it moves.
		for id, d := range replicas.Diverged(ctx, r.mover.client, r.snapshot, r.snapshot.Replicas(target.ID), time.Second) {
			if d.IsCertain() {
				r.mover.notef(advice.Alert, "%s had diverged from its master %s before this move: %s; 'rcm check' says how to mend that", r.snapshot.Node(id), target, d)
			}
		}
		return struct{}{}
	})
}

// checkArrival looks on the target for what manifests list. A loss also cancels the
// atomic jobs of other workers.
func (r *run) checkArrival(ctx context.Context, target endpoint.Endpoint, slots cluster.SlotSet, manifests ...*arrival.Manifest) error {
	found, err := arrival.Verify(ctx, target, slots, manifests...)
	if err != nil && found.Lost.IsZero() {
		return err
	}
	if found.Doubt != "" {
		r.mover.notef(advice.Alert, "%s", found.Doubt)
	}
	if err != nil {
		r.ledger.Lost(found.Lost, err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for slot := range slots.All() {
		r.found[slot] = found.Counts[slot]
	}
	return err
}

// countRest counts the keys in the slots that a failed run has closed and not checked. For a
// target that does not answer, it takes the source's count.
func (r *run) countRest(ctx context.Context, before *cluster.Snapshot) {
	unchecked := r.ledger.read().closed.Minus(slotstats.Slots(r.found))
	for _, move := range r.plan.all() {
		slots := move.Slots.Intersect(unchecked)
		counts := slotstats.Within(r.counts, slots)
		if target := r.snapshot.Node(r.shards[move.To].master); !slots.IsZero() && target != nil && target.Reachable() {
			if found, err := slotstats.Count(ctx, r.mover.client.Conn(target), slotstats.Databases(before.Node(move.From)), slots); err == nil {
				counts = found
			}
		}
		maps.Copy(r.found, counts)
	}
}

// forEachTarget calls check with each target's shard, and the slots that it has taken.
func (r *run) forEachTarget(ctx context.Context, all moveStates, check func(*shard, endpoint.Endpoint, cluster.SlotSet) error) error {
	return firstFatal(cluster.AskAll(list.GroupBy(all.done(), routeTarget), func(routes []route) error {
		target, err := r.mover.endpoint(ctx, r.snapshot, routes[0].target.Node)
		if err != nil {
			return err
		}
		return check(routes[0].to, target, slotsOn(routes))
	}))
}

// recheck looks for the keys again on a target that has restarted or failed over, before
// it is given more.
func (r *run) recheck(ctx context.Context, all moveStates) error {
	return r.forEachTarget(ctx, all, func(shard *shard, target endpoint.Endpoint, slots cluster.SlotSet) error {
		if shard.checkedRun == target.Info["run_id"] {
			return nil
		}
		err := r.checkArrival(ctx, target, slots, shard.manifests...)
		if err == nil {
			shard.checkedRun = target.Info["run_id"]
		}
		return err
	})
}

// confirm returns nil once each target and its replicas hold the keys of the slots
// that are done, and it takes writes. An interrupted run waits for no replica.
func (r *run) confirm(ctx context.Context, all moveStates) error {
	return r.forEachTarget(ctx, all, func(shard *shard, target endpoint.Endpoint, slots cluster.SlotSet) error {
		if err := r.checkArrival(ctx, target, slots, shard.manifests...); err != nil || r.interrupt.Err() != nil {
			return err
		}
		if err := shard.replicas.Confirm(r.interrupt, slots); err != nil {
			// The target may have dropped slots since the snapshot: see recoverDropped.
			if view, viewErr := target.Conn.View(ctx); viewErr == nil && !slots.Minus(view.Own().Slots).IsZero() {
				return method.Retry(err)
			}
			return r.unlessInterrupted(err)
		}
		if err := shard.replicas.Unconfirmed(); err != nil {
			return method.Retry(err)
		}
		return nodestate.CheckWritable(ctx, r.mover.client, target.Node)
	})
}

// unlessInterrupted makes the error of a wait retryable after an interrupt, so that the run
// goes on to close its open slots.
func (r *run) unlessInterrupted(err error) error {
	if err != nil && r.interrupt.Err() != nil {
		return method.Retry(err)
	}
	return err
}
