package ops

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/server/holder"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type lockState struct {
	// held ends when the lock is lost. It outlives [Cluster.Unlock].
	held context.Context
	lose context.CancelCauseFunc
	// These are nil while the lock is not held.
	setStatus func(string)
	release   func()
}

// LockedError is [cluster.ErrLocked] with who holds the lock.
type LockedError struct{ Holder *holder.Holder }

func (e LockedError) Error() string { return e.Holder.String() }
func (e LockedError) Unwrap() error { return cluster.ErrLocked }

// ObserveLocked is [Cluster.ObserveReady] and [Cluster.Lock], the start of any change.
func (c *Cluster) ObserveLocked(ctx context.Context, wait nodestate.Wait) (_ context.Context, err error) {
	if err := c.ObserveReady(ctx, wait); err != nil {
		return ctx, err
	}
	if ctx, err = c.Lock(ctx); err != nil {
		return ctx, err
	}
	return ctx, c.awaitReady(ctx, wait, c.Snapshot)
}

// Lock keeps other rcm processes out until [Cluster.Unlock] or [Cluster.Close], and then observes
// again, since the last holder may have changed the cluster. The context that it returns ends if
// the lock is lost. A second call shares the lock of the first.
func (c *Cluster) Lock(ctx context.Context) (_ context.Context, err error) {
	if c.DryRun {
		return ctx, nil
	}
	if ctx, err = c.lockNodes(ctx, c.Snapshot); err != nil {
		return ctx, err
	}
	return ctx, c.refresh(ctx)
}

// AwaitLock is [Cluster.Lock], and waits for another rcm for up to the settle timeout.
func (c *Cluster) AwaitLock(ctx context.Context) (held context.Context, err error) {
	noted := false
	err = poll.Schedule{Interval: 100 * time.Millisecond, Timeout: c.SettleTimeout}.Retry(ctx, func(time.Duration) (bool, error) {
		if held, err = c.Lock(ctx); !errors.Is(err, cluster.ErrLocked) {
			return false, err
		}
		if !noted {
			noted = true
			c.note(fmt.Sprintf("Waiting for up to %v: %v.", c.SettleTimeout, err))
		}
		_ = c.refresh(ctx) // the holder may be changing which nodes there are; a failure shows in the next attempt
		return true, err
	})
	return held, err
}

// Unlock lets others in. No plan may run until the cluster is locked and planned for again.
func (c *Cluster) Unlock() {
	if c.lock.release != nil {
		c.lock.release()
		c.lock.setStatus, c.lock.release = nil, nil
	}
}

func (c *Cluster) lockNodes(ctx context.Context, nodes *cluster.Snapshot) (context.Context, error) {
	l := &c.lock
	if l.held == nil {
		l.held, l.lose = context.WithCancelCause(context.WithoutCancel(ctx))
	}
	if l.release == nil {
		subscribed, setStatus, release, err := c.Client.LockWithStatus(ctx, nodes)
		if risks := gate.RunUnlocked(err); risks != nil {
			return ctx, c.Consent.Require(risks...)
		}
		if errors.Is(err, cluster.ErrLocked) {
			if found, _ := holder.Find(ctx, c.Client, nodes); found != nil { // else it has just gone
				return ctx, LockedError{found}
			}
		}
		if err != nil {
			return ctx, err
		}
		ignoreEnd := context.AfterFunc(subscribed, func() { l.lose(context.Cause(subscribed)) })
		l.setStatus, l.release = setStatus, func() {
			ignoreEnd()
			release()
		}
	}
	ctx, cancel := context.WithCancelCause(ctx)
	context.AfterFunc(l.held, func() { cancel(context.Cause(l.held)) })
	return ctx, nil
}

// announceMove shows a move's progress to others.
func (c *Cluster) announceMove(progress func() *holder.Move) (stop func()) {
	setStatus := c.lock.setStatus
	if setStatus == nil {
		return func() {}
	}
	setStatus(progress().Status())
	ctx, cancel := context.WithCancel(context.Background())
	var announcer sync.WaitGroup
	announcer.Go(func() {
		for poll.Sleep(ctx, holder.StatusInterval) == nil {
			setStatus(progress().Status())
		}
	})
	return func() {
		cancel()
		announcer.Wait()
		setStatus("")
	}
}
