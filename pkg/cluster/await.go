package cluster

import (
	"context"
	"fmt"
	"time"

	"github.com/rcm-cli/rcm/internal/support/poll"
)

// Await observes the cluster until check accepts a snapshot, and returns that.
// When the time is up it returns the last snapshot, if there is one, and wraps
// what check last said.
func (c *Client) Await(ctx context.Context, timeout time.Duration, check func(*Snapshot) error) (*Snapshot, error) {
	const shortestPause, longestPause = 2 * time.Millisecond, 200 * time.Millisecond
	start := time.Now()
	var last *Snapshot
	for {
		asked := time.Now()
		snapshot, err := c.Observe(ctx)
		if err == nil {
			last = snapshot
			if err = check(snapshot); err == nil {
				return snapshot, nil
			}
		}
		if ctx.Err() == nil && time.Since(start) >= timeout {
			return last, fmt.Errorf("gave up after %v: %w", timeout, err)
		}
		// A node cannot gossip while it answers, so the pause is as long as the last round took.
		rest := max(shortestPause, min(time.Since(start)/8, longestPause), min(time.Since(asked), time.Second))
		if err := poll.Sleep(ctx, rest); err != nil {
			return last, err
		}
	}
}
