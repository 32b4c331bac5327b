package reshard

import (
	"context"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/gossip"
	"github.com/rcm-cli/rcm/internal/migrate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// claim closes slots on their target.
func claim(ctx context.Context, r route, fanOut, workers int) error {
	if gossip.Broadcasts(r.target.Node) && !r.target.Info.Version().Valkey {
		// A node that is out of memory refuses any transaction.
		if err := claimAtOnce(ctx, r); !cluster.Refused(err) {
			return err
		}
	}
	for slots := range slices.Chunk(slices.Collect(r.slots.All()), claimsAtOnce(r.target.Node, workers)) {
		if err := setSlots(ctx, r.target, cluster.SlotsOf(slots...), fanOut, "NODE", string(r.target.ID)); err != nil {
			return err
		}
	}
	return nil
}

// claimFirst gives an empty Valkey master one slot ahead of its replicas. They run
// SETSLOT NODE before their master does, and until then gossip hands the slots back to
// the source. A replica whose shard so loses every slot becomes the source's replica.
// ADDSLOTS is not replicated. If it is refused, SETSLOT alone takes the slot.
func (r *run) claimFirst(ctx context.Context, route route) error {
	slot := slices.Collect(route.slots.Lowest(1).All())[0]
	number := strconv.Itoa(int(slot))
	replies := route.target.Conn.Pipeline(ctx,
		cluster.Command{"MULTI"}, cluster.Command{"CLUSTER", "DELSLOTS", number}, cluster.Command{"CLUSTER", "ADDSLOTS", number}, cluster.Command{"EXEC"},
		setSlot(slot, "NODE", string(route.target.ID)))
	if route.slots.Len() == 1 { // only the claim of a slot that is still importing is broadcast
		r.hurry(ctx, []telling{{route.target.Node, r.snapshot.Filter((*cluster.Node).Reachable)}})
	}
	return replies[len(replies)-1].Err
}

// claimsAtOnce keeps the broadcasts that a pipeline of claims queues up within half
// of the target's spare memory. They count toward its maxmemory, and so evict keys.
func claimsAtOnce(target *cluster.Node, workers int) int {
	limit := target.Info.Int("maxmemory")
	if limit == 0 || !gossip.Broadcasts(target) {
		return cluster.SlotCount
	}
	return int(min(max(migrate.Spare(limit)/2/gossip.BroadcastBytes(target)/int64(workers), 1), cluster.SlotCount))
}

// claimAtOnce spares broadcasts. Redis sends one for each importing slot that it
// takes, and each costs every node an fsync. So only the last is still importing
// when it is taken. It takes a transaction, since a connection that broke half-way
// would leave slots without their marker, or taken without anyone being told.
func claimAtOnce(ctx context.Context, r route) error {
	var commands []cluster.Command
	for slot := range r.slots.All() {
		commands = append(commands, setSlot(slot, "STABLE"), setSlot(slot, "NODE", string(r.target.ID)))
	}
	return transact(ctx, r.target.Conn, slices.Delete(commands, len(commands)-2, len(commands)-1)...)
}

func transact(ctx context.Context, conn cluster.Conn, commands ...cluster.Command) error {
	replies := conn.Pipeline(ctx, slices.Concat([]cluster.Command{{"MULTI"}}, commands, []cluster.Command{{"EXEC"}})...)
	return append(replies, replies[len(replies)-1].Items()...).Err()
}

// release closes on the source the slots that the target has taken.
func (r *run) release(ctx context.Context, route route, fanOut int) error {
	if err := setSlots(ctx, route.source, route.slots, fanOut, "NODE", string(route.target.ID)); err != nil {
		return err
	}
	r.noteClosed(route)
	if gossip.Broadcasts(route.target.Node) {
		return nil
	}
	// Whoever misses this hears it from gossip, and the run waits for that.
	_ = firstError(r.snapshot.LiveMasters(), func(master *cluster.Node) error {
		if master.ID == route.source.ID || master.ID == route.target.ID {
			return nil
		}
		return setSlots(ctx, migrate.End{Node: master, Conn: r.mover.client.Conn(master)}, route.slots, 1, "NODE", string(route.target.ID))
	})
	r.hurry(ctx, []telling{{route.target.Node, r.snapshot.Replicas(route.source.ID)}})
	return nil
}

func setSlot(slot cluster.Slot, words ...string) cluster.Command {
	return append(cluster.Command{"CLUSTER", "SETSLOT", strconv.Itoa(int(slot))}, words...)
}

func waitsForReplicas(node migrate.End) bool {
	return node.Info.Version().Valkey && node.Info.Int("connected_slaves") > 0
}

// setSlots never uses MULTI, which crashes Valkey 8 and later. There each SETSLOT
// waits for the replicas, even in a pipeline, so several connections share the work.
func setSlots(ctx context.Context, node migrate.End, slots cluster.SlotSet, fanOut int, words ...string) error {
	var commands []cluster.Command
	for slot := range slots.All() {
		commands = append(commands, setSlot(slot, words...))
	}
	if !waitsForReplicas(node) || len(commands) == 0 {
		return node.Conn.Pipeline(ctx, commands...).Err()
	}
	shares := slices.Collect(slices.Chunk(commands, (len(commands)+fanOut-1)/fanOut))
	return firstError(shares, func(share []cluster.Command) error {
		return node.Conn.Pipeline(ctx, share...).Err()
	})
}
