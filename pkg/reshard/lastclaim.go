package reshard

import (
	"context"
	"time"

	"github.com/rcm-cli/rcm/internal/move/setslot"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// A Redis 7.0 replica that counts a slot as given up (see package dropped) does so until its
// master's slots change again. After a run, nothing would recover that slot's keys. So a
// route's last slot goes alone, when the replicas have read every earlier claim.

// lastSlotOf returns the slot that needs this care, if there is one.
func (r *run) lastSlotOf(route route) cluster.SlotSet {
	if !compat.DropsNewestSlots.On(route.target.Node) || len(r.liveReplicas(route.target.ID)) == 0 {
		return cluster.SlotSet{}
	}
	return route.slots.Minus(route.slots.Lowest(route.slots.Len() - 1))
}

// awaitClaimsRead gives up on a replica that does not answer, since the move can do without it.
func (r *run) awaitClaimsRead(ctx context.Context, route route) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	target, err := route.target.Conn.View(ctx)
	if err != nil {
		return
	}
	cluster.AskAll(r.liveReplicas(route.target.ID), func(replica *cluster.Node) error {
		return poll.Schedule{Interval: time.Millisecond}.While(ctx, func() bool {
			view, err := r.mover.client.Conn(replica).View(ctx)
			return err == nil && view.Member(route.target.ID) != nil && !view.Member(route.target.ID).Slots.Equal(target.Own().Slots)
		})
	})
}

// announceLastSlots tells the other masters of a source's last slots before the target claims them.
// The source then becomes a replica. A master that heard of that before a claim would take those
// slots to have no owner, and answer CLUSTERDOWN for a moment. That is all that a failure here costs.
func (r *run) announceLastSlots(ctx context.Context, route route) {
	ctx, cancel := context.WithTimeout(ctx, 100*time.Millisecond) // the slots are open meanwhile
	defer cancel()
	others := r.snapshot.Filter(func(n *cluster.Node) bool {
		return n.Reachable() && n.IsMaster() && n.ID != route.source.ID && n.ID != route.target.ID
	})
	cluster.AskAll(others, func(master *cluster.Node) error {
		conn := r.mover.client.Conn(master)
		// A claim that it read afterwards would show the target without these slots.
		if err := (poll.Schedule{Interval: time.Millisecond}).While(ctx, func() bool {
			view, err := conn.View(ctx)
			return err == nil && view.Member(route.source.ID) != nil && !view.Member(route.source.ID).Slots.Minus(route.slots).IsZero()
		}); err != nil {
			return err
		}
		return conn.Pipeline(ctx, setslot.Commands(route.slots, setslot.Node(route.target.ID))...).Err()
	})
}
