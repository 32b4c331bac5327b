package ops

import (
	"context"
	"iter"
	"time"

	"github.com/rcm-cli/rcm/internal/inspect"
	"github.com/rcm-cli/rcm/internal/inspect/keyscan"
	"github.com/rcm-cli/rcm/internal/inspect/top"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Samples yields a sample at once, which has no rates yet, and then one at each interval
// until ctx ends. It needs no snapshot, since taking one waits for every frozen node.
func (c *Cluster) Samples(ctx context.Context, interval time.Duration) (iter.Seq[top.Sample], error) {
	sampler, err := top.NewSampler(ctx, c.Client, c.Given)
	if err != nil {
		return nil, ConnectError{err}
	}
	return func(yield func(top.Sample) bool) {
		for {
			next := time.Now().Add(interval)
			sample, err := sampler.Sample(ctx)
			if err != nil || !yield(sample) || poll.Sleep(ctx, time.Until(next)) != nil {
				return
			}
		}
	}, nil
}

// ScanKeys returns a scan of the masters in the snapshot. It takes no lock, and finds out
// afterwards whether a change came in between.
func (c *Cluster) ScanKeys(filter keyscan.Filter) *keyscan.Scan {
	return &keyscan.Scan{Client: c.Client, Snapshot: c.Snapshot, Filter: filter, Warn: c.warn}
}

// ReadSlowLogs asks every node for up to count entries. A node's failure is in its log.
func (c *Cluster) ReadSlowLogs(ctx context.Context, count int) ([]inspect.Slowlog, error) {
	logs := cluster.AskAll(c.Snapshot.Nodes, func(node *cluster.Node) inspect.Slowlog {
		return inspect.ReadSlowlog(ctx, c.Client.Conn(node), node, count)
	})
	return logs, context.Cause(ctx)
}
