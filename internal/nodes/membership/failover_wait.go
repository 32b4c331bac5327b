package membership

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// awaitElectionCooldown waits until a replica would start a new election. For four node timeouts after
// an election it reuses the old votes instead, so it takes writes under a stale epoch and then loses
// them. No server reports when its last election was, but it was before it connected to its master.
func (o Operator) awaitElectionCooldown(ctx context.Context, replica *cluster.Node) error {
	if !wasElected(replica) || compat.RestartsElections.On(replica) {
		return nil
	}
	age, known := o.linkAge(ctx, replica)
	if !known {
		return nil // CLIENT is denied; Promote still notices such an election
	}
	const defaultNodeTimeout = 15 * time.Second
	nodeTimeout := o.duration(ctx, replica, "cluster-node-timeout", defaultNodeTimeout)
	left := 4*max(nodeTimeout, time.Second) - age
	if left <= 0 {
		return nil
	}
	if left > o.settleTimeout() {
		return fmt.Errorf("%s may have stood for election too recently to do so again; repeat this in %v, or raise --settle-timeout", replica, left)
	}
	o.report(Delay{Node: replica, For: left})
	return poll.Sleep(ctx, left)
}

// advanceOffset moves a master's replication offset past 0. During a failover, a replica before Redis
// 6.2 mistakes an offset of 0 for no answer. A WAIT that cannot be met moves the offset, because the
// master then writes a request for its replicas' offsets to the replication stream.
func (o Operator) advanceOffset(ctx context.Context, master *cluster.Node) {
	if master.Info.Int("master_repl_offset") == 0 {
		o.Client.Conn(master).Do(ctx, "WAIT", strconv.Itoa(cluster.SlotCount), "1") // if it is denied, the failover may time out
	}
}

// awaitOneShard waits until every peer lists the replica and its master in one shard. Shard IDs spread
// more slowly than roles, and a MEET cannot speed that up. A peer with an old shard ID drops the shard's
// slots in the failover, and can take the two nodes for each other's replicas, which hangs Valkey 9.1.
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
			shards, _ := discover.ReadShards(ctx, o.Client.Conn(peer)) // a peer that refuses is not waited for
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
	// Do not wait for a peer that omits either node. One that started from the nodes.conf of Redis 7.0
	// or earlier can do so until it restarts.
	if shard.Nodes == nil || shards.Of(replica).Nodes == nil {
		return false
	}
	return !slices.Contains(shard.Nodes, replica) || shard.ID != "" && shard.ID != id
}
