// Package ops runs whole operations on one cluster. Each Plan method takes the user's options,
// observes, locks if it must, and returns a plan that can be shown and then run. Plans compose: a
// removal can contain a drain, and an addition a rebalance. Nothing here prints or prompts;
// progress goes out as events.
//
//   - cluster.go observes the cluster, and locks it to keep other rcm processes out
//   - names.go turns the nodes, zones and weights that a user has named into nodes
//   - report.go has what callers are told: events, and the risks and warnings of a plan
//   - apply.go makes a cluster of exactly some servers
//   - join.go creates a cluster or adds a node, and remove.go removes or replaces one
//   - roles.go has failover, spread, evacuation and restart
//   - reshard.go picks the slots of a reshard or a rebalance, and move.go moves them
//   - check.go has the check, and the other operations that only read
//   - keys.go scans, measures and deletes keys
//   - transfer.go copies keys in, and backup.go saves them
//   - fix.go repairs, and settings.go changes settings and passwords
package ops

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/server/holder"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Cluster is a cluster that is being worked on, by one goroutine.
type Cluster struct {
	Client *cluster.Client
	Given  []cluster.Address
	// Snapshot is the latest observation. Every operation keeps it current.
	Snapshot *cluster.Snapshot

	// DryRun says that no plan will be run, so that no lock is needed.
	DryRun     bool
	PreferIPv6 bool
	// The deadlines of a [membership.Operator]. SettleTimeout also limits the wait for loading nodes.
	SettleTimeout, SyncTimeout time.Duration
	Consent                    *risk.Consent
	// Report is told of every event. Notices and progress may arrive concurrently.
	Report func(Event)

	lock                       lockState
	load                       *slotstats.Load  // kept, since a new measurement would give a second plan other moves
	heavy                      *cluster.SlotSet // the same, for the slots that a rebalance passes over
	warnedOfZones, warnedOfVia bool
}

// Options collects the options that a caller may preset before it knows which operation will run.
type Options struct {
	Add       AddOptions
	Check     CheckOptions
	Create    CreateOptions
	Fix       FixOptions
	Rebalance RebalanceOptions
	Reshard   ReshardOptions
	Transfer  TransferOptions
}

// OptionError is a mistake in the options that shows only once the cluster is known.
type OptionError struct{ error }

func (e OptionError) Unwrap() error { return e.error }

func optionErrorf(format string, args ...any) error { return OptionError{fmt.Errorf(format, args...)} }

// ConnectError means that no given address led to a cluster node.
type ConnectError struct{ Err error }

func (e ConnectError) Error() string { return e.Err.Error() }
func (e ConnectError) Unwrap() error { return e.Err }

// Close releases the lock, and closes the client.
func (c *Cluster) Close() {
	c.Unlock()
	if c.lock.lose != nil {
		c.lock.lose(nil)
	}
	c.Client.Close()
}

// needs picks the nodes that an operation depends on. If it is nil, those are all.
type needs = func(*cluster.Snapshot, *cluster.Node) bool

// Observe takes the first snapshot, once no needed node is loading or busy.
func (c *Cluster) Observe(ctx context.Context, needed needs) error {
	snapshot, err := c.waitFor(needed).Observe(ctx, c.Client, nil)
	if err := c.begin(ctx, discover.Cluster{Snapshot: snapshot}, err); err != nil {
		return err
	}
	return c.requireOneCluster(ctx)
}

func (c *Cluster) waitFor(needed needs) nodestate.Wait {
	return nodestate.Wait{Needs: needed, MaxWait: c.SettleTimeout, Note: c.note}
}

// ObserveNow takes the first snapshot of the nodes as they are.
func (c *Cluster) ObserveNow(ctx context.Context) error {
	snapshot, err := c.Client.Observe(ctx)
	if err := c.begin(ctx, discover.Cluster{Snapshot: snapshot}, err); err != nil {
		return err
	}
	if err := c.requireOneCluster(ctx); err != nil {
		c.warnf("%v; this is the cluster of %s", err, snapshot.Entry)
	}
	return nil
}

