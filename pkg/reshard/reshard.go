// Package reshard plans moves of slots between masters, and carries them out.
//
// A [Plan] is a value, made by a pure function of a snapshot. A [Mover] runs it
// on a cluster that is serving clients, and keeps no state outside the cluster:
// whatever an interrupted run leaves half done, the next plan finishes.
package reshard

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/move"
	"github.com/rcm-cli/rcm/internal/move/atomicmigration"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Move takes Slots, a [cluster.SlotSet], from the shard From to the shard To. A shard is
// named by the [cluster.NodeID] of its master when the plan is made, and is followed
// through failovers.
type Move = move.Move

// Plan is the moves to make. Its fields and methods are:
//
//	Unfinished []Move // that were found half done; they go first
//	Moves      []Move // that start from the owners that Unfinished leaves; no slot is in two
//
//	Len() int                                                     // the number of slots that move
//	Outcome(*cluster.Snapshot) map[cluster.NodeID]cluster.SlotSet // the slots that each master will own afterwards
type Plan = move.Plan

// Resume returns the plan that finishes the moves that were cut short, and
// nothing else. Other plans start from it. It leaves out an open slot that is
// in a state that no single move passes through; that needs a repair.
// It goes by the markers alone, and [Mover.Check] looks for proof.
func Resume(s *cluster.Snapshot) Plan { return Plan{Unfinished: move.Unfinished(s)} }

// Take plans to move exactly count slots to a master. The sources give in
// proportion to their size, each its lowest slots. With no source named, every
// other master is one.
func Take(s *cluster.Snapshot, count int, to cluster.NodeID, from ...cluster.NodeID) (Plan, error) {
	plan, owned, sources, err := begin(s, to, from)
	if err != nil {
		return Plan{}, err
	}
	total := list.Sum(sources, func(id cluster.NodeID) int { return owned[id].Len() })
	if count < 1 || count > total {
		return Plan{}, fmt.Errorf("cannot move %s: the sources own %d", phrase.Count(count, "slot"), total)
	}

	// Shares are rounded down, and the largest remainders get the slots left over.
	slices.SortStableFunc(sources, func(a, b cluster.NodeID) int { return cmp.Compare(owned[b].Len(), owned[a].Len()) })
	shares, leftOver := map[cluster.NodeID]int{}, count
	for _, id := range sources {
		shares[id] = count * owned[id].Len() / total
		leftOver -= shares[id]
	}
	byRemainder := slices.SortedStableFunc(slices.Values(sources), func(a, b cluster.NodeID) int {
		return cmp.Compare(count*owned[b].Len()%total, count*owned[a].Len()%total)
	})
	for _, id := range byRemainder[:leftOver] {
		shares[id]++
	}
	for _, id := range sources {
		if shares[id] > 0 {
			plan.Moves = append(plan.Moves, Move{From: id, To: to, Slots: owned[id].Lowest(shares[id])})
		}
	}
	return plan, nil
}

// Assign plans to move slots to a master, less those that it has. Sources, if named, must own the others.
func Assign(s *cluster.Snapshot, slots cluster.SlotSet, to cluster.NodeID, from ...cluster.NodeID) (Plan, error) {
	plan, owned, sources, err := begin(s, to, from)
	if err != nil {
		return Plan{}, err
	}
	slots = slots.Minus(owned[to])
	for _, id := range sources {
		if share := owned[id].Intersect(slots); !share.IsZero() {
			plan.Moves = append(plan.Moves, Move{From: id, To: to, Slots: share})
			slots = slots.Minus(share)
		}
	}
	if !slots.IsZero() {
		return Plan{}, fmt.Errorf("no source owns %s", phrase.Slots(slots))
	}
	return plan, nil
}

