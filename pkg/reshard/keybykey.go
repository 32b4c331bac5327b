package reshard

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/rcm-cli/rcm/internal/census"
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
		target, err := checkUnchanged(ctx, w.route)
		if err != nil {
			return err
		}
		// The target first again: if rcm dies in between, the slots have an owner.
		k.mu.Lock()
		k.claimed = k.claimed.Union(w.slots)
		k.mu.Unlock()
		if target.Slots.IsZero() && waitsForReplicas(w.target) {
			if err := k.claimFirst(ctx, w.route); err != nil {
				return err
			}
		}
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