// observeReady is [Cluster.Observe] with further steps before the report. It fails if a needed node is unusable.
func (c *Cluster) observeReady(ctx context.Context, needed needs, further ...step) error {
	if err := c.Observe(ctx, needed); err != nil {
		return err
	}
	if err := c.waitFor(needed).Require(c.Snapshot); err != nil {
		return err
	}
	return c.reportSnapshot(inTurn(ctx, further...))
}

func (c *Cluster) reportSnapshot(err error) error {
	if err == nil {
		c.Report(Observed{Snapshot: c.Snapshot})
	}
	return err
}

type step = func(context.Context) error

func inTurn(ctx context.Context, steps ...step) error {
	return list.Try(steps, func(s step) error { return s(ctx) })
}

// requireOneCluster fails if a given address leads to another cluster, as that of a removed
// node may. Which of the two is meant would depend on which answers first.
func (c *Cluster) requireOneCluster(ctx context.Context) error {
	s := c.Snapshot
	if len(c.Given) < 2 {
		return nil
	}
	return list.DoAtOnce(discover.Unreached(s, c.Given), func(address cluster.Address) error {
		node, _ := c.Client.Inspect(ctx, address) // only one address needs to answer
		if node == nil || slices.ContainsFunc(node.View.Members, func(m cluster.Member) bool { return s.Node(m.ID) != nil }) ||
			!slices.ContainsFunc(node.View.Members, func(m cluster.Member) bool { return !m.Slots.IsZero() }) {
			return nil
		}
		return fmt.Errorf("%s and %s are in different clusters, so take one of them out of the addresses or the profile", s.Entry, address)
	})
}

// finder looks at every given address, not only at the first that answers.
func (c *Cluster) finder() discover.Finder {
	return discover.Finder{Client: c.Client, Given: c.Given, PreferIPv6: c.PreferIPv6}
}

// begin takes the outcome of the first observation of a command, and warns of nodes that did not answer.
func (c *Cluster) begin(ctx context.Context, found discover.Cluster, err error) error {
	if err != nil {
		return ConnectError{err}
	}
	if err := discover.RequireNoCopies(ctx, c.Client, found.Snapshot, c.Given); err != nil {
		return err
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

// pretend plans on a cluster that does not exist yet, until the function that it returns is called.
func (c *Cluster) pretend(forecast *cluster.Snapshot) (end func()) {
	present := c.Snapshot
	c.Snapshot = forecast
	return func() { c.Snapshot = present }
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

func (c *Cluster) operator() membership.Operator {
	return membership.Operator{
		Client: c.Client, SettleTimeout: c.SettleTimeout, SyncTimeout: c.SyncTimeout, PreferIPv6: c.PreferIPv6, Consent: c.Consent,
		Report: func(event membership.Event) { c.Report(NodeChange{event}) },
	}
}

type lockState struct {
	// lose ends the context of [Cluster.Guard].
	lose context.CancelCauseFunc
	// maxWait is how long to wait while another rcm holds the lock.
	maxWait time.Duration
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

// Guard returns a context that ends if the lock is lost. Make and run under it any plan that locks.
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
	if err := c.lockNodes(ctx, func() *cluster.Snapshot { return c.Snapshot }); err != nil {
		return err
	}
	return c.refresh(ctx)
}

// lockNodes waits for another rcm's lock, if the command allows that.
func (c *Cluster) lockNodes(ctx context.Context, nodes func() *cluster.Snapshot) error {
	noted := false
	return poll.Schedule{Interval: 100 * time.Millisecond, MaxInterval: time.Second, Timeout: c.lock.maxWait}.Retry(ctx, func(time.Duration) (bool, error) {
		err := c.tryLock(ctx, nodes())
		if !errors.Is(err, cluster.ErrLocked) || c.lock.maxWait == 0 {
			return false, err
		}
		if !noted {
			noted = true
			c.note(fmt.Sprintf("Waiting for up to %v: %v.", c.lock.maxWait, err))
		}
		if c.Snapshot != nil {
			_ = c.refresh(ctx) // the holder may be changing which nodes there are; a failure shows in the next attempt
		}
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

// tryLock does nothing if the lock is held already.
func (c *Cluster) tryLock(ctx context.Context, nodes *cluster.Snapshot) error {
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
