package ops

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/server/holder"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type lockState struct {
	// lose ends the context of [Cluster.Guard].
	lose context.CancelCauseFunc
	// These are nil while the lock is not held.
	setStatus  func(string)
	ignoreLoss func() bool
	release    func()
	// spared means that the plan needs no lock, but only as long as the cluster stays as it is.
	spared bool
}

// LockedError is [cluster.ErrLocked] with who holds the lock.
type LockedError struct{ Holder *holder.Holder }

func (e LockedError) Error() string { return e.Holder.String() }
func (e LockedError) Unwrap() error { return cluster.ErrLocked }

// Guard returns a context that ends if the lock is lost. A plan that locks the cluster must be
// made and run under it.
func (c *Cluster) Guard(ctx context.Context) context.Context {
	ctx, c.lock.lose = context.WithCancelCause(ctx)
	return ctx
}

// observeLocked is the start of any change.
func (c *Cluster) observeLocked(ctx context.Context, needed needs) error {
	return c.observeReady(ctx, needed, c.lockAndRefresh, func(ctx context.Context) error { return c.awaitReady(ctx, c.waitFor(needed), c.Snapshot) })
}

// lockAndRefresh keeps other rcm processes out until [Cluster.Unlock] or [Cluster.Close], and then
// observes again, since the last holder may have changed the cluster.
func (c *Cluster) lockAndRefresh(ctx context.Context) error {
	if c.DryRun {
		return nil
	}
	if err := c.lockNodes(ctx, c.Snapshot); err != nil {
		return err
	}
	return c.refresh(ctx)
}

// awaitLock is lockAndRefresh, and waits for another rcm for up to the settle timeout.
func (c *Cluster) awaitLock(ctx context.Context) error {
	noted := false
	return poll.Schedule{Interval: 100 * time.Millisecond, Timeout: c.SettleTimeout}.Retry(ctx, func(time.Duration) (bool, error) {
		err := c.lockAndRefresh(ctx)
		if !errors.Is(err, cluster.ErrLocked) {
			return false, err
		}
		if !noted {
			noted = true
			c.note(fmt.Sprintf("Waiting for up to %v: %v.", c.SettleTimeout, err))
		}
		_ = c.refresh(ctx) // the holder may be changing which nodes there are; a failure shows in the next attempt
		return true, err
	})
}

// Unlock lets others in. It reports whether the latest plan must be made again before it runs.
func (c *Cluster) Unlock() (replan bool) {
	l := c.lock
	c.lock = lockState{lose: l.lose}
	if l.release != nil {
		l.ignoreLoss()
		l.release()
	}
	return l.release != nil || l.spared
}

// lockNodes does nothing if the lock is held already.
func (c *Cluster) lockNodes(ctx context.Context, nodes *cluster.Snapshot) error {
	l := &c.lock
	if l.release != nil {
		return nil
	}
	subscribed, setStatus, release, err := c.Client.LockWithStatus(ctx, nodes)
	if risks := gate.RunUnlocked(err); risks != nil {
		subscribed, setStatus, release, err = ctx, nil, func() {}, c.Consent.Require(risks...)
	}
	if errors.Is(err, cluster.ErrLocked) {
		if found, _ := holder.Find(ctx, c.Client, nodes); found != nil { // else it has just gone
			return LockedError{found}
		}
	}
	if err != nil {
		return err
	}
	lose := l.lose
	l.setStatus, l.release = setStatus, release
	l.ignoreLoss = context.AfterFunc(subscribed, func() { lose(context.Cause(subscribed)) })
	return nil
}

// announceMove keeps a move's progress in the lock's status, where other rcm processes read it.
func (c *Cluster) announceMove(progress func() *holder.Move) (stop func()) {
	setStatus := c.lock.setStatus
	if setStatus == nil {
		return func() {}
	}
	setStatus(progress().Status())
	stopUpdates := poll.Every(holder.StatusInterval, func() { setStatus(progress().Status()) })
	return func() {
		stopUpdates()
		setStatus("")
	}
}
