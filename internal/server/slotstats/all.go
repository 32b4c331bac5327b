package slotstats

import (
	"context"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// All counts every key of a node. Own is its slots or, for a replica, its master's. Hidden is the number
// of keys that a replica does not count by slot. As for [CountForeign], nothing else may be moving slots.
func All(ctx context.Context, conn cluster.Conn, node *cluster.Node, own cluster.SlotSet) (counts Counts, hidden int64, err error) {
	databases, slots := Databases(node), own
	for _, database := range databases {
		if !allKeysWithin(ctx, conn.Database(database), own) {
			slots = cluster.AllSlots()
		}
	}
	if node.IsMaster() {
		counts, err = CountForeign(ctx, conn, node, slots)
		return counts, 0, err
	}
	if counts, err = Count(ctx, conn, databases, slots); err == nil && hidesStrays(node) {
		if hidden, err = hiddenOnReplica(ctx, conn, own); compat.Is(err, compat.Denied, compat.UnknownCommand) {
			hidden, err = max(node.Info.Keys()-Total(counts), 0), nil // less exact, if it takes writes
		}
	}
	return counts, hidden, err
}

// hiddenOnReplica reads the total from INFO, since a replica's DBSIZE leaves those keys out.
func hiddenOnReplica(ctx context.Context, conn cluster.Conn, own cluster.SlotSet) (int64, error) {
	inSlots, info, err := countWith(ctx, conn, own, cluster.Command{"INFO", "keyspace"})
	_, fields, _ := strings.Cut(info.Text(), "db0:")
	return cluster.Info{"db0": fields}.Keys() - inSlots, err
}
