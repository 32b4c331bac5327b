package membership

import (
	"context"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// awaitOneShard waits until every peer has the replica and its master in one shard. Shard IDs
// spread more slowly than roles. A peer with an old one drops the shard's slots in the failover,
// and can take the two nodes for each other's replicas, on which Valkey 9.1 loops forever.
// A MEET carries no shard ID, so only the regular pings can bring it.
func (o Operator) awaitOneShard(ctx context.Context, s *cluster.Snapshot, replica, master *cluster.Node) error {
	peers := answering(s.Nodes, compat.FailoverNeedsShardID.On)
	if len(peers) == 0 {
		return nil
	}
	// A master before Redis 7.2 has no shard ID, so the peers never come to agree on one.
	id := o.Client.Conn(master).Do(ctx, "CLUSTER", "MYSHARDID").Text()
	if id == "" {
		return nil
	}
	behind := peers
	return retry(ctx, o.settleTimeout(), func() (bool, error) {
		behind = slices.Concat(cluster.AskAll(behind, func(peer *cluster.Node) []*cluster.Node {
			shards, _ := discover.ReadShards(ctx, o.Client.Conn(peer)) // one that will not say cannot be waited for
			if showsOldShardID(shards, replica.ID, master.ID, id) {
				return []*cluster.Node{peer}
			}
			return nil
		})...)
		if len(behind) == 0 {
			return false, nil
		}
		o.report(Waiting{Ready: len(peers) - len(behind), Nodes: len(peers), For: "the nodes to learn the shard's ID"})
		return true, fmt.Errorf("%s was not promoted: CLUSTER SHARDS on %s does not show it in the shard of %s yet, and a failover could hang such a node; try again, or raise --settle-timeout",
			replica, phrase.List(behind), master)
	})
}

func showsOldShardID(shards discover.Shards, replica, master cluster.NodeID, id string) bool {
	shard := shards.Of(master)
	// A node that started from the nodes.conf of Redis 7.0 or earlier can omit a member until it restarts.
	if shard.Nodes == nil || shards.Of(replica).Nodes == nil {
		return false
	}
	return !slices.Contains(shard.Nodes, replica) || shard.ID != "" && shard.ID != id
}
