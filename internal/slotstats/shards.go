package slotstats

import (
	"context"
	"slices"

	"github.com/rcm-cli/rcm/internal/compat"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// FormerImporter returns a dead master in the shard of a Valkey master, or nil. If
// the dead one was importing slots, and on its return learns that their source has
// given them up, it claims them and raises its epoch. That wins it its whole shard
// back, and the promoted replica drops all its data to replicate it.
func FormerImporter(ctx context.Context, conn cluster.Conn, s *cluster.Snapshot, target *cluster.Node) (*cluster.Node, error) {
	dead := s.Filter(func(n *cluster.Node) bool { return n.IsMaster() && !n.Reachable() })
	if !compat.TakesAbandonedImports.On(target) || dead == nil {
		return nil, nil
	}
	// This also knows the shard of a master that has been replaced.
	reply := conn.Do(ctx, "CLUSTER", "SHARDS")
	if cluster.Unavailable(reply.Err) {
		return dead[0], nil
	}
	for _, shard := range reply.Items() {
		var ids []cluster.NodeID
		for _, node := range shard.Fields()["nodes"].Items() {
			ids = append(ids, cluster.NodeID(node.Fields()["id"].Text()))
		}
		if i := slices.IndexFunc(dead, func(n *cluster.Node) bool { return slices.Contains(ids, n.ID) }); i >= 0 && slices.Contains(ids, target.ID) {
			return dead[i], nil
		}
	}
	return nil, reply.Err
}
