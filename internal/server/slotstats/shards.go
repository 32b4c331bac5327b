package slotstats

import (
	"context"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/discover"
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
	shards, err := discover.ReadShards(ctx, conn)
	if cluster.Unavailable(err) {
		return dead[0], nil
	}
	shard := shards.Of(target.ID)
	if i := slices.IndexFunc(dead, func(n *cluster.Node) bool { return slices.Contains(shard.Nodes, n.ID) }); i >= 0 {
		return dead[i], nil
	}
	return nil, err
}