// begin returns the unfinished moves, the owners after them, and the sources by address.
func begin(s *cluster.Snapshot, to cluster.NodeID, from []cluster.NodeID) (plan Plan, owned map[cluster.NodeID]cluster.SlotSet, sources []cluster.NodeID, err error) {
	for _, id := range append([]cluster.NodeID{to}, from...) {
		if err := move.CheckMaster(s, id); err != nil {
			return Plan{}, nil, nil, err
		}
	}
	if slices.Contains(from, to) {
		return Plan{}, nil, nil, fmt.Errorf("%s cannot be both a source and the target", s.Node(to))
	}
	for _, master := range s.Masters() {
		if master.ID != to && (len(from) == 0 || slices.Contains(from, master.ID)) {
			sources = append(sources, master.ID)
		}
	}
	plan = Resume(s)
	return plan, plan.Outcome(s), sources, nil
}

// Options tune a [Mover]. The zero value suits a cluster in production. The fields are:
//
//	MaxStall       time.Duration // how long a source may keep its clients waiting at a time, beyond the round trip to the target
//	KeysPerCommand int           // caps the keys in one MIGRATE, if it is above 0
//	BytesPerSecond int64         // limits all sources together, if it is above 0
//	Timeout        time.Duration // MIGRATE's; the default follows from cluster-node-timeout
//	Atomic         Atomic
//	Migrate        bool          // moves every slot by MIGRATE, whatever Atomic says
//	Replace        bool          // moves a slot in which the target has stray keys; where both hold a key, the source's copy wins
//	AllowBigKeys   bool          // moves keys that could stall their nodes into a failover
//	AllowEviction  bool          // fills a target that makes room by evicting keys
//	AllowDataLoss  bool          // goes on where writes may be lost, or deleted keys come back; Check names the cause
//	RescueDir      string        // where copies that lose are saved; the default is the working directory, or else the temporary one
//	Report         func(Event)   // is told of each event, one at a time, and must not block for long
type Options = move.Options

// DefaultMaxStall is the default of MaxStall in [Options].
const DefaultMaxStall = migrate.DefaultMaxStall

// Atomic says when to use the servers' own atomic slot migration, which Valkey 9
// and Redis 8.4 have. Otherwise rcm copies the keys and then switches their owner on Redis 6.2
// and later, and uses MIGRATE elsewhere.
type Atomic = atomicmigration.Policy

// The choices.
const (
	AtomicAuto   Atomic = atomicmigration.Auto   // where it can work
	AtomicAlways Atomic = atomicmigration.Always // and refuse to move slots where it cannot
	AtomicNever  Atomic = atomicmigration.Never
)

type (
	// Event is one of [Carried], [Moved] and [Notice].
	Event = move.Event

	// Carried says that more keys have reached their target. Its one field, Keys, is their number.
	Carried = move.Carried

	// Moved says that the [*cluster.Node] To has taken Slots, a [cluster.SlotSet], from the node From.
	Moved = move.Moved

	// Notice is something that a person may want to know. Its fields are Level and Text.
	Notice = move.Notice

	// Level is how much a [Notice] matters.
	Level = advice.Level
)

