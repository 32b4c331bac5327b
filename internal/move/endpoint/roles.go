package endpoint

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// CheckRoles returns the views of both ends, unless either was replaced or the target no longer outranks the source.
func CheckRoles(ctx context.Context, source, target Endpoint) ([]*cluster.View, error) {
	views, err := each.Map([]cluster.Conn{source.Conn, target.Conn}, func(conn cluster.Conn) (*cluster.View, error) { return conn.View(ctx) })
	if err != nil {
		return nil, err
	}
	for _, view := range views {
		if promoted := cmp.Or(source.successorIn(view), target.successorIn(view)); promoted != nil {
			return nil, fmt.Errorf("%s has taken over from its master", promoted.Address)
		}
	}
	if views[0].Own().Epoch != source.Epoch || views[1].Own().Epoch <= source.Epoch {
		return nil, fmt.Errorf("the epoch of %s has changed", source)
	}
	return views, nil
}

// successorIn finds the first sign of a failover: another node of the shard that is a master with slots.
func (e Endpoint) successorIn(view *cluster.View) *cluster.Member {
	known := view.Member(e.ID)
	for _, id := range e.Shard {
		if member := view.Member(id); member != nil && id != e.ID && member.IsMaster() && !member.Slots.IsZero() && (known == nil || member.Epoch > known.Epoch) {
			return member
		}
	}
	return nil
}

// AwaitClaimsRead waits until the node's replicas show its slots. The move can do without one that does not answer.
func (e Endpoint) AwaitClaimsRead(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	own, err := e.Conn.View(ctx)
	if err != nil {
		return
	}
	cluster.AskAll(e.Successors(), func(replica Endpoint) error {
		return poll.Schedule{Interval: time.Millisecond}.While(ctx, func() bool {
			view, err := replica.Conn.View(ctx)
			return err == nil && view.Member(e.ID) != nil && !view.Member(e.ID).Slots.Equal(own.Own().Slots)
		})
	})
}
