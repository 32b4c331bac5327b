package reshard

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/census"
	"github.com/rcm-cli/rcm/internal/gossip"
	"github.com/rcm-cli/rcm/internal/migrate"
	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	rehearsed, rehearsalTries = -1, 3
	// Over all workers, and to one node.
	maxSetslotConnections, maxSetslotFanOut = 128, 32
)

// keyByKey opens slots on both nodes, has the source MIGRATE their keys, and
// closes them. Every server can do that.
type keyByKey struct {
	*run
	resuming bool // the slots may be open already
}

// Wide windows save round trips and rewrites of nodes.conf. Short ones keep Ctrl-C
// prompt, and spare clients redirections.
func (k keyByKey) limits(r route) limits {
	l := limits{slots: 512, keys: 8192, bytes: 32 << 20}
	if budget := r.to.replicas.Budget(); budget != migrate.Unlimited {
		l.bytes = min(8<<20, budget/4) // on Valkey, closing a window waits for the replicas
	}
	if rate := k.mover.options.BytesPerSecond; rate > 0 {
		l.bytes = min(l.bytes, rate/4)
	}
	return l
}

func (k keyByKey) prepare(ctx context.Context, route route) error {
	if k.resuming {
		return k.prepareOpen(ctx, route)
	}
	nodes := route.pair()
	k.mu.Lock()
	failures := k.rehearsals[nodes]
	k.mu.Unlock()
	if failures == rehearsed {
		return nil
	}
	err := k.rehearse(ctx, route)

	k.mu.Lock()
	defer k.mu.Unlock()
	switch {
	case err == nil:
		k.rehearsals[nodes] = rehearsed
	case cluster.Refused(err, "IOERR", "Can't connect"):
		if k.rehearsals[nodes]++; failures == rehearsalTries {
			return final{fmt.Errorf("%w; nodes must reach each other's client ports at the addresses that they announce", err)}
		}
	}
	return err
}

func (k keyByKey) prepareOpen(ctx context.Context, route route) error {
	k.mu.Lock()
	foreign := route.slots.Minus(k.opened)
	k.mu.Unlock()
	if err := checkWasMoving(ctx, route, foreign); err != nil {
		return err
	}
	k.noteOpened(route.slots)
	if err := cmp.Or(introduceSource(ctx, route), k.awaitFormerTarget(ctx, route)); err != nil {
		return err
	}
	// Slots without an owner must get one, whether or not it takes writes.
	if route.slots.Intersect(route.source.Slots).IsZero() {
		return nil
	}
	err := nodestate.CheckWritable(ctx, k.mover.client, route.target.Node)
	if _, refuses := errors.AsType[*nodestate.WriteRefusal](err); refuses {
		return errors.Join(err, k.closeUntouched(ctx, route))
	}
	return err
}

// rehearse tries every command of a move in a way that changes nothing.
func (k keyByKey) rehearse(ctx context.Context, route route) error {
	err := firstError([]cluster.Conn{route.source.Conn, route.target.Conn}, func(conn cluster.Conn) error {
		// Rights are checked before the slot's number is.
		if err := conn.Do(ctx, "CLUSTER", "SETSLOT", strconv.Itoa(cluster.SlotCount), "STABLE").Err; cluster.Unavailable(err) || !cluster.Refused(err) {
			return err
		}
		return nil
	})
	if err != nil {
		return err
	}
	var sample cluster.Slot
	for sample = range route.slots.All() {
		if k.counts[sample] > 0 {
			break
		}
	}
	databases := census.Databases(route.source.Node)
	if len(databases) == 0 {
		databases = []int{0}
	}
	for _, database := range databases {
		if err := k.session.Carrier(route.source, route.target).Rehearse(ctx, database, sample); err != nil {
			return err
		}
	}
	return nil
}

func (k keyByKey) ready(ctx context.Context, routes []route) error {
	if !routes[0].target.View.Open().IsZero() || k.resuming { // no job can be made then
		return nil
	}
	return k.plantDecoy(ctx, routes)
}

func (k keyByKey) start(route route, workers int) func(context.Context, window) error {
	carrier := k.session.Carrier(route.source, route.target)
	carrier.MaxBurstBytes = route.to.replicas.Budget() / 8
	// A window that is open is finished. What stops the run is found before the next.
	carrier.BeforeBurst = func() { _ = route.to.replicas.Pace(k.interrupt) }
	fanOut := min(maxSetslotConnections/workers, maxSetslotFanOut)
	return func(ctx context.Context, w window) error {
		// The target first: the source sends clients there as soon as it is told.
		k.noteOpened(w.slots)
		if err := setSlots(ctx, w.target, w.slots.Minus(marked(w.target.View.Importing, w.source.ID)), fanOut, "IMPORTING", string(w.source.ID)); err != nil {
			return err
		}
		held := w.slots.Intersect(w.source.Slots)
		if err := setSlots(ctx, w.source, held.Minus(marked(w.source.View.Migrating, w.target.ID)), fanOut, "MIGRATING", string(w.target.ID)); err != nil {
			return err
		}
		carrier.BytesPerKey = max(w.bytesPerKey, 1)
		if err := carrier.Drain(ctx, held, migrate.SourceWins); err != nil {
			return err
		}
		if err := checkUnchanged(ctx, w.route); err != nil {
			return err
		}
		// The target first again: if rcm dies in between, the slots have an owner.
		k.mu.Lock()
		k.claimed = k.claimed.Union(w.slots)
		k.mu.Unlock()
		if err := claim(ctx, w.route, fanOut, workers); err != nil {
			return err
		}
		if err := k.release(ctx, w.route, fanOut); err != nil {
			return err
		}
		return k.checkArrival(ctx, w.target, w.slots, w.manifest)
	}
}

// marked returns the slots whose marker names a peer. Leaving those out lets a
// retry get further, where each SETSLOT can time out on a slow replica.
func marked(markers map[cluster.Slot]cluster.NodeID, peer cluster.NodeID) cluster.SlotSet {
	var slots []cluster.Slot
	for slot, id := range markers {
		if id == peer {
			slots = append(slots, slot)
		}
	}
	return cluster.SlotsOf(slots...)
}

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