// The levels.
const (
	LevelInfo    Level = advice.Info    // what the mover is doing or waiting for
	LevelWarning Level = advice.Warning // what it had to do without
	LevelAlert   Level = advice.Alert   // keys need a person's attention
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

type (
	// BigKeyError refuses a plan for the keys in its slots, unless AllowBigKeys is set. Its field
	// Keys has each [BigKey], and its method Slots returns the [cluster.SlotSet] that holds them.
	BigKeyError = move.BigKeyError

	// BigKey is a key that MIGRATE cannot move safely. Its fields are Name, Slot, Bytes and Reason.
	BigKey = method.BigKey

	// BigSlot is a Slot whose Keys and Bytes are too many for one burst of MIGRATE. Its field Open,
	// a [time.Duration], estimates on the slow side how long the slot stays open. Meanwhile a
	// command with several of its keys can fail with TRYAGAIN. If Stalls is set, its source
	// instead serves nobody for that time.
	BigSlot = method.BigSlot
)

// Mover carries out plans, in three steps: [Mover.Prepare] before planning, then
// [Mover.Check] and [Job.Run]. Hold [cluster.Client.Lock] throughout. A mover may be
// kept for later plans, since each Check reads the nodes' settings again.
type Mover move.Mover

// NewMover returns a mover for the client's cluster.
func NewMover(client *cluster.Client, o Options) *Mover { return (*Mover)(move.NewMover(client, o)) }

// Prepare returns a snapshot to plan from, given a recent one or nil. It changes
// nothing. It waits for nodes that are loading or busy, and as [Mover.AwaitIdle]
// does. It refuses a cluster with faults other than the half-done moves that any
// plan finishes, with an *UnhealthyError of package health.
func (m *Mover) Prepare(ctx context.Context, recent *cluster.Snapshot) (*cluster.Snapshot, error) {
	return (*move.Mover)(m).Prepare(ctx, recent)
}

// AwaitIdle returns a snapshot in which nobody else is moving slots, given a
// recent one. It waits for atomic migrations, which run by themselves, and fails
// with [ErrBusy] if another tool is visibly at work.
func (m *Mover) AwaitIdle(ctx context.Context, recent *cluster.Snapshot) (*cluster.Snapshot, error) {
	return (*move.Mover)(m).AwaitIdle(ctx, recent)
}

// Room returns how many bytes of keys each master and its replicas can take in, if they have a limit.
func (m *Mover) Room(s *cluster.Snapshot) map[cluster.NodeID]int64 { return (*move.Mover)(m).Room(s) }

// Check finds out whether a plan can work, and changes nothing. The snapshot is
// the one that the plan was made from.
//
// Among its errors are [*BigKeyError], [ErrNoRoom], [ErrStrayKeys] and [ErrUnprovenMove].
func (m *Mover) Check(ctx context.Context, s *cluster.Snapshot, plan Plan) (*Job, error) {
	checked, err := (*move.Mover)(m).Check(ctx, s, plan)
	if err != nil {
		return nil, err
	}
	return &Job{Keys: checked.Keys, Bytes: checked.Bytes, AtomicSlots: checked.SlotsBy(method.Atomic), BigSlots: checked.BigSlots, checked: checked}, nil
}

// Job is a plan that has passed its checks.
type Job struct {
	// Keys and Bytes estimate what will move.
	Keys, Bytes int64
	// AtomicSlots are those that are meant to move by atomic migration.
	AtomicSlots cluster.SlotSet
	// BigSlots take longer than one burst. The longest comes first.
	BigSlots []BigSlot

	checked *move.Job
}

// Run moves the slots, and returns when every reachable node shows the outcome, and
// the keys have been found on the targets and on their replicas that answer.
// Failovers are followed, and transient faults are retried.
//
// When ctx ends, the slots that are open are finished first, and the error is the
// context's cause. A job can be run once.
func (j *Job) Run(ctx context.Context) (Result, error) {
	result, err := j.checked.Run(ctx)
	j.AtomicSlots = j.checked.SlotsBy(method.Atomic)
	return result, err
}

// Result is what a run has done, whether or not it failed. Its fields are:
//
//	Slots       cluster.SlotSet   // that have a new owner
//	AtomicSlots cluster.SlotSet   // those of them that moved by atomic migration
//	Keys        int64             // counted in those slots afterwards, on their targets
//	Open        cluster.SlotSet   // that a failed run may have left half moved; clients need both nodes there, and the next plan finishes them
//	Lost        cluster.SlotSet   // in which a failed run found keys missing on the target, or a fault may have brought deleted keys back
//	RescueFile  string            // holds the differing copies of keys that lost, if there were any
//	Snapshot    *cluster.Snapshot // the last observation; after a run without an error, every node in it shows the outcome
type Result = move.Result
