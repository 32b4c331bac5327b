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

// Shards is one node's reply to CLUSTER SHARDS, which includes dead members.
type Shards []Shard

// ReadShards asks a node for its view of the shards.
func ReadShards(ctx context.Context, conn cluster.Conn) (Shards, error) {
	reply := conn.Do(ctx, "CLUSTER", "SHARDS")
	var shards Shards
	for _, item := range reply.Items() {
		fields := item.Fields()
		shard := Shard{ID: fields["id"].Text()}
		for _, node := range fields["nodes"].Items() {
			shard.Nodes = append(shard.Nodes, cluster.NodeID(node.Fields()["id"].Text()))
		}
		shards = append(shards, shard)
	}
	return shards, reply.Err
}

// Of returns the shard of a member. It is empty if the member is not listed.
func (shards Shards) Of(member cluster.NodeID) Shard {
	for _, shard := range shards {
		if slices.Contains(shard.Nodes, member) {
			return shard
		}
	}
	return Shard{}
}
