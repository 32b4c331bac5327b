// Package method is the contract between the mover and a way of moving slots.
//
// A method has four verbs: [Method.Check], [Method.Prepare], [Carrier.Limits] and
// [Carrier.Move]. It sees only its route. The mover chooses the method, cuts routes into
// windows, raises epochs, follows failovers, retries, and verifies that the keys arrived.
package method

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/move/arrival"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Method gives slots, with their keys, to another master. One value serves one plan, and
// must be safe for concurrent use.
type Method interface {
	Code() Code
	// Check says what stands in the way of routes that share a source, and changes nothing.
	// A route with an obstacle is offered to the next method. An error refuses the plan.
	Check(ctx context.Context, routes []Route) (Findings, error)
	// Prepare proves what it can before any slot opens. It is called again after every fault.
	Prepare(ctx context.Context, task Task) (Carrier, error)
}

// Carrier moves the windows of one task, one after another.
type Carrier interface {
	Limits() Limits
	// Move returns the slots that the target has taken and the source has released, even with an
	// error. That may be an [Obstacle]. Without an error, a slot that has not moved may be marked
	// only on the target, and the mover removes that marker.
	Move(ctx context.Context, w Window) (moved cluster.SlotSet, err error)
	Close()
}

// Code names a method. Scripts match it.
type Code string

// The methods, the preferred one first.
const (
	Atomic  Code = "atomic"
	Copy    Code = "copy"
	Migrate Code = "migrate"
)

// String returns what messages call the method.
func (c Code) String() string {
	return map[Code]string{Atomic: "atomic migration", Copy: "copy and switch", Migrate: "MIGRATE"}[c]
}

// ErrStrayKeys means that a target holds keys in a slot that it is yet to be given.
var ErrStrayKeys = errors.New("stray keys")

// Route is some slots and the two masters that they move between.
type Route struct {
	Source, Target endpoint.Endpoint
	Slots          cluster.SlotSet
	// Unfinished are the plan's slots that an earlier run left open.
	Unfinished cluster.SlotSet
	// Counts has the keys that the plan's slots held when it was checked.
	Counts slotstats.Counts
	// HasStrays says that the target may hold keys in the slots that no move has brought.
	HasStrays bool
	// Sources is the number of sources in the plan, which share its rate.
	Sources int
}

// LastSlot returns the route's last slot, if that must go alone once the target's replicas have
// read every earlier claim.
//
// A Redis 7.0 replica that reads claims out of order counts a slot as given up until its master's
// slots change again: see package rescue. After the run, nothing would recover the keys that it
// deletes there if it is promoted.
func (r Route) LastSlot() cluster.SlotSet {
	if !compat.DropsNewestSlots.On(r.Target.Node) || len(r.Target.Successors()) == 0 {
		return cluster.SlotSet{}
	}
	return r.Slots.Minus(r.Slots.Lowest(r.Slots.Len() - 1))
}

// Findings is what [Method.Check] has found.
type Findings struct {
	Obstacles []Obstacle
	// The rest is about the routes without an obstacle.
	BigKeys  []BigKey
	BigSlots []BigSlot
	Risks    []risk.Risk
}

// Obstacle is why a method leaves slots to the next one.
type Obstacle struct {
	Slots  cluster.SlotSet
	Reason string // empty if it goes without saying
	Failed bool   // the method was tried, so the user is warned
}

func (o Obstacle) Error() string { return o.Reason }

// BigKey is a key that the method cannot move safely.
type BigKey struct {
	Name   string
	Slot   cluster.Slot
	Bytes  int64
	Reason string
}

// BigSlot is a slot that takes so long that clients may notice.
type BigSlot struct {
	Slot        cluster.Slot
	Keys, Bytes int64
	Open        time.Duration
	// Stalls says that for that time the source serves nobody, where otherwise the slot is open.
	Stalls bool
}

