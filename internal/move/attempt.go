package move

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rcm-cli/rcm/internal/move/arrival"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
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
	halted atomic.Bool
}

// leg is a route of an attempt. Its slots are those that have yet to move.
type leg struct {
	route
	task    method.Task
	carrier method.Carrier
}

func (r *run) attempt(ctx context.Context, next work) error {
	a := &attempt{run: r, work: next}
	legs, err := a.prepare(ctx)
	for _, l := range legs {
		if l.carrier != nil {
			defer l.carrier.Close()
		}
	}
	if err != nil {
		return err
	}
	if err := a.raiseEpochs(ctx); err != nil {
		return err
	}
	byTarget := list.GroupBy(next.routes, routeTarget)
	if err := list.DoAtOnce(byTarget, func(routes []route) error { return a.readyTarget(ctx, routes) }); err != nil {
		return err
	}
	for _, routes := range byTarget {
		routes[0].to.intake = newIntake(r.mover.client, r.snapshot, routes[0].target.Node, routes[0].to.mayEvict)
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

// isAtomic says that the servers move each window by themselves. No slot is marked, the source need
// not take writes, and expired keys are left out without being counted.
func (a *attempt) isAtomic() bool { return a.methods[a.method].Code() == method.Atomic }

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
	switch {
	case a.isResumed():
		return a.recoverDropped(ctx, routes, a.routes)
	case a.isAtomic(): // no slot opens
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

// window is the slots that are on their way at one time.
type window struct {
	route
	weights     slotstats.Sizes
	bytesPerKey int64
}

func (w window) bytes() int64 { return slotstats.Total(slotstats.Within(w.weights, w.slots)) }

// lowestThatFit returns the first slots, as many as have a total size that fits.
func lowestThatFit(slots cluster.SlotSet, sizes slotstats.Sizes, fits func(total int64) bool) cluster.SlotSet {
	count, total := 0, int64(0)
	for slot := range slots.All() {
		if total += sizes[slot]; !fits(total) {
			break
		}
		count++
	}
	return slots.Lowest(count)
}

// limitsOf returns the limits of a leg's next window, given the slots that its source still owns.
func (a *attempt) limitsOf(l *leg, owned cluster.SlotSet) method.Limits {
	limits := l.carrier.Limits()
	// A source's last slot goes alone. Losing it can turn the source into a replica,
	// and losing many at once can be mistaken for a failover.
	if owned.Minus(l.slots).IsZero() || limits.LastAlone {
		limits.Slots = min(limits.Slots, max(l.slots.Len()-1, 1))
	}
	return limits
}

// nextWindow takes at least one slot from the start of a route.
func (a *attempt) nextWindow(ctx context.Context, route route, limits method.Limits, uneven bool) (next window, err error) {
	first, average := route.slots.Lowest(1), route.source.BytesPerKey()
	fits := func(keys int64) bool { return keys <= limits.Keys && keys*average <= limits.Bytes }
	next.route = route.with(first.Union(lowestThatFit(route.slots.Lowest(limits.Slots), a.counts, fits)))

	measure := uneven || a.mover.options.BytesPerSecond > 0 || isTight(route.to.intake.lastRoom.Load(), route.source)
	counts := slotstats.Within(a.counts, next.slots)
	if measure { // clients have written since the check
		if counts, err = slotstats.Count(ctx, route.source.Conn, slotstats.Databases(route.source.Node), next.slots); err != nil {
			return next, err
		}
	}
	if next.weights, err = a.mover.weigh(ctx, route.source, counts, measure); err != nil {
		return next, err
	}
	if uneven {
		next.slots = first.Union(lowestThatFit(next.slots, next.weights, func(bytes int64) bool { return bytes <= limits.Bytes }))
	}
	next.bytesPerKey = next.bytes() / max(slotstats.Total(slotstats.Within(counts, next.slots)), 1)
	return next, nil
}

// isUneven reports whether a window that is sized by the average key could be too
// big for the replicas of its target.
func isUneven(ctx context.Context, r route) (bool, error) {
	budget := r.to.replicas.Budget()
	switch {
	case r.source.DataBytes() < budget:
		return false, nil
	case budget < replicas.DefaultBufferLimit/4:
		return true, nil
	}
	unexplained, err := r.source.UnexplainedBytes(ctx, budget/2)
	if cluster.Unavailable(err) {
		return false, nil
	}
	return unexplained >= budget/2, err
}

// moveWhenAdmitted waits until the target and its replicas can take a window, and moves
// as much of it as fits.
func (a *attempt) moveWhenAdmitted(ctx context.Context, l *leg, next window) (cluster.SlotSet, error) {
	// Slots that are open get finished whatever the replicas do.
	if release, err := l.to.replicas.Admit(a.interrupt, next.bytes()); err == nil {
		defer release()
	} else if !a.isOpen(next.slots) {
		return next.slots, a.unlessInterrupted(err)
	}
	next, release, err := l.to.intake.reserve(ctx, next)
	if err != nil {
		return next.slots, err
	}
	defer release()
	manifest, err := arrival.Take(ctx, l.source, l.target, next.slots, a.isAtomic())
	if err != nil {
		return next.slots, err
	}
	a.mu.Lock()
	if !a.isResumed() { // the source still has every key, whatever an earlier try did
		for _, earlier := range l.to.manifests {
			earlier.Drop(next.slots)
		}
	}
	l.to.manifests = append(l.to.manifests, manifest)
	a.mu.Unlock()
	if !next.slots.Intersect(l.source.Slots).IsZero() {
		if err := a.mover.checkWritable(ctx, next.route, !a.isAtomic() && len(manifest.Counts) > 0); err != nil {
			return next.slots, err
		}
	}
	return next.slots, a.moveAndVerify(ctx, l, method.Window{Slots: next.slots, Bytes: next.bytes(), BytesPerKey: next.bytesPerKey, Manifest: manifest})
}

func (a *attempt) moveAndVerify(ctx context.Context, l *leg, w method.Window) error {
	if l.carrier.Limits().Exclusive {
		l.to.intake.exclusive.Lock()
		defer l.to.intake.exclusive.Unlock()
	}
	l.from.sent.Close(a.ledger.read().closed)
	moved, err := l.carrier.Move(ctx, w)
	if err != nil && a.methods[a.method].Code() == method.Copy {
		a.ledger.update(func(h *history) { h.cutShort = h.cutShort.Union(w.Slots) })
	}
	a.ledger.noteClosed(l.with(moved))
	if obstacle, met := errors.AsType[method.Obstacle](err); met {
		return a.handOver(ctx, l.route, a.method, obstacle)
	}
	if err != nil {
		return err
	}
	if err := a.checkArrival(ctx, l.target, moved, w.Manifest); err != nil {
		return err
	}
	return a.withdraw(ctx, l.with(w.Slots.Minus(moved)), l.task.Connections)
}
