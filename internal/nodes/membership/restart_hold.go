package membership

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Unpaused is the risk of restarting a master that goes on taking writes after its last save.
const Unpaused risk.Code = "unpaused"

// hold stops the writes to a node whose data files could otherwise be wrong when it starts
// again. The caller must call resume, which does nothing to a node that has restarted.
func (r *rollingRestart) hold(ctx context.Context, s *cluster.Snapshot, stop gate.Erasure, downtime bool) (resume func(), err error) {
	resume = func() {}
	node := stop.Node
	master, conn := s.Node(node.MasterID), r.Client.Conn(node)
	var check func() error
	switch {
	case !node.Reachable():
		return resume, nil
	case downtime:
		// The command may stop it without a save, or start it without the AOF that it has now.
		check = func() error { return r.save(ctx, conn) }
	case master != nil && master.Reachable() && compat.Older(node.Info.Version(), master.Info.Version()) && node.Info["aof_enabled"] != "1":
		check = func() error { return r.emptyIfDiverged(ctx, s, stop, master) }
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
			Code: Unpaused, Flag: risk.DataLoss, Subject: string(node.ID), Remedy: "allow CLIENT PAUSE",
			Message: fmt.Sprintf("writes to %s cannot be paused (%v), so the latest are lost unless it saves as it stops", node, err),
		}); err != nil {
			return resume, err
		}
	}
	return resume, check()
}

// emptyIfDiverged is for a replica that is older than its master, and so skips the commands that
// it does not know. Its RDB file would lack them, and after a partial sync nothing would show that.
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
	rejoined := role{node: node, master: master, joining: true, linkOptional: true}
	if err := r.follow(ctx, rejoined, rejoin.Verdict); err != nil {
		return err
	}
	return r.awaitGoal(ctx, goalIn(s, rejoined))
}

// save returns when a snapshot that began after the call is on disk.
func (r *rollingRestart) save(ctx context.Context, conn cluster.Conn) error {
	if err := retry(ctx, r.syncTimeout(), func() (bool, error) {
		err := conn.Do(ctx, "BGSAVE").Err
		return compat.Is(err, compat.InProgress, compat.ChildActive), err
	}); err != nil {
		return err
	}
	return retry(ctx, r.syncTimeout(), func() (bool, error) {
		switch info, err := conn.Info(ctx, "persistence"); {
		case err != nil:
			return false, err
		case info["rdb_bgsave_in_progress"] == "1":
			return true, errors.New("the save has not ended")
		case info["rdb_last_bgsave_status"] != "ok":
			return false, fmt.Errorf("%s cannot save its data, so it was not restarted; see its log", conn.Address())
		}
		return false, nil
	})
}
