package membership

import (
	"cmp"
	"context"
	"time"

	"github.com/rcm-cli/rcm/internal/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// awaitLastClient waits, for a few seconds at most, until a node without slots no
// longer redirects anybody. Once it is reset it could only tell such a client
// that the cluster is down.
func (o Operator) awaitLastClient(ctx context.Context, node *cluster.Node) error {
	const redirects, longestWait = "total_error_replies", 5 * time.Second
	if !node.Reachable() {
		return context.Cause(ctx)
	}
	if node.Info[redirects] == "" { // before Redis 6.2, nothing counts them
		return poll.Sleep(ctx, time.Second)
	}
	var last string
	return cmp.Or(poll.Schedule{Interval: 300 * time.Millisecond, Timeout: longestWait}.While(ctx, func() bool {
		info, _ := o.Client.Conn(node).Info(ctx, "stats") // a node that is gone redirects nobody
		changed := info[redirects] != last
		last = info[redirects]
		return changed
	}), context.Cause(ctx))
}
