package move

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	maxWorkers = 32
	// For SETSLOT: over all workers, and to one node.
	maxConnections, maxConnectionsToNode = 128, 32
)

// attempt moves some routes by one method, with one worker for each source. After a fault
// the other workers stop between windows, so that the run can read the cluster again.
type attempt struct {
	*run
	work
	targets map[cluster.NodeID]*intake
	halted  atomic.Bool
}

// leg is a route of an attempt. Its slots are those that have yet to move.
type leg struct {
	route
	task    method.Task
	carrier method.Carrier
}

func (r *run) attempt(ctx context.Context, next work) error {
	a := &attempt{run: r, work: next, targets: map[cluster.NodeID]*intake{}}
	legs, err := a.prepare(ctx)
	if err != nil {
		return err
	}
	if err := r.raiseEpochs(ctx, next.routes); err != nil {
		return err
	}
	byTarget := list.GroupBy(next.routes, routeTarget)
	if err := each.Do(byTarget, func(routes []route) error { return a.readyTarget(ctx, routes) }); err != nil {
		return err
	}
	for _, routes := range byTarget {
		a.targets[routes[0].target.ID] = newIntake(r.mover.client, r.snapshot, routes[0].target.Node, routes[0].to.mayEvict)
	}
	bySource := list.GroupBy(legs, func(l *leg) cluster.NodeID { return l.source.ID })
	failures := make([]error, len(bySource))
	var workers errgroup.Group
	workers.SetLimit(maxWorkers)
	for i, legs := range bySource {
		workers.Go(func() error {
			if failures[i] = a.moveLegs(ctx, legs); failures[i] != nil {
				a.halted.Store(true)
			}
			return nil
		})
	}
	_ = workers.Wait() // each reports through failures
	return firstFatal(failures)
}

// firstFatal prefers an error that cannot be retried.
func firstFatal(failures []error) error {
	fatal, _ := list.Find(failures, func(err error) bool { return err != nil && !method.IsRetryable(err) && !errors.Is(err, ErrNoRoom) })
	return cmp.Or(fatal, cmp.Or(failures...))
}

func (a *attempt) isResumed() bool { return a.action != moveFresh }

func (a *attempt) traits() method.Traits { return a.methods[a.method].Traits() }

// prepare proves what it can about every route, before an epoch is raised or a slot opens.
func (a *attempt) prepare(ctx context.Context) ([]*leg, error) {
	workers := min(len(list.GroupBy(a.routes, routeSource)), maxWorkers)
	connections, gates := min(maxConnections/workers, maxConnectionsToNode), newEpochGates(a.mover.client, a.snapshot, a.routes)
	var legs []*leg
	for i, rt := range a.routes {
		claims := &claimer{run: a.run, route: rt, gate: gates[i], connections: connections, workers: workers}
		legs = append(legs, &leg{route: rt, task: method.Task{
			Route: a.view(rt), Resumed: a.isResumed(), Interrupt: a.interrupt, Connections: connections, Replicas: rt.to.replicas,
			Claims: claims, Report: a.ledger, Sent: rt.from.sent, Received: rt.to.received,
		}})
	}
	return legs, firstFatal(cluster.AskAll(legs, func(l *leg) error { return a.prepareLeg(ctx, l) }))
}

func (a *attempt) prepareLeg(ctx context.Context, l *leg) (err error) {
	// Since the check, a node may have been replaced, upgraded or added.
	linked := list.Filter(a.snapshot.Replicas(l.target.ID), func(n *cluster.Node) bool { return n.Info["master_link_status"] == "up" })
	if err := a.mover.compat.Keys(ctx, l.source.Node, l.target.Node, linked); err != nil {
		return err
	}
	if a.isResumed() {
		if err := a.prepareOpen(ctx, l.route); err != nil {
			return err
		}
	}
	l.carrier, err = a.methods[a.method].Prepare(ctx, l.task)
	return err
}

// readyTarget is the last step before a target's first window. The routes are all that end there.
func (a *attempt) readyTarget(ctx context.Context, routes []route) error {
	if a.isResumed() {
		return a.recoverDropped(ctx, routes, a.routes)
	}
	if a.traits().Atomic { // no slot opens
		return nil
	}
	return a.createPlaceholderJob(ctx, routes)
}

// moveLegs moves the legs of one source, a window at a time.
func (a *attempt) moveLegs(ctx context.Context, legs []*leg) error {
	owned := legs[0].source.Slots
	for _, l := range legs {
		uneven, err := isUneven(ctx, l.route)
		if err != nil {
			return err
		}
		for !l.slots.IsZero() {
			if a.halted.Load() || a.interrupt.Err() != nil && !a.isOpen(l.slots) {
				return nil
			}
			next, err := a.nextWindow(ctx, l.route, a.limitsOf(l, owned), uneven)
			if err != nil {
				return err
			}
			if owned.Equal(next.slots) {
				awaitUnblocked(a.interrupt, l.source)
			}
			moved, err := a.moveWhenAdmitted(ctx, l, next)
			if err != nil {
				return err
			}
			l.slots, owned = l.slots.Minus(moved), owned.Minus(moved)
		}
	}
	return nil
}

func (r *run) isOpen(slots cluster.SlotSet) bool {
	return !slots.Intersect(r.ledger.read().opened).IsZero()
}

// awaitUnblocked gives a source the time to redirect the clients that are blocked on keys
// of its former slots. They get an error if it first loses its last slot and turns replica.
func awaitUnblocked(ctx context.Context, source endpoint.Endpoint) {
	const everyClientChecked = 1200 * time.Millisecond
	_ = poll.Schedule{Interval: 20 * time.Millisecond, Timeout: everyClientChecked}.While(ctx, func() bool { // the caller sees an interrupt itself
		info, err := source.Conn.Info(ctx, "clients")
		return err == nil && info.Int("blocked_clients") > 0
	})
}