// Task is a route that is about to move, with the means to move it.
type Task struct {
	Route
	// Resumed says that the slots may be open already, so they are finished even after an interrupt.
	Resumed bool
	// Interrupt ends when no more slots are to be opened. The context of each call outlives it.
	Interrupt context.Context
	// Connections is how many a node may be sent SETSLOT on at once.
	Connections int
	// Replicas paces writes to the target.
	Replicas *replicas.Watch
	Claims   Claims

	Report Reporter
	// Sent and Received are told of keys on their way, so that a failover can be judged afterwards.
	Sent     *arrival.Sent
	Received *arrival.Received
}

// Claims changes the owner of a route's slots, by the rules on epochs that every method must keep.
type Claims interface {
	// Ready returns once the next claim would not have to wait.
	Ready() error
	// Claim has the target take slots that it is importing, by the script if there is one.
	Claim(ctx context.Context, slots cluster.SlotSet, script cluster.Command) error
	// Announce tells the other masters of a claim that the target does not broadcast.
	Announce(ctx context.Context, slots cluster.SlotSet)
	// Permit runs a step in which the target takes slots by itself, once it may raise its epoch.
	Permit(ctx context.Context, step func() error) error
}

// Reporter is told what a method does, as it does it.
type Reporter interface {
	// Opening comes before slots are marked on either node.
	Opening(slots cluster.SlotSet)
	// Starting comes before the servers are told to move slots by themselves.
	Starting(slots cluster.SlotSet)
	// Carried counts keys that have reached the target. A negative number takes some back.
	Carried(keys int)
	// Lost fails the run, once its open slots are closed.
	Lost(slots cluster.SlotSet, cause error)
}

// LostToPublish is the error for slots that were open while a source took transactions with PUBLISH.
func LostToPublish(slots cluster.SlotSet, source endpoint.Endpoint, cause string) error {
	return fmt.Errorf("writes may be lost in %s: %s while keys left %s, which runs a transaction with PUBLISH even so", arrival.NameSlots(slots), cause, source)
}

// Limits bound a window. One slot is a window even if it exceeds them.
type Limits struct {
	Slots       int
	Keys, Bytes int64
	// LastAlone makes the last slot of a route a window of its own.
	LastAlone bool
	// Exclusive allows one window at a time on the target, from its move to its verification.
	Exclusive bool
}

// Window is the slots of a route that are on their way at one time.
type Window struct {
	Slots              cluster.SlotSet
	Bytes, BytesPerKey int64
	// Manifest is what they held just now.
	Manifest *arrival.Manifest
}

// retryableError hides its cause, which would otherwise decide what happens next.
type retryableError struct{ error }

func (e retryableError) Text() advice.Text { return advice.Of(e.error) }

// Retry marks a state of the cluster that should end by itself.
func Retry(err error) error { return retryableError{err} }

// Retryf is [Retry] for a new error.
func Retryf(format string, args ...any) error { return Retry(fmt.Errorf(format, args...)) }

type fatalError struct{ error }

func (e fatalError) Unwrap() error { return e.error }

// Fatal marks an error that is not retried, whatever its cause.
func Fatal(err error) error { return fatalError{err} }

// IsRetryable reports whether it makes sense to read the cluster and try again.
func IsRetryable(err error) bool {
	if _, ok := errors.AsType[fatalError](err); ok {
		return false
	}
	if refusal, ok := errors.AsType[*nodestate.WriteRefusal](err); ok {
		return refusal.Transient()
	}
	_, waiting := errors.AsType[retryableError](err)
	return waiting || errors.Is(err, replicas.ErrDemoted) || cluster.Transient(err) || compat.Is(err,
		// A node has begun to refuse writes. The next step closes what it can, and names the cause.
		compat.SaveFailed, compat.OutOfMemory,
		// A failover has changed roles or dropped markers.
		compat.RolesChanged, compat.ReadOnly, compat.Moved, compat.Ask,
		// A node has not heard of its peer yet, or cannot reach it.
		compat.UnknownNode, compat.MigrateConnect,
		// An atomic migration is still winding down.
		compat.InProgress, compat.MigrationEnding)
}
