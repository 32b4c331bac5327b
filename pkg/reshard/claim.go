package reshard

import (
	"context"
	"slices"

	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/move/setslot"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/gossip"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// claimer has a target take slots that it is importing.
//
// Each claim is broadcast, although that costs every node a rewrite of nodes.conf and an
// fsync. A replica of the source that took over without having heard of it would win the
// slot back, and the target would delete the keys.
type claimer struct {
	run             *run
	target          migrate.Endpoint
	fanOut, workers int
	ownsSlots       bool
}

func (c *claimer) claim(ctx context.Context, slots cluster.SlotSet) error {
	isFirst := !c.ownsSlots
	if c.ownsSlots = true; isFirst && setslot.WaitsForReplicas(c.target.Node) {
		if err := c.claimFirst(ctx, slots); err != nil {
			return err
		}
	}
	if compat.BroadcastsClaims.On(c.target.Node) && !compat.ReplicatesSetSlot.On(c.target.Node) {
		// A node that is out of memory refuses any transaction.
		if err := c.claimAtOnce(ctx, slots); !cluster.Refused(err) {
			return err
		}
	}
	for chunk := range slices.Chunk(slices.Collect(slots.All()), claimsAtOnce(c.target.Node, c.workers)) {
		if err := setslot.Apply(ctx, c.target, cluster.SlotsOf(chunk...), c.fanOut, setslot.Node(c.target.ID)); err != nil {
			return err
		}
	}
	return nil
}

// claimFirst gives an empty Valkey master one slot ahead of its replicas. They run
// SETSLOT NODE before their master does, and until then gossip hands the slots back to
// the source. A replica whose shard so loses every slot becomes the source's replica.
// ADDSLOTS is not replicated. If it is refused, SETSLOT alone takes the slot.
func (c *claimer) claimFirst(ctx context.Context, slots cluster.SlotSet) error {
	first := slots.Lowest(1)
	add := transaction(setslot.Commands(first, setslot.Delete, setslot.Add))
	replies := c.target.Conn.Pipeline(ctx, append(add, setslot.Commands(first, setslot.Node(c.target.ID))...)...)
	if slots.Len() == 1 { // only the claim of a slot that is still importing is broadcast
		c.run.broadcast(ctx, []announcement{{c.target.Node, c.run.snapshot.Filter((*cluster.Node).Reachable)}})
	}
	return replies[len(replies)-1].Err
}

// claimsAtOnce keeps the broadcasts that a pipeline of claims queues up within half
// of the target's spare memory. They count toward its maxmemory, and so evict keys.
func claimsAtOnce(target *cluster.Node, workers int) int {
	limit := target.Info.Int("maxmemory")
	if limit == 0 || !compat.BroadcastsClaims.On(target) {
		return cluster.SlotCount
	}
	return int(min(max(migrate.Spare(limit)/2/gossip.BroadcastBytes(target)/int64(workers), 1), cluster.SlotCount))
}

// claimAtOnce sends one broadcast for all the slots. Redis sends one for each that is still
// importing when it is taken. It takes a transaction, since a connection that broke
// half-way would leave slots without their marker, or taken without anyone being told.
func (c *claimer) claimAtOnce(ctx context.Context, slots cluster.SlotSet) error {
	commands := setslot.Commands(slots, setslot.Stable, setslot.Node(c.target.ID))
	commands = slices.Delete(commands, len(commands)-2, len(commands)-1)
	// A manual failover of the target pauses writes, and SETSLOT is none.
	wait := nodestate.WriteProbe(slots.Ranges()[0].First)
	return transactionErr(c.target.Conn.Pipeline(ctx, slices.Insert(transaction(commands), 0, wait)...)[1:])
}

// announceToMasters stands in for the broadcast that a target before Redis 6.2 does not send.
// Whoever misses this hears it from gossip, and the run waits for that.
func (r *run) announceToMasters(ctx context.Context, route route) {
	_ = each.Do(r.snapshot.LiveMasters(), func(master *cluster.Node) error {
		if master.ID == route.source.ID || master.ID == route.target.ID {
			return nil
		}
		return setslot.Apply(ctx, migrate.Endpoint{Node: master, Conn: r.mover.client.Conn(master)}, route.slots, 1, setslot.Node(route.target.ID))
	})
	r.broadcast(ctx, []announcement{{route.target.Node, r.snapshot.Replicas(route.source.ID)}})
}

// releaseLate closes on the source the slots that a target took in an earlier attempt.
func (r *run) releaseLate(ctx context.Context, route route) error {
	if err := setslot.Apply(ctx, route.source, route.slots, 1, setslot.Node(route.target.ID)); err != nil {
		return err
	}
	r.noteClosed(route)
	if !compat.BroadcastsClaims.On(route.target.Node) {
		r.announceToMasters(ctx, route)
	}
	return nil
}
