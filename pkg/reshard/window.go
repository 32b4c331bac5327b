package reshard

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rcm-cli/rcm/internal/move/arrival"
	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const maxWorkers = 32

// method is a way to give slots, with their keys, to another master.
type method interface {
	// limits says how much may be in one window.
	limits(route route) limits
	// prepare proves what it can about a route before any slot opens.
	prepare(ctx context.Context, route route) error
	// ready is the last step before a target's first window. The routes are all that end there.
	ready(ctx context.Context, routes []route) error
	// start returns the function that moves a route's windows, one after another.
	start(route route, workers int) func(context.Context, window) error
}

type limits struct {
	slots       int
	keys, bytes int64
	byJob       bool // the window is an atomic job
}

// window is the slots that are on their way at one time.
type window struct {
	route
	weights     map[cluster.Slot]int64
	bytesPerKey int64
	manifest    *arrival.Manifest
}

func (w window) bytes() (sum int64) {
	for slot := range w.slots.All() {
		sum += w.weights[slot]
	}
	return sum
}

// upTo returns the window with as many of its first slots as fit.
func (w window) upTo(fits func(bytes int64) bool) window {
	count, bytes := 0, int64(0)
	for slot := range w.slots.All() {
		if bytes += w.weights[slot]; !fits(bytes) {
			break
		}
		count++
	}
	w.slots = w.slots.Lowest(count)
	return w
}

// attempt moves the routes' slots, with one worker for each source. After a fault
// the other workers stop between windows, so that the run can read the cluster again.
func (r *run) attempt(ctx context.Context, routes []route, how method) error {
	if err := firstFatal(cluster.AskAll(routes, func(route route) error {
		// Since the check, a node may have been replaced, upgraded or added.
		linked := slices.DeleteFunc(r.snapshot.Replicas(route.target.ID), func(n *cluster.Node) bool { return n.Info["master_link_status"] != "up" })
		if err := r.mover.compat.Keys(ctx, route.source.Node, route.target.Node, linked); err != nil {
			return err
		}
		return how.prepare(ctx, route)
	})); err != nil {
		return err
	}
	if err := r.raiseEpochs(ctx, routes); err != nil {
		return err
	}
	byTarget := groupBy(routes, func(r route) cluster.NodeID { return r.target.ID })
	if err := each.Do(byTarget, func(routes []route) error { return how.ready(ctx, routes) }); err != nil {
		return err
	}
	budgets := map[cluster.NodeID]*budget{}
	for _, routes := range byTarget {
		budgets[routes[0].target.ID] = r.mover.newBudget(r.snapshot, routes[0].target.Node, routes[0].to.mayEvict)
	}
	r.setEpochGates(routes)
	bySource := groupBy(routes, func(r route) cluster.NodeID { return r.source.ID })
	failures := make([]error, len(bySource))
	var halted atomic.Bool
	var workers errgroup.Group
	workers.SetLimit(maxWorkers)
	for i, routes := range bySource {
		w := worker{run: r, halted: &halted, budgets: budgets, how: how, peers: min(len(bySource), maxWorkers), owned: routes[0].source.Slots}
		workers.Go(func() error {
			if failures[i] = w.work(ctx, routes); failures[i] != nil {
				halted.Store(true)
			}
			return nil
		})
	}
	_ = workers.Wait() // each reports through failures
	return firstFatal(failures)
}

// firstFatal prefers an error that cannot be retried.
func firstFatal(failures []error) error {
	failures = slices.DeleteFunc(failures, func(err error) bool { return err == nil })
	if i := slices.IndexFunc(failures, func(err error) bool { return !isRetryable(err) && !errors.Is(err, ErrNoRoom) }); i >= 0 {
		return failures[i]
	}
	if len(failures) == 0 {
		return nil
	}
	return failures[0]
}

// worker moves the slots of one source.
type worker struct {
	*run
	how     method
	halted  *atomic.Bool
	budgets map[cluster.NodeID]*budget
	peers   int
	owned   cluster.SlotSet // by the source
}

