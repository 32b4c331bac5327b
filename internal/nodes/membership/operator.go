// Package membership creates clusters, adds and removes nodes, and changes their roles.
//
// Each operation is a pure Plan function, and an [Operator] method that carries the plan out and
// returns when the nodes show the result. An operation's files are named after it: apply, create, add,
// remove, replace, failover and restart. rearrange.go has evacuate, which moves the masters off some
// nodes, and spread, which evens them out again. The other files are shared:
//
//   - inspect.go reads what the plans need of members, and of servers that are to join.
//   - forecast.go has the cluster as it will be after some steps, on which later ones are planned.
//   - migration.go keeps drained nodes from becoming replicas.
//   - steps.go sends every command that promotes, re-points, erases or stops a node. Each step
//     requires the verdict of its gate.
//   - wait*.go wait until every node shows a goal, send MEETs to speed that up, and explain a timeout.
package membership

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The defaults of the deadlines in an [Operator].
const (
	DefaultSettleTimeout = time.Minute
	DefaultSyncTimeout   = 30 * time.Minute
)

const (
	oldAOF      risk.Code = "old-aof"      // the AOF of a new master could not be emptied
	stillCalled risk.Code = "still-called" // clients still call a node that is to be reset
	unmarked    risk.Code = "unmarked"     // an evacuation leaves no mark
	unpaused    risk.Code = "unpaused"     // a master that is to restart takes writes after its last save
)

// Operator changes a cluster. Only Client is required.
type Operator struct {
	Client *cluster.Client

	SettleTimeout time.Duration
	// SyncTimeout bounds a wait during which a replica copies its master's data.
	SyncTimeout time.Duration
	PreferIPv6  bool

	Consent *risk.Consent
	// Report may be called concurrently.
	Report func(Event)
}

// Event is a report from an operation: a [Step], a [Waiting], a [Delay], a [TimeLeft] or a [Warning].
type Event interface{ isEvent() }

// Action is a kind of [Step].
type Action int

// The actions.
const (
	AssignSlots   Action = iota // to every master of a new cluster
	Join                        // Node, or else every node of a new cluster
	CopyFunctions               // from Peer to Node
	CopyUsers                   // from Peer to Node
	Unmark                      // Node is no longer evacuated
	Replicate                   // Node follows Peer
	Promote                     // Node takes the place of Peer
	Forget                      // every node drops Node
	Reset                       // Node
	ShutDown                    // Node
	Restart                     // Node
	Rescue                      // Node takes the place of Peer, which is dead or has lost its data
	Create                      // a whole cluster
	Move                        // slots
)

// Step says that an action begins.
type Step struct {
	Action     Action
	Node, Peer *cluster.Node
}

// Waiting says how many nodes show the result already, and what the wait is for.
type Waiting struct {
	Ready, Nodes int
	For          string
}

// Delay says that a replica cannot stand for election again for a while.
type Delay struct {
	Node *cluster.Node
	For  time.Duration
}

// TimeLeft estimates how long the rest of an operation takes.
type TimeLeft time.Duration

// Warning says what an operation had to leave undone.
type Warning string

func (Warning) isEvent()  {}
func (TimeLeft) isEvent() {}
func (Delay) isEvent()    {}
func (Step) isEvent()     {}
func (Waiting) isEvent()  {}

func (o Operator) report(event Event) {
	if o.Report != nil {
		o.Report(event)
	}
}

func (o Operator) settleTimeout() time.Duration { return cmp.Or(o.SettleTimeout, DefaultSettleTimeout) }
func (o Operator) syncTimeout() time.Duration   { return cmp.Or(o.SyncTimeout, DefaultSyncTimeout) }

// Admit is the start of every step. It requires consent to the verdict's risks, and makes its copies.
func (o Operator) Admit(ctx context.Context, verdict gate.Verdict) error {
	if err := verdict.Admit(o.Consent); err != nil {
		return err
	}
	return list.Try(verdict.Copies, func(c gate.Copy) error {
		if err := o.copyUsers(ctx, c); err != nil || c.Libraries == nil {
			return err
		}
		o.report(Step{CopyFunctions, c.To, c.From})
		loads := list.Map(c.Libraries, func(l gate.Library) cluster.Command { return cluster.Command{"FUNCTION", "LOAD", l.Code} })
		return o.Client.Conn(c.To).Pipeline(ctx, loads...).Err()
	})
}

func (o Operator) copyUsers(ctx context.Context, c gate.Copy) error {
	if c.Users == nil {
		return nil
	}
	o.report(Step{CopyUsers, c.To, c.From})
	conn := o.Client.Conn(c.To)
	// Test ACL SAVE first: if it failed after the copy, the next run would find the users, and not save them.
	var err error
	if c.SaveUsers {
		err = conn.Do(ctx, "ACL", "SAVE").Err
	}
	for _, user := range c.Users {
		if err == nil {
			err = conn.Do(ctx, slices.Concat([]string{"ACL", "SETUSER", user.Name}, user.Rules)...).Err
		}
	}
	switch {
	case cluster.Refused(err):
		return o.Consent.Require(c.Failed(err)...)
	case err != nil:
		return err
	case c.SaveUsers:
		return conn.Do(ctx, "ACL", "SAVE").Err
	}
	o.report(Warning(fmt.Sprintf("%s has no aclfile, so the copied users last until it restarts; add them to its configuration", c.To)))
	return nil
}

// pollInterval is half the period of a server's cluster cron, which is what changes its state.
const pollInterval = 50 * time.Millisecond

func retry(ctx context.Context, timeout time.Duration, try func() (again bool, err error)) error {
	return poll.Schedule{Interval: pollInterval, Timeout: timeout}.Retry(ctx, func(time.Duration) (bool, error) { return try() })
}

// forAll acts on all items at once, and reports only the first few failures, which mostly share one cause.
func forAll[Item any](ctx context.Context, items []Item, act func(Item) error) error {
	const shown = 5
	failures := list.Filter(cluster.AskAll(items, act), isFailure)
	switch {
	case len(failures) > 0 && ctx.Err() != nil:
		return context.Cause(ctx)
	case len(failures) > shown:
		failures = append(failures[:shown], fmt.Errorf("and %d more", len(failures)-shown))
	}
	return errors.Join(failures...)
}

// syncDeadline returns the new deadline of a wait in which a replica is seen to sync. The settle
// timeout starts again, but the whole wait still ends after the sync timeout.
func (o Operator) syncDeadline(start time.Time) time.Time {
	return start.Add(min(time.Since(start)+o.settleTimeout(), o.syncTimeout()))
}

func (o Operator) repeat(ctx context.Context, conn cluster.Conn, temporary func(error) bool, command ...string) error {
	return retry(ctx, o.syncTimeout(), func() (bool, error) {
		err := conn.Do(ctx, command...).Err
		return temporary(err), err
	})
}

func isFailure(err error) bool { return err != nil }

func isBusy(err error) bool { return nodestate.OfError(err).Transient() }
