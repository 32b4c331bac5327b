package ops

import (
	"context"
	"iter"
	"time"

	"github.com/rcm-cli/rcm/internal/inspect/top"
	"github.com/rcm-cli/rcm/internal/support/poll"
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
