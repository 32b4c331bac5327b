package membership

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/holder"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Restarter restarts one node. It may return before the node has stopped.
type Restarter struct {
	Run     func(context.Context, *cluster.Node) error
	Timeout time.Duration
}

type rollingRestart struct {
	Operator
	plan      *RestartPlan
	restarter Restarter
	// upAt is when each node that is done was seen to have restarted.
	upAt      map[cluster.NodeID]time.Time
	restarted []*cluster.Node
}

// Restart runs a rolling restart. It returns the nodes that are back and ready, even with an error.
func (o Operator) Restart(ctx context.Context, plan *RestartPlan, restarter Restarter) ([]*cluster.Node, error) {
	r := &rollingRestart{Operator: o, plan: plan, restarter: restarter, upAt: map[cluster.NodeID]time.Time{}}
	err := r.run(ctx)
	return r.restarted, err
}

func (r *rollingRestart) run(ctx context.Context) error {
	for _, node := range r.plan.cluster.Reachable() { // an earlier run may have been killed in skipSyncDelay
		settings, _ := r.Client.Conn(node).Config(ctx, maxSyncReplicas) // if CONFIG is denied, that run changed nothing
		r.restoreSyncDelay(ctx, node, settings.Int(maxSyncReplicas))
	}
	for _, node := range r.plan.Done { // an earlier run may have been killed before one of these was ready
		r.upAt[node.ID] = time.Now()
		if node.IsReplica() && !linkIsUp(node.Info) || node.Flags.Has(cluster.FlagFailed|cluster.FlagSuspected) {
			if _, err := r.awaitReady(ctx, node, nil); err != nil {
				return err
			}
		}
	}
	for _, step := range r.plan.Steps {
		if step.Restart {
			if err := r.restart(ctx, step); err != nil {
				return err
			}
		}
		// Promote it back at once, so that a later run can tell who was the master. A restart ends the cooldown.
		if step.Master && (step.Restart || !ownsSlots(step.Node)) {
			if err := r.promote(ctx, step.Node.ID); err != nil {
				return err
			}
		}
	}
	s, err := r.observeHealthy(ctx)
	if err == nil {
		r.warnOfMigrations(s)
	}
	for _, step := range r.plan.Steps {
		if err == nil && step.Master && (s.Node(step.Node.ID) == nil || !ownsSlots(s.Node(step.Node.ID))) { // the servers have failed it over
			err = r.promote(ctx, step.Node.ID)
		}
	}
	return err
}

// warnOfMigrations names the replicas that the servers have migrated to another shard during the run.
func (r *rollingRestart) warnOfMigrations(s *cluster.Snapshot) {
	before := r.plan.cluster
	for _, node := range s.Filter((*cluster.Node).IsReplica) {
		was, master := before.Node(node.ID), before.Node(node.MasterID)
		if was != nil && master != nil && was.Reachable() && cmp.Or(was.MasterID, was.ID) != cmp.Or(master.MasterID, master.ID) {
			r.report(Warning(fmt.Sprintf("%s has moved by itself to the shard of %s (replica migration); 'rcm spread' evens the shards out again", node, master)))
		}
	}
}

func (r *rollingRestart) observeHealthy(ctx context.Context) (*cluster.Snapshot, error) {
	return r.Client.Await(ctx, r.settleTimeout(), func(s *cluster.Snapshot) error { return health.Require(s) })
}

func (r *rollingRestart) find(ctx context.Context, id cluster.NodeID) (*cluster.Snapshot, *cluster.Node, error) {
	s, err := r.observeHealthy(ctx)
	if err != nil {
		return nil, nil, err
	}
	if s.Node(id) == nil {
		return nil, nil, leftError(id)
	}
	return s, s.Node(id), nil
}

