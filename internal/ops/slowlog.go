package ops

import (
	"context"

	"github.com/rcm-cli/rcm/internal/slowlog"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// ReadSlowLogs asks every node for up to count entries. A node's failure is in its log.
func (c *Cluster) ReadSlowLogs(ctx context.Context, count int) ([]slowlog.Log, error) {
	logs := cluster.AskAll(c.Snapshot.Nodes, func(node *cluster.Node) slowlog.Log {
		return slowlog.Read(ctx, c.Client.Conn(node), node, count)
	})
	return logs, context.Cause(ctx)
}
