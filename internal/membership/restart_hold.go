package membership

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/rcm-cli/rcm/internal/compat"
	"github.com/rcm-cli/rcm/internal/slotstats"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// hold stops the writes to a node whose data files could otherwise be wrong when it starts
// again. The caller must call resume, which does nothing to a node that has restarted.
func (r *rollingRestart) hold(ctx context.Context, s *cluster.Snapshot, node *cluster.Node, downtime bool) (resume func(), err error) {
	resume = func() {}
	master, conn := s.Node(node.MasterID), r.Client.Conn(node)
	var check func() error
	switch {
	case !node.Reachable():
		return resume, nil
	case downtime:
		// The command may stop it without a save, or start it without the AOF that it has now.
		check = func() error { return r.save(ctx, conn) }
	case master != nil && master.Reachable() && compat.Older(node.Info.Version(), master.Info.Version()) && savesOffset(ctx, conn, node):
		check = func() error { return checkNothingRejected(ctx, conn, node, master) }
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
		r.report(Warning(fmt.Sprintf("writes to %s cannot be paused (%v), so the latest are lost unless it saves as it stops", node, err)))
	}
	return resume, check()
}

// savesOffset reports whether a replica may go on from where it has stopped, with no full sync.
func savesOffset(ctx context.Context, conn cluster.Conn, node *cluster.Node) bool {
	settings, err := conn.Config(ctx, "save")
	return node.Info["aof_enabled"] != "1" && (err != nil || settings["save"] != "")
}

// checkNothingRejected is for a replica that is older than its master. It skips the commands that
// it does not know, and after a restart and a partial sync nothing would show that it lacks them.
func checkNothingRejected(ctx context.Context, conn cluster.Conn, node, master *cluster.Node) error {
	info, err := conn.Info(ctx, "server", "stats")
	if err != nil || slotstats.RejectedWrites(ctx, conn, info) == 0 {
		return err
	}
	return fmt.Errorf("%s has rejected commands of its newer master %s, and its RDB file would lack them; "+
		"upgrade it by hand, and delete that file before it starts, so that it syncs in full", node, master)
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