func (r *rollingRestart) restart(ctx context.Context, step RestartStep) error {
	s, node, err := r.find(ctx, step.Node.ID)
	if err == nil && ownsSlots(node) && !step.Downtime {
		if err = r.demote(ctx, s, node); err == nil {
			s, node, err = r.find(ctx, node.ID)
		}
	}
	if err != nil {
		return err
	}
	if err := poll.Sleep(ctx, time.Until(r.notBefore(s, node, step))); err != nil {
		return err
	}
	if err := r.awaitLockElsewhere(ctx, s, node); err != nil {
		return err
	}
	facts, err := r.ReadFacts(ctx, s.Filter(func(n *cluster.Node) bool { return n == node || n.ID == node.MasterID })...)
	if err != nil {
		return err
	}
	stop, err := gate.Erase(s, gate.Erasure{Node: node, Restart: true}, facts)
	if err = cmp.Or(err, stop.Admit(r.Consent)); err != nil {
		return err
	}
	resume, err := r.hold(ctx, s, stop, step.Downtime)
	defer resume()
	if err != nil {
		return err
	}
	return r.runCommand(ctx, s, node, step)
}

// runCommand restarts a node, and returns when it is back with all that it had.
func (r *rollingRestart) runCommand(ctx context.Context, s *cluster.Snapshot, node *cluster.Node, step RestartStep) (err error) {
	var before standing
	if node.Reachable() {
		if before, err = r.readStanding(ctx, node); err != nil {
			return err
		}
	}
	if node.Reachable() && !step.Downtime {
		if view, err := r.Client.Conn(node).View(ctx); err != nil {
			return err
		} else if !view.Own().Slots.IsZero() {
			return fmt.Errorf("%s has just become a master, so it was not restarted", node)
		}
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	r.report(Step{Action: Restart, Node: node})
	loaded := func() cluster.Info { return nil }
	if step.Downtime {
		// Writes must stay paused until the master has restarted, which may be after the command returns.
		ctx = context.WithoutCancel(ctx)
		loaded = r.watchLoad(ctx, node)
	}
	// An interrupt does not cancel the command, since that could leave the node stopped.
	err = r.restarter.Run(context.WithoutCancel(ctx), node)
	var back *cluster.Node
	if err == nil {
		back, err = r.awaitReady(ctx, node, s)
	}
	info := loaded()
	switch {
	case err != nil && step.Downtime:
		return errors.Join(err, fmt.Errorf("if %s has not stopped, it takes writes again, and a restart without a save would lose those", node))
	case err != nil:
		return err
	case step.Downtime && info == nil:
		info = back.Info
	}
	r.upAt[node.ID], r.restarted = time.Now(), append(r.restarted, back)
	return r.checkComeback(ctx, back, before, info)
}

func (r *rollingRestart) demote(ctx context.Context, s *cluster.Snapshot, master *cluster.Node) error {
	candidates := r.plan.successors(s.Replicas(master.ID), func(n *cluster.Node) bool { return !r.upAt[n.ID].IsZero() })
	if len(candidates) == 0 {
		return advice.Errorf("%s is a master, and has no restarted replica that could take over; see: %s", master, advice.Run("check", s.Entry))
	}
	if err := r.HandOver(ctx, s, master, candidates, true); err != nil {
		return err
	}
	// This wait only spares clients a failed call, so the restart goes on even if they keep calling.
	_, err := r.awaitQuiet(ctx, master, false, 300*time.Millisecond, briefWait)
	return err
}

func (r *rollingRestart) promote(ctx context.Context, id cluster.NodeID) error {
	s, node, err := r.find(ctx, id)
	if err != nil || node.IsMaster() {
		return err
	}
	master := s.Node(node.MasterID)
	if master == nil {
		return leftError(node.MasterID)
	}
	// The gate lets an old master follow a newer one, as in an upgrade. No restart is coming for this one.
	if err := compat.CheckLoads(master, node, compat.Abilities{}, compat.Abilities{}); err != nil && node.Reachable() {
		return fmt.Errorf("%w, so that is not promoted; upgrade %s first", err, master)
	}
	return r.HandOver(ctx, s, master, []*cluster.Node{node}, false)
}

// notBefore returns the earliest time for a node's restart. A later run reads from the uptimes which
// nodes this run has restarted, and that a master came after its replicas. So those start times must
// be further apart than [startTimeError].
func (r *rollingRestart) notBefore(s *cluster.Snapshot, node *cluster.Node, step RestartStep) time.Time {
	earliest := r.plan.Since.Add(startTimeError)
	for _, sibling := range s.Replicas(node.MasterID) {
		if after := r.upAt[sibling.ID].Add(2 * startTimeError); step.Master && after.After(earliest) {
			earliest = after
		}
	}
	return earliest
}

// awaitLockElsewhere waits briefly, in a small cluster, until another node holds rcm's lock. The lock
// is a subscription on the nodes, and would be lost if the only node that has it were restarted.
func (r *rollingRestart) awaitLockElsewhere(ctx context.Context, s *cluster.Snapshot, node *cluster.Node) error {
	const enough = 3
	others := answering(s.Nodes, func(n *cluster.Node) bool { return n != node })
	if len(others) == 0 || len(others) > enough {
		return nil
	}
	return poll.Schedule{Interval: pollInterval, Timeout: 3 * time.Second}.While(ctx, func() bool {
		return !slices.ContainsFunc(others, func(other *cluster.Node) bool {
			subscribers, err := holder.Subscribers(ctx, r.Client.Conn(other))
			return subscribers > 0 || cluster.Unavailable(err)
		})
	})
}

// hold pauses the writes to a node whose data files could otherwise be wrong when it starts again, and
// brings those files up to date. The caller must call resume, which is harmless after a restart.
func (r *rollingRestart) hold(ctx context.Context, s *cluster.Snapshot, stop gate.Erasure, downtime bool) (resume func(), err error) {
	node, resume := stop.Node, func() {}
	master, conn := s.Node(node.MasterID), r.Client.Conn(node)
	mayDiverge := master != nil && master.Reachable() && compat.Older(node.Info.Version(), master.Info.Version()) && node.Info["aof_enabled"] != "1"
	if !node.Reachable() || !downtime && !mayDiverge {
		return resume, nil
	}
	// The pause ends by itself if rcm is killed.
	switch err := conn.Do(ctx, pipeline.Pause(r.restarter.Timeout+r.settleTimeout())...).Err; {
	case err == nil:
		resume = func() { conn.Do(context.WithoutCancel(ctx), pipeline.Unpause...) }
	case !compat.Barred(err):
		return resume, err
	case downtime && node.Info["aof_enabled"] != "1":
		if err := r.Consent.Require(risk.Risk{
			Code: unpaused, Flag: risk.DataLoss, Subject: string(node.ID), Remedy: "allow CLIENT PAUSE",
			Message: fmt.Sprintf("writes to %s cannot be paused (%v), so the latest are lost unless it saves as it stops", node, err),
		}); err != nil {
			return resume, err
		}
	}
	if !downtime {
		return resume, r.emptyIfDiverged(ctx, s, stop, master)
	}
	// Save first: the user's command may stop the node without a save, or start it without its AOF.
	return resume, r.runDiskJob(ctx, conn, saveRDB, fmt.Errorf("%s cannot save its data, so it was not restarted; see its log", conn.Address()))
}

// emptyIfDiverged forces a full sync on a replica that has skipped commands of its newer master. Its
// RDB file would lack those writes, and after a partial sync nothing would show that.
func (r *rollingRestart) emptyIfDiverged(ctx context.Context, s *cluster.Snapshot, stop gate.Erasure, master *cluster.Node) error {
	node, conn := stop.Node, r.Client.Conn(stop.Node)
	info, err := conn.Info(ctx, "server", "stats")
	if err != nil || slotstats.RejectedWrites(ctx, conn, info) == 0 {
		return err
	}
	r.report(Warning(fmt.Sprintf("%s has rejected commands of its newer master %s, so it is emptied, and will sync in full", node, master)))
	// Only a reset makes a replica forget its offset. It also forgets its peers, so do not stop half-way.
	ctx = context.WithoutCancel(ctx)
	rejoin, err := gate.Follow(s, gate.Following{Node: node, Master: master, AllowLockedOut: true}, nil)
	if err == nil {
		err = r.reset(ctx, stop, false)
	}
	if err != nil {
		return err
	}
	rejoined := role{node: node, master: master, joining: true, linkOptional: true, verdict: rejoin.Verdict}
	if err := r.follow(ctx, rejoined); err != nil {
		return err
	}
	return r.awaitGoal(ctx, goal{roles: withObservers(s, rejoined)})
}
