package ops

import (
	"context"

	"github.com/rcm-cli/rcm/internal/inspect"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// ReadSlowLogs asks every node for up to count entries. A node's failure is in its log.
func (c *Cluster) ReadSlowLogs(ctx context.Context, count int) ([]inspect.Slowlog, error) {
	logs := cluster.AskAll(c.Snapshot.Nodes, func(node *cluster.Node) inspect.Slowlog {
		return inspect.ReadSlowlog(ctx, c.Client.Conn(node), node, count)
	})
	return logs, context.Cause(ctx)
}
