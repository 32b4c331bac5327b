package membership

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/holder"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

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
	resume = func() {}
	node := stop.Node
	master, conn := s.Node(node.MasterID), r.Client.Conn(node)
	var updateFiles func() error
	switch {
	case !node.Reachable():
		return resume, nil
	case downtime:
		// Save first: the user's command may stop the node without a save, or start it without its AOF.
		updateFiles = func() error {
			return r.runDiskJob(ctx, conn, saveRDB, fmt.Errorf("%s cannot save its data, so it was not restarted; see its log", conn.Address()))
		}
	case master != nil && master.Reachable() && compat.Older(node.Info.Version(), master.Info.Version()) && node.Info["aof_enabled"] != "1":
		updateFiles = func() error { return r.emptyIfDiverged(ctx, s, stop, master) }
	default:
		return resume, nil
	}
	// The pause ends by itself if rcm is killed.
	longest := strconv.FormatInt((r.restarter.Timeout + r.settleTimeout()).Milliseconds(), 10)
	switch err := conn.Do(ctx, "CLIENT", "PAUSE", longest, "WRITE").Err; {
	case err == nil:
		resume = func() { conn.Do(context.WithoutCancel(ctx), "CLIENT", "UNPAUSE") }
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
	return resume, updateFiles()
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
