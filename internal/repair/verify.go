package repair

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Verify returns what is wrong once no step is left. Unless the last plan met an obstacle,
// a cluster whose slots are in order first gets time to come up, and to sync its replicas.
func (r *Repairer) Verify(ctx context.Context, state State, last Plan) (State, []health.Finding, error) {
	isSettled := func(s *cluster.Snapshot) bool { return health.Down(s) == nil && r.unsynced(s) == nil }
	if len(last.Obstacles) == 0 && problemSlots(state.Snapshot).IsZero() && !isSettled(state.Snapshot) {
		r.Note("Waiting for the cluster to come up, and for its replicas to sync.")
		r.awaitSettled(ctx, isSettled)
		var err error
		if state, err = r.ReadState(ctx); err != nil {
			return state, nil, err
		}
	}
	strays := health.Strays(state.Cluster, state.Foreign())
	for i, finding := range strays {
		if !r.Options.Search && !finding.Nodes[0].Slots.IsZero() { // it was not asked to move them
			strays[i].Severity = health.Warning
		}
	}
	findings := slices.Concat(health.CheckAll(state.Cluster), strays, health.Refusals(state.Snapshot, r.refusals(ctx, state.Snapshot)), health.Down(state.Snapshot), r.unsynced(state.Snapshot))
	health.SortBySeverity(findings)
	return state, findings, context.Cause(ctx)
}

// awaitSettled waits for settleTimeout, or for as long as a full sync is under way, up to
// SyncTimeout. It returns no error, since what has not settled by then becomes a finding.
func (r *Repairer) awaitSettled(ctx context.Context, isSettled func(*cluster.Snapshot) bool) {
	deadline := time.Now().Add(settleTimeout)
	_, _ = r.Client.Await(ctx, cmp.Or(r.SyncTimeout, membership.DefaultSyncTimeout), func(s *cluster.Snapshot) error {
		if slices.ContainsFunc(r.unsynced(s), func(f health.Finding) bool { return f.Code == health.ReplicaSyncing }) {
			deadline = time.Now().Add(settleTimeout)
		}
		if !isSettled(s) && time.Now().Before(deadline) {
			return errors.New("the cluster has not settled")
		}
		return nil
	})
}

// unsynced reports the replicas that could not take over yet, if this run has repointed any replica.
func (r *Repairer) unsynced(s *cluster.Snapshot) []health.Finding {
	if !r.repointed {
		return nil
	}
	findings := health.BrokenLinks(s)
	for i := range findings {
		findings[i].Severity = health.Error
	}
	return findings
}

// refusals returns the owners that refuse writes. If one would meet its min-replicas-to-write
// once its replicas have synced, it first waits a little for that.
func (r *Repairer) refusals(ctx context.Context, s *cluster.Snapshot) (refusals []*nodestate.WriteRefusal) {
	const maxWait = 10 * time.Second
	if refusals = nodestate.RefusingOwners(ctx, r.Client, s); refusals == nil {
		return nil
	}
	_, _ = r.Client.Await(ctx, maxWait, func(s *cluster.Snapshot) error { // the last refusals are the outcome
		refusals = nodestate.RefusingOwners(ctx, r.Client, s)
		if slices.ContainsFunc(refusals, func(w *nodestate.WriteRefusal) bool {
			return w.Cause == nodestate.TooFewReplicas && int64(len(liveReplicas(s, w.Node))) > w.Node.Info.Int("min_slaves_good_slaves")
		}) {
			return errors.New("a replica has yet to sync")
		}
		return nil
	})
	return refusals
}
