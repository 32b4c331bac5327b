package nodestate

import (
	"context"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// RefusingOwners asks each master that serves slots whether it takes writes.
func RefusingOwners(ctx context.Context, client *cluster.Client, s *cluster.Snapshot) []*WriteRefusal {
	owners := s.Filter(func(n *cluster.Node) bool { return Of(n) == Ready && !n.Slots.IsZero() })
	refusals := cluster.AskAll(owners, func(owner *cluster.Node) *WriteRefusal {
		if cause, refuses := causeOfRefusal(ctx, client, owner); refuses {
			return &WriteRefusal{owner, cause, owner.Info}
		}
		return nil
	})
	return slices.DeleteFunc(refusals, func(r *WriteRefusal) bool { return r == nil })
}

func causeOfRefusal(ctx context.Context, client *cluster.Client, owner *cluster.Node) (_ Cause, refuses bool) {
	conn := client.Conn(owner)
	closed := owner.Slots.Minus(owner.View.Open())
	if closed.IsZero() {
		return inferRefusal(ctx, conn, owner.Info)
	}
	// Servers treat an empty SETRANGE as a write that needs memory, but it changes
	// nothing and is not replicated. A paused node delays the reply; the short timeout
	// keeps the client from marking it as unresponsive.
	err := conn.WithTimeout(client.Options().Timeout/2).Do(ctx, "SETRANGE", keyname.InAny(closed, "rcm:none"), "0", "").Err
	switch {
	case cluster.Unavailable(err):
		return inferRefusal(ctx, conn, owner.Info)
	case compat.Is(err, compat.NoReplicas):
		return TooFewReplicas, true
	case compat.Is(err, compat.SaveFailed):
		return SaveFailed, true
	case compat.Is(err, compat.OutOfMemory):
		return OutOfMemory, true
	}
	return Paused, isTimeout(err) && conn.Do(ctx, "CLUSTER", "MYID").Err == nil
}

// inferRefusal is for a user who may not write. Only Valkey's INFO shows a pause.
func inferRefusal(ctx context.Context, conn cluster.Conn, info cluster.Info) (_ Cause, refuses bool) {
	// Whether a failed save stops writes depends on settings, which by default it does.
	saveFailed := info["aof_last_write_status"] == "err" || info["rdb_last_bgsave_status"] == "err"
	switch {
	case saveFailed && conn.Do(ctx, "PING").Err != nil:
		return SaveFailed, true
	case isFull(info):
		return OutOfMemory, true
	case info["min_slaves_good_slaves"] != "":
		settings, _ := conn.Config(ctx, "min-replicas-to-write") // if that is denied, it is at least 1
		if info.Int("min_slaves_good_slaves") < max(settings.Int("min-replicas-to-write"), 1) {
			return TooFewReplicas, true
		}
	}
	return Paused, info["paused_actions"] == "write" && info["paused_reason"] == "client_pause"
}
