// Package ops runs whole operations on one locked cluster. Each is a plan that can be
// shown, and then run. Plans compose: a removal can contain a drain, and an addition a
// rebalance. Nothing here prints or prompts; progress goes out as events.
package ops

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rcm-cli/rcm/internal/discover"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Cluster is a cluster that is being worked on, by one goroutine.
type Cluster struct {
	Client *cluster.Client
	// Given are the addresses that the user named.
	Given []cluster.Address
	// Snapshot is the latest observation. Every operation keeps it current.
	Snapshot *cluster.Snapshot

	// DryRun says that no plan will be run, so that no lock is needed.
	DryRun     bool
	PreferIPv6 bool
	// The deadlines of a [membership.Operator].
	SettleTimeout, SyncTimeout time.Duration
	// Report is told of every event. Notices and progress may arrive concurrently.
	Report func(Event)

	held    context.Context // ends with the lock
	release func()
}

// ConnectError means that no given address led to a cluster node.
type ConnectError struct{ Err error }

func (e ConnectError) Error() string { return e.Err.Error() }
func (e ConnectError) Unwrap() error { return e.Err }

// Close releases the lock, and closes the client.
func (c *Cluster) Close() {
	if c.release != nil {
		c.release()
	}
	c.Client.Close()
}

// Observe takes the first snapshot, once no needed node is loading or busy.
func (c *Cluster) Observe(ctx context.Context, wait nodestate.Wait) error {
	wait.Note = c.note
	snapshot, err := wait.Observe(ctx, c.Client, nil)
	return c.begin(discover.Cluster{Snapshot: snapshot}, err)
}

// ObserveNow takes the first snapshot of the nodes as they are.
func (c *Cluster) ObserveNow(ctx context.Context) error {
	snapshot, err := c.Client.Observe(ctx)
	return c.begin(discover.Cluster{Snapshot: snapshot}, err)
}

// ObserveReady is [Cluster.Observe], and fails if a needed node is alive and cannot be used.
func (c *Cluster) ObserveReady(ctx context.Context, wait nodestate.Wait) error {
	if err := c.Observe(ctx, wait); err != nil {
		return err
	}
	return wait.Require(c.Snapshot)
}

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

// Lock keeps other rcm processes out until [Cluster.Close], and then observes again, since
// the last holder may have changed the cluster. The context that it returns ends if the
// lock is lost. A second call shares the lock of the first.
func (c *Cluster) Lock(ctx context.Context) (_ context.Context, err error) {
	if c.DryRun {
		return ctx, nil
	}
	if ctx, err = c.lock(ctx, c.Snapshot); err != nil {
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

func (c *Cluster) lock(ctx context.Context, nodes *cluster.Snapshot) (context.Context, error) {
	if held := c.held; held != nil {
		ctx, cancel := context.WithCancelCause(ctx)
		context.AfterFunc(held, func() { cancel(context.Cause(held)) })
		return ctx, nil
	}
	held, release, err := c.Client.Lock(ctx, nodes)
	if cluster.Unavailable(err) {
		c.warnf("going on without making sure that no other rcm is at work: %v", err)
		return ctx, nil
	}
	if err != nil {
		return ctx, err
	}
	c.held, c.release = held, release
	return held, nil
}

// finder looks at every given address, not only at the first that answers.
func (c *Cluster) finder() discover.Finder {
	return discover.Finder{Client: c.Client, Given: c.Given, PreferIPv6: c.PreferIPv6}
}

func (c *Cluster) begin(found discover.Cluster, err error) error {
	if err != nil {
		return ConnectError{err}
	}
	if c.Snapshot = found.Snapshot; health.OnlyEntryAnswers(c.Snapshot) {
		c.warnf("only the entry node answers; %s", health.AddressMapAdvice)
	}
	for _, node := range found.Unanswered {
		c.warnf("%v", node.Err)
	}
	return nil
}

func (c *Cluster) refresh(ctx context.Context) error {
	snapshot, err := c.Client.Observe(ctx)
	if err == nil {
		c.Snapshot = snapshot
	}
	return err
}

// awaitReady starts from a recent snapshot, which may be nil.
func (c *Cluster) awaitReady(ctx context.Context, wait nodestate.Wait, recent *cluster.Snapshot) error {
	wait.Note = c.note
	snapshot, err := wait.Observe(ctx, c.Client, recent)
	if err != nil {
		return err
	}
	c.Snapshot = snapshot
	return wait.Require(snapshot)
}
