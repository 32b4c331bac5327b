package reshard

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rcm-cli/rcm/internal/move"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

var (
	// ErrBusy means that another tool is moving slots.
	ErrBusy = move.ErrBusy
	// ErrNoRoom means that a target, or a replica of it, would pass its maxmemory.
	ErrNoRoom = move.ErrNoRoom
	// ErrStrayKeys means that a target has keys in a slot that it is yet to be given.
	// Clients would see them again, even those that clients have deleted on the owner.
	ErrStrayKeys = move.ErrStrayKeys
	// ErrUnprovenMove means that a node marks slots as importing, and that nothing shows
	// that a move began. Its keys there may be from an old file.
	ErrUnprovenMove = move.ErrUnprovenMove
)

// BigKey is a key that MIGRATE cannot move safely.
type BigKey struct {
	Name   string
	Slot   cluster.Slot
	Bytes  int64
	Reason string
}

// BigKeyError refuses a plan for the keys in its slots. See [Options.AllowBigKeys].
type BigKeyError struct{ Keys []BigKey }

func (e *BigKeyError) Error() string { return e.internal().Error() }

// Slots returns the slots that hold the keys.
func (e *BigKeyError) Slots() cluster.SlotSet { return e.internal().Slots() }

func (e *BigKeyError) internal() (big move.BigKeyError) {
	for _, key := range e.Keys {
		big = append(big, method.BigKey(key))
	}
	return big
}

// bigKeysIn returns the big keys that an error is about, or nil.
func bigKeysIn(err error) *BigKeyError {
	keys, found := errors.AsType[move.BigKeyError](err)
	if !found {
		return nil
	}
	big := &BigKeyError{}
	for _, key := range keys {
		big.Keys = append(big.Keys, BigKey(key))
	}
	return big
}

// BigSlot is a slot that is too big for one burst of MIGRATE.
type BigSlot struct {
	Slot        cluster.Slot
	Keys, Bytes int64
	// Open estimates, on the slow side, how long the slot stays open. Meanwhile a command
	// with several of its keys can fail with TRYAGAIN.
	Open time.Duration
}

// Job is a plan that has passed its checks.
type Job struct {
	// Keys and Bytes estimate what will move.
	Keys, Bytes int64
	// AtomicSlots are those that are meant to move by atomic migration.
	AtomicSlots cluster.SlotSet
	// BigSlots stay open for longer than one burst. The longest comes first.
	BigSlots []BigSlot

	checked *move.Job
}

// Check finds out whether a plan can work, and changes nothing. The snapshot is
// the one that the plan was made from.
//
// Among its errors are [*BigKeyError], [ErrNoRoom], [ErrStrayKeys] and [ErrUnprovenMove].
func (m *Mover) Check(ctx context.Context, s *cluster.Snapshot, plan Plan) (*Job, error) {
	checked, err := (*move.Mover)(m).Check(ctx, s, move.Plan(plan))
	if big := bigKeysIn(err); big != nil {
		return nil, big
	}
	if err != nil {
		return nil, err
	}
	job := &Job{Keys: checked.Keys, Bytes: checked.Bytes, AtomicSlots: checked.AtomicSlots, checked: checked}
	for _, slot := range checked.BigSlots {
		job.BigSlots = append(job.BigSlots, BigSlot(slot))
	}
	return job, nil
}

// Result is what a run has done, whether or not it failed.
type Result struct {
	Slots       cluster.SlotSet // that have a new owner
	AtomicSlots cluster.SlotSet // those of them that moved by atomic migration
	Keys        int64           // counted in those slots afterwards, on their targets
	// Open are the slots that a failed run may have left half moved. Clients need
	// both nodes there, and the next plan finishes them.
	Open cluster.SlotSet
	// Lost are the slots in which a failed run found keys missing on the target, or in
	// which a fault may have brought deleted keys back.
	Lost cluster.SlotSet
	// RescueFile holds the differing copies of keys that lost, if there were any.
	RescueFile string
	// Snapshot is the last observation. After a run without an error, every
	// node in it shows the outcome.
	Snapshot *cluster.Snapshot
}

// Run moves the slots, and returns when every reachable node shows the outcome, and
// the keys have been found on the targets and on their replicas that answer.
// Failovers are followed, and transient faults are retried.
//
// When ctx ends, the slots that are open are finished first, and the error is the
// context's cause. A job can be run once.
func (j *Job) Run(ctx context.Context) (Result, error) {
	result, err := j.checked.Run(ctx)
	j.AtomicSlots = j.checked.AtomicSlots
	if big := bigKeysIn(err); big != nil {
		err = fmt.Errorf("%w%.0w", err, big) // wraps big without repeating its text
	}
	return Result(result), err
}
