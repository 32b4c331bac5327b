package reshard

import (
	"context"
	"errors"
	"maps"
	"time"

	"github.com/rcm-cli/rcm/internal/move/arrival"
	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The checks of the data: after each window, and again at the end of each phase.

// watchTargets starts to follow the replicas of every target.
func (r *run) watchTargets(ctx context.Context) {
	notes := replicas.Notes{
		Waiting: func(text string) { r.mover.notef(LevelInfo, "%s", text) },
		Skipped: func(text string) { r.mover.notef(LevelAlert, "%s", text) },
	}
	cluster.AskAll(groupBy(r.plan.all(), func(m Move) cluster.NodeID { return m.To }), func(moves []Move) struct{} {
		target := r.snapshot.Node(moves[0].To)
		r.shards[target.ID].replicas = replicas.NewWatch(ctx, r.mover.client, r.snapshot, target, notes)
		// The run's own checks cover only the slots that it moves.
		for id, d := range replicas.Diverged(ctx, r.mover.client, r.snapshot, r.snapshot.Replicas(target.ID), time.Second) {
			if d.IsCertain() {
				r.mover.notef(LevelAlert, "%s had diverged from its master %s before this move: %s; 'rcm check' says how to mend that", r.snapshot.Node(id), target, d)
			}
		}
		return struct{}{}
	})
}

// takeManifest lists what a window holds, before it moves.
func (r *run) takeManifest(ctx context.Context, w route, byJob bool) (*arrival.Manifest, error) {
	manifest, err := arrival.Take(ctx, w.source, w.target, w.slots, byJob)
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	w.to.manifests = append(w.to.manifests, manifest)
	return manifest, nil
}

// checkArrival looks on the target for what manifests list. A loss also cancels the
// atomic jobs of other workers.
func (r *run) checkArrival(ctx context.Context, target migrate.Endpoint, slots cluster.SlotSet, manifests ...*arrival.Manifest) error {
	found, err := arrival.Verify(ctx, target, slots, manifests...)
	loss, lost := errors.AsType[*arrival.LossError](err)
	if err != nil && !lost {
		return err
	}
	if found.Doubt != "" {
		r.mover.notef(LevelAlert, "%s", found.Doubt)
	}
	if lost {
		r.noteLost(loss.Slots, err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for slot := range slots.All() {
		delete(r.found, slot)
	}
	maps.Copy(r.found, found.Counts)
	r.counted = r.counted.Union(slots)
	return err
}

// countRest counts the keys in the slots that a failed run has closed and not checked. For a
// target that does not answer, it takes the source's count.
func (r *run) countRest(ctx context.Context, before *cluster.Snapshot) {
	for _, move := range r.plan.all() {
		slots := move.Slots.Intersect(r.closed).Minus(r.counted)
		counts := within(r.counts, slots)
		if target := r.snapshot.Node(r.shards[move.To].master); !slots.IsZero() && target != nil && target.Reachable() {
			if found, err := slotstats.Count(ctx, r.mover.client.Conn(target), slotstats.Databases(before.Node(move.From)), slots); err == nil {
				counts = found
			}
		}
		maps.Copy(r.found, counts)
	}
}

// noteLost ends the run once its open slots are closed.
func (r *run) noteLost(slots cluster.SlotSet, cause error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slots.Minus(r.lost).IsZero() {
		r.lost, r.losses = r.lost.Union(slots), append(r.losses, cause)
	}
	r.stop(cause)
}

// forEachTarget calls check with each target's shard, and the slots that it has taken.
func (r *run) forEachTarget(ctx context.Context, all moveStates, check func(*shard, migrate.Endpoint, cluster.SlotSet) error) error {
	done := all.routes(func(l moveState) cluster.SlotSet { return l.done })
	return firstFatal(cluster.AskAll(groupBy(done, func(r route) cluster.NodeID { return r.target.ID }), func(routes []route) error {
		var slots cluster.SlotSet
		for _, route := range routes {
			slots = slots.Union(route.slots)
		}
		target, err := r.mover.endpoint(ctx, routes[0].target.Node)
		if err != nil {
			return err
		}
		return check(routes[0].to, target, slots)
	}))
}

// recheck looks for the keys again on a target that has restarted or failed over, before
// it is given more.
func (r *run) recheck(ctx context.Context, all moveStates) error {
	return r.forEachTarget(ctx, all, func(shard *shard, target migrate.Endpoint, slots cluster.SlotSet) error {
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
	return r.forEachTarget(ctx, all, func(shard *shard, target migrate.Endpoint, slots cluster.SlotSet) error {
		if err := r.checkArrival(ctx, target, slots, shard.manifests...); err != nil || r.interrupt.Err() != nil {
			return err
		}
		if err := shard.replicas.Confirm(r.interrupt, slots); err != nil {
			// The target may have dropped slots since the snapshot: see recoverDropped.
			if view, viewErr := target.Conn.View(ctx); viewErr == nil && !slots.Minus(view.Own().Slots).IsZero() {
				return retryableError{err}
			}
			return r.unlessInterrupted(err)
		}
		if err := shard.replicas.Unconfirmed(); err != nil {
			return retryableError{err}
		}
		return nodestate.CheckWritable(ctx, r.mover.client, target.Node)
	})
}

// unlessInterrupted lets a wait that was cut short lead to the run's orderly end.
func (r *run) unlessInterrupted(err error) error {
	if r.interrupt.Err() != nil {
		return retryableError{err}
	}
	return err
}
