package move

import (
	"cmp"
	"context"

	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// window is the slots that are on their way at one time.
type window struct {
	route
	weights     slotstats.Sizes
	bytesPerKey int64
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

// trial is a method between two nodes.
type trial struct {
	method         int
	source, target cluster.NodeID
}

// limitsOf returns the limits of a leg's next window, given the slots that its source still owns.
func (a *attempt) limitsOf(l *leg, owned cluster.SlotSet) method.Limits {
	limits := l.carrier.Limits()
	// A source's last slot goes alone. Losing it can turn the source into a replica,
	// and losing many at once can be mistaken for a failover.
	if owned.Minus(l.slots).IsZero() {
		limits.Slots = min(limits.Slots, max(l.slots.Len()-1, 1))
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.proven[trial{a.method, l.source.ID, l.target.ID}] {
		limits.Keys = cmp.Or(limits.TrialKeys, limits.Keys)
	}
	return limits
}

// nextWindow takes at least one slot from the start of a route.
func (a *attempt) nextWindow(ctx context.Context, route route, limits method.Limits, uneven bool) (next window, err error) {
	count, keys, average := 0, int64(0), route.source.BytesPerKey()
	for slot := range route.slots.All() {
		if keys += a.counts[slot]; count > 0 && (count == limits.Slots || keys > limits.Keys || keys*average > limits.Bytes) {
			break
		}
		count++
	}
	next.route = route.with(route.slots.Lowest(count))

	measure := uneven || a.mover.options.BytesPerSecond > 0 || isTight(a.targets[route.target.ID].budget.lastRoom.Load(), route.source)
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
		fitting := next.upTo(func(bytes int64) bool { return bytes <= limits.Bytes })
		next.slots = next.slots.Lowest(max(fitting.slots.Len(), 1))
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
	next, release, err := a.targets[l.target.ID].budget.reserve(ctx, next)
	if err != nil {
		return next.slots, err
	}
	defer release()
	manifest, err := a.takeManifest(ctx, next.route, a.traits().Atomic)
	if err != nil {
		return next.slots, err
	}
	if !next.slots.Intersect(l.source.Slots).IsZero() {
		if err := a.mover.checkWritable(ctx, next.route, !a.traits().Atomic && !manifest.IsEmpty()); err != nil {
			return next.slots, err
		}
	}
	return next.slots, a.moveAndVerify(ctx, l, method.Window{Slots: next.slots, Bytes: next.bytes(), BytesPerKey: next.bytesPerKey, Manifest: manifest})
}

func (a *attempt) moveAndVerify(ctx context.Context, l *leg, w method.Window) error {
	limits := l.carrier.Limits()
	if target := a.targets[l.target.ID]; limits.Exclusive {
		target.exclusive.Lock()
		defer target.exclusive.Unlock()
	}
	l.from.sent.Close(a.ledger.read().closed)
	outcome, err := l.carrier.Move(ctx, w)
	if a.ledger.noteClosed(l.with(outcome.Moved)); err != nil {
		return err
	}
	if outcome.Obstacle != nil {
		return a.handOver(ctx, l.route, a.method, *outcome.Obstacle)
	}
	if err := a.checkArrival(ctx, l.target, outcome.Moved, w.Manifest); err != nil {
		return err
	}
	if err := a.withdraw(ctx, l.with(w.Slots.Minus(outcome.Moved)), l.task.Connections); err != nil || limits.TrialKeys == 0 {
		return err
	}
	return a.endTrial(l.with(outcome.Moved))
}

// endTrial waits for the target's replicas after each window, up to the first with keys. They
// have then shown that they can load what this source sends.
func (a *attempt) endTrial(moved route) error {
	key := trial{a.method, moved.source.ID, moved.target.ID}
	a.mu.Lock()
	proven := a.proven[key]
	a.proven[key] = proven || len(slotstats.Within(a.counts, moved.slots)) > 0
	a.mu.Unlock()
	if proven {
		return nil
	}
	return a.unlessInterrupted(moved.to.replicas.CatchUp(a.interrupt))
}
