package discover

import (
	"context"
	"slices"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Shard is the nodes to which one node's view gives the same shard ID.
type Shard struct {
	ID    string // empty unless the server shows it
	Nodes []cluster.NodeID
}

// ShardOf asks a node for the shard of a member, dead or alive. It is empty if the member is unknown.
func ShardOf(ctx context.Context, conn cluster.Conn, member cluster.NodeID) (Shard, error) {
	reply := conn.Do(ctx, "CLUSTER", "SHARDS")
	for _, item := range reply.Items() {
		fields := item.Fields()
		shard := Shard{ID: fields["id"].Text()}
		for _, node := range fields["nodes"].Items() {
			shard.Nodes = append(shard.Nodes, cluster.NodeID(node.Fields()["id"].Text()))
		}
		if slices.Contains(shard.Nodes, member) {
			return shard, nil
		}
	}
	return Shard{}, reply.Err
}