func (w *worker) work(ctx context.Context, routes []route) error {
	for _, route := range routes {
		move := w.how.start(route, w.peers)
		uneven, err := isUneven(ctx, route)
		if err != nil {
			return err
		}
		for !route.slots.IsZero() {
			if w.halted.Load() || w.interrupt.Err() != nil && !w.isOpen(route.slots) {
				return nil
			}
			next, err := w.nextWindow(ctx, route, uneven)
			if err != nil {
				return err
			}
			if w.owned.Equal(next.slots) {
				awaitUnblocked(w.interrupt, route.source)
			}
			moved, err := w.moveWhenAdmitted(ctx, next, move)
			if err != nil {
				return err
			}
			route.slots, w.owned = route.slots.Minus(moved), w.owned.Minus(moved)
		}
	}
	return nil
}

// moveWhenAdmitted waits until the target and its replicas can take a window, and moves
// as much of it as fits.
func (w *worker) moveWhenAdmitted(ctx context.Context, next window, move func(context.Context, window) error) (cluster.SlotSet, error) {
	// Slots that are open get finished whatever the replicas do.
	if release, err := next.to.replicas.Admit(w.interrupt, next.bytes()); err == nil {
		defer release()
	} else if !w.isOpen(next.slots) {
		return next.slots, w.unlessInterrupted(err)
	}
	next, release, err := w.budgets[next.target.ID].reserve(ctx, next)
	if err != nil {
		return next.slots, err
	}
	defer release()
	byJob := w.how.limits(next.route).byJob
	if next.manifest, err = w.takeManifest(ctx, next.route, byJob); err != nil {
		return next.slots, err
	}
	if !next.slots.Intersect(next.source.Slots).IsZero() {
		if err := w.mover.checkWritable(ctx, next.route, !byJob && !next.manifest.IsEmpty()); err != nil {
			return next.slots, err
		}
	}
	return next.slots, move(ctx, next)
}

// awaitUnblocked gives a source the time to redirect the clients that are blocked on keys
// of its former slots. They get an error if it first loses its last slot and turns replica.
func awaitUnblocked(ctx context.Context, source migrate.Endpoint) {
	const everyClientChecked = 1200 * time.Millisecond
	_ = poll.Schedule{Interval: 20 * time.Millisecond, Timeout: everyClientChecked}.While(ctx, func() bool { // the caller sees an interrupt itself
		info, err := source.Conn.Info(ctx, "clients")
		return err == nil && info.Int("blocked_clients") > 0
	})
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
	unexplained, err := unexplainedBytes(ctx, r.source, budget/2)
	if cluster.Unavailable(err) {
		return false, nil
	}
	return unexplained >= budget/2, err
}

func (r *run) isOpen(slots cluster.SlotSet) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return !slots.Intersect(r.opened).IsZero()
}

// nextWindow takes at least one slot from the start of a route.
func (w *worker) nextWindow(ctx context.Context, route route, uneven bool) (window, error) {
	limits, average := w.how.limits(route), route.source.BytesPerKey()
	// A source's last slot goes alone. Losing it can turn the source into a replica,
	// and losing many at once can be mistaken for a failover.
	if w.owned.Minus(route.slots).IsZero() {
		limits.slots = min(limits.slots, max(route.slots.Len()-1, 1))
	}
	count, keys := 0, int64(0)
	for slot := range route.slots.All() {
		if keys += w.counts[slot]; count > 0 && (count == limits.slots || keys > limits.keys || keys*average > limits.bytes) {
			break
		}
		count++
	}
	route.slots = route.slots.Lowest(count)

	next := window{route: route}
	measure := uneven || w.mover.options.BytesPerSecond > 0 || isTight(w.budgets[route.target.ID].lastRoom.Load(), route.source)
	counts := within(w.counts, route.slots)
	var err error
	if measure { // clients have written since the check
		if counts, err = slotstats.Count(ctx, route.source.Conn, slotstats.Databases(route.source.Node), route.slots); err != nil {
			return next, err
		}
	}
	if next.weights, err = w.mover.weigh(ctx, route.source, counts, measure); err != nil {
		return next, err
	}
	if uneven {
		fitting := next.upTo(func(bytes int64) bool { return bytes <= limits.bytes })
		next.slots = next.slots.Lowest(max(fitting.slots.Len(), 1))
	}
	next.bytesPerKey = next.bytes() / max(slotstats.Total(within(counts, next.slots)), 1)
	return next, nil
}
