package membership

import (
	"context"
	"time"

	"github.com/rcm-cli/rcm/internal/pause"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// awaitLastClient waits, for a few seconds at most, until a node without slots no
// longer redirects anybody. Once it is reset it could only tell such a client
// that the cluster is down.
func (o Operator) awaitLastClient(ctx context.Context, node *cluster.Node) error {
	const redirects, longestWait = "total_error_replies", 5 * time.Second
	if node.Reachable() && node.Info[redirects] == "" { // before Redis 6.2, nothing counts them
		return pause.For(ctx, time.Second)
	}
	for last, deadline := "", time.Now().Add(longestWait); node.Reachable() && time.Now().Before(deadline); {
		info, _ := o.Client.Conn(node).Info(ctx, "stats") // a node that is gone redirects nobody
		if info[redirects] == last {
			break
		}
		last = info[redirects]
		if err := pause.For(ctx, 300*time.Millisecond); err != nil {
			return err
		}
	}
	return context.Cause(ctx)
}
