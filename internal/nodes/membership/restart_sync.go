package membership

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	syncDelay, maxSyncReplicas = "repl-diskless-sync-delay", "repl-diskless-sync-max-replicas"

	// While the delay is 0, the other setting has no effect. It then holds this number plus the
	// delay, so that a later run can put that back.
	savedDelay = 1_000_000
)

// skipSyncDelay starts a replica's full sync now. Its master would wait some seconds for more
// replicas, and none is coming.
func (r *rollingRestart) skipSyncDelay(ctx context.Context, s *cluster.Snapshot, replica *cluster.Node) {
	waits := func(info cluster.Info) bool {
		return awaitsSnapshot(info) && info["rdb_bgsave_in_progress"] != "1" && info["aof_rewrite_in_progress"] != "1"
	}
	master := s.Node(replica.MasterID)
	if master == nil || !waits(master.Info) {
		return
	}
	conn := r.Client.Conn(master)
	settings, _ := conn.Config(ctx, syncDelay, maxSyncReplicas) // without them, the sync begins after the delay
	if settings.Int(syncDelay) <= 1 || settings[maxSyncReplicas] != "0" {
		return
	}
	ctx, saved := context.WithoutCancel(ctx), savedDelay+settings.Int(syncDelay)
	if cluster.Refused(conn.Do(ctx, "CONFIG", "SET", syncDelay, "0", maxSyncReplicas, strconv.FormatInt(saved, 10)).Err) {
		return
	}
	// A master looks once a second.
	_ = poll.Schedule{Interval: 20 * time.Millisecond, Timeout: 2 * time.Second}.While(ctx, func() bool { // ctx does not end
		info, _ := conn.Info(ctx, "persistence", "replication")
		return waits(info)
	})
	r.restoreSyncDelay(ctx, master, saved)
}

func (r *rollingRestart) restoreSyncDelay(ctx context.Context, node *cluster.Node, saved int64) {
	if saved < savedDelay {
		return
	}
	delay := strconv.FormatInt(saved-savedDelay, 10)
	if err := r.Client.Conn(node).Do(ctx, "CONFIG", "SET", syncDelay, delay, maxSyncReplicas, "0").Err; err != nil {
		r.report(Warning(fmt.Sprintf("a temporary setting may be left on %s (%v); run there: CONFIG SET %s %s %s 0", node, err, syncDelay, delay, maxSyncReplicas)))
	}
}
