package discover

import (
	"context"
	"slices"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Shard is the nodes to which one node's view gives the same shard ID.
type Shard struct {
	ID    string // empty unless the server shows it
	Nodes []cluster.NodeID
}

// Shards is one node's reply to CLUSTER SHARDS, which includes dead members.
type Shards []Shard

// ReadShards asks a node for its view of the shards.
func ReadShards(ctx context.Context, conn cluster.Conn) (Shards, error) {
	reply := conn.Do(ctx, "CLUSTER", "SHARDS")
	idOf := func(node cluster.Reply) cluster.NodeID { return cluster.NodeID(node.Fields()["id"].Text()) }
	return list.Map(reply.Items(), func(item cluster.Reply) Shard {
		fields := item.Fields()
		return Shard{ID: fields["id"].Text(), Nodes: list.Map(fields["nodes"].Items(), idOf)}
	}), reply.Err
}

// Of returns the shard of a member. It is empty if the member is not listed.
func (shards Shards) Of(member cluster.NodeID) Shard {
	shard, _ := list.Find(shards, func(s Shard) bool { return slices.Contains(s.Nodes, member) })
	return shard
}
