package reshard

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	preflightPassed, preflightTries = -1, 3
	// Over all workers, and to one node.
	maxSetslotConnections, maxSetslotFanOut = 128, 32
)

// byMigrate opens slots on both nodes, has the source MIGRATE their keys, and
// closes them. Every server can do that.
type byMigrate struct {
	*run
	resumed []route // all the work, if its slots may be open already
}

// Wide windows save round trips. Short ones find a loss early, and leave a killed run
// little to finish.
func (k byMigrate) limits(r route) limits {
	l := limits{slots: 512, keys: 8192, bytes: 32 << 20}
	if budget := r.to.replicas.Budget(); budget != migrate.Unlimited {
		l.bytes = min(8<<20, budget/4) // on Valkey, closing a window waits for the replicas
	}
	if rate := k.mover.options.BytesPerSecond; rate > 0 {
		l.bytes = min(l.bytes, rate/4)
	}
	return l
}

func (k byMigrate) prepare(ctx context.Context, route route) error {
	if k.resumed != nil {
		return k.prepareOpen(ctx, route)
	}
	nodes := route.pair()
	k.mu.Lock()
	failures := k.preflights[nodes]
	k.mu.Unlock()
	if failures == preflightPassed {
		return nil
	}
	err := k.preflight(ctx, route)

	k.mu.Lock()
	defer k.mu.Unlock()
	switch {
	case err == nil:
		k.preflights[nodes] = preflightPassed
	case compat.Is(err, compat.MigrateIO, compat.MigrateConnect):
		if k.preflights[nodes]++; failures == preflightTries {
			return fatalError{fmt.Errorf("%w; nodes must reach each other's client ports at the addresses that they announce", err)}
		}
	}
	return err
}

func (k byMigrate) prepareOpen(ctx context.Context, route route) error {
	k.mu.Lock()
	foreign := route.slots.Minus(k.opened)
	k.mu.Unlock()
	if err := checkWasMoving(ctx, route, foreign); err != nil {
		return err
	}
	k.noteOpened(route.slots)
	if err := cmp.Or(tellOwner(ctx, route), k.awaitFormerTarget(ctx, route)); err != nil {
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

// preflight tries every command of a move in a way that changes nothing.
func (k byMigrate) preflight(ctx context.Context, route route) error {
	err := each.Do([]cluster.Conn{route.source.Conn, route.target.Conn}, func(conn cluster.Conn) error {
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
	databases := slotstats.Databases(route.source.Node)
	if len(databases) == 0 {
		databases = []int{0}
	}
	for _, database := range databases {
		if err := k.session.Migrator(route.source, route.target).Preflight(ctx, database, sample); err != nil {
			return err
		}
	}
	return nil
}

func (k byMigrate) ready(ctx context.Context, routes []route) error {
	if k.resumed != nil {
		return k.recoverDropped(ctx, routes)
	}
	if !routes[0].target.View.Open().IsZero() { // no job can be made then
		return nil
	}
	return k.createPlaceholderJob(ctx, routes)
}

func (k byMigrate) start(route route, workers int) func(context.Context, window) error {
	migrator := k.session.Migrator(route.source, route.target)
	migrator.PaceBy(k.interrupt, route.to.replicas)
	migrator.OnBurst(func(ctx context.Context, burst migrate.Receipt) {
		route.from.sent.Note(burst)
		route.to.received.NoteBurst(ctx, route.target, burst)
	})
	fanOut := min(maxSetslotConnections/workers, maxSetslotFanOut)
	h := &handover{
		run: k.run, route: route, resuming: k.resumed != nil, migrator: migrator, fanOut: fanOut, lastSlot: k.lastSlotOf(route),
		traffic:       slotstats.NewTraffic(k.mover.client, route.source.Node, k.snapshot.Replicas(route.source.ID)),
		failoverWatch: failoverWatch{signs: signsOf(route.source.Info)},
		claimer:       claimer{run: k.run, target: route.target, fanOut: fanOut, workers: workers, ownsSlots: !route.target.Slots.IsZero()},
	}
	return h.move
}
