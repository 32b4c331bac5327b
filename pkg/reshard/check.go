package reshard

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/census"
	"github.com/rcm-cli/rcm/internal/migrate"
	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/pause"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/slotjob"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// ErrStrayKeys means that a target has keys in a slot that it is yet to be given.
// They would come to life, even those that clients have deleted on the owner.
var ErrStrayKeys = errors.New("stray keys")

// ErrUnprovenMove means that a node marks slots as importing, and that nothing shows
// that a move began. Its keys there may be from an old file.
var ErrUnprovenMove = errors.New("no sign of a move")

// Job is a plan that has passed its checks.
type Job struct {
	// Keys and Bytes estimate what will move.
	Keys, Bytes int64
	// AtomicSlots are those that are meant to move by atomic migration.
	AtomicSlots cluster.SlotSet

	mover    *Mover
	plan     Plan
	snapshot *cluster.Snapshot

	mu      sync.Mutex
	routes  []route
	counts  census.Counts
	bytesTo map[cluster.NodeID]int64
}

// Check finds out whether a plan can work, and changes nothing. The snapshot is
// the one that the plan was made from.
//
// Among its errors are [*BigKeyError], [ErrNoRoom], [ErrStrayKeys] and [ErrUnprovenMove].
func (m *Mover) Check(ctx context.Context, s *cluster.Snapshot, plan Plan) (*Job, error) {
	if err := plan.validate(s); err != nil {
		return nil, err
	}
	const tries = 4
	for try, start := 1, time.Now(); ; try++ {
		job := &Job{mover: m, plan: plan, snapshot: s, counts: census.Counts{}, bytesTo: map[cluster.NodeID]int64{}}
		err := job.check(ctx)
		if err == nil {
			return job, nil
		}
		// A master counts a replica that has just linked up only after a second or so.
		refusal, refuses := errors.AsType[*nodestate.WriteRefusal](err)
		again := cluster.Transient(err) && try < tries || refuses && refusal.Passing() && (try < tries || time.Since(start) < 2*time.Second)
		if !again || pause.For(ctx, time.Duration(try)*50*time.Millisecond) != nil {
			return nil, err
		}
	}
}

func (j *Job) check(ctx context.Context) error {
	var big BigKeyError
	for _, err := range cluster.AskAll(groupBy(j.plan.all(), func(m Move) cluster.NodeID { return m.From }), func(moves []Move) error {
		return j.checkSource(ctx, moves)
	}) {
		if found, ok := errors.AsType[*BigKeyError](err); ok {
			big.Keys = append(big.Keys, found.Keys...)
		} else if err != nil {
			return err
		}
	}
	if len(big.Keys) > 0 {
		return &big
	}
	for _, id := range slices.Sorted(maps.Keys(j.bytesTo)) {
		if err := j.mover.checkRoom(j.snapshot, j.snapshot.Node(id), j.bytesTo[id]); err != nil {
			return err
		}
	}
	return firstError(j.routes, func(r route) error {
		return j.mover.checkWritable(ctx, r, total(within(j.counts, r.slots.Minus(j.AtomicSlots))) > 0)
	})
}

// checkSource checks the moves from one source.
func (j *Job) checkSource(ctx context.Context, moves []Move) error {
	m, from := j.mover, j.snapshot.Node(moves[0].From)
	counts, err := census.Count(ctx, m.client.Conn(from), census.Databases(from), slotsOf(moves))
	if err != nil {
		return err
	}
	var migrated []route
	for _, move := range moves {
		source, target, err := m.ends(ctx, from, j.snapshot.Node(move.To))
		if err != nil {
			return err
		}
		r := route{source: source, target: target, slots: move.Slots}
		dialect, err := j.checkRoute(ctx, r, within(counts, move.Slots))
		if err != nil {
			return err
		}
		if dialect == slotjob.None {
			migrated = append(migrated, r)
		}
	}
	return m.checkKeySizes(ctx, migrated, counts)
}

// route is slots and the two nodes that they move between.
type route struct {
	source, target migrate.End
	slots          cluster.SlotSet
	from, to       *shard // in a run
}

func (j *Job) checkRoute(ctx context.Context, r route, counts census.Counts) (dialect slotjob.Dialect, err error) {
	m := j.mover
	receivers := migrate.LiveShard(j.snapshot, r.target.Node)
	if err := m.compat.Keys(ctx, r.source.Node, r.target.Node, slices.DeleteFunc(slices.Clone(receivers), (*cluster.Node).IsMaster)); err != nil {
		return dialect, err
	}
	fresh := r.slots.Minus(slotsOf(j.plan.Unfinished))
	if err := checkWasMoving(ctx, r, r.slots.Minus(fresh)); err != nil {
		return dialect, err
	}
	strays, err := census.CountForeign(ctx, r.target.Conn, r.target.Node, fresh)
	if err != nil {
		return dialect, err
	}
	if len(strays) > 0 && !m.options.Replace {
		slots := cluster.SlotsOf(slices.Collect(maps.Keys(strays))...)
		return dialect, fmt.Errorf("%w: %s already holds %s in %s", ErrStrayKeys, r.target, phrase.Count(total(strays), "key"), phrase.Slots(slots))
	}
	if !fresh.IsZero() {
		if dialect, err = m.chooseDialect(ctx, r, receivers, len(strays) > 0); err != nil {
			return dialect, err
		}
	}
	bytes, err := m.estimate(ctx, j.snapshot, r, counts)

	j.mu.Lock()
	defer j.mu.Unlock()
	j.routes = append(j.routes, r)
	maps.Copy(j.counts, counts)
	j.Keys, j.Bytes = j.Keys+total(counts), j.Bytes+bytes
	j.bytesTo[r.target.ID] += bytes
	if dialect != slotjob.None {
		j.AtomicSlots = j.AtomicSlots.Union(fresh)
	}
	return dialect, err
}

func within(counts census.Counts, slots cluster.SlotSet) census.Counts {
	subset := census.Counts{}
	for slot := range slots.All() {
		if count := counts[slot]; count > 0 {
			subset[slot] = count
		}
	}
	return subset
}

func total(bySlot map[cluster.Slot]int64) (sum int64) {
	for _, amount := range bySlot {
		sum += amount
	}
	return sum
}

// groupBy keeps the order of the items, and of the groups' first items.
func groupBy[Item any](items []Item, key func(Item) cluster.NodeID) [][]Item {
	var groups [][]Item
	index := map[cluster.NodeID]int{}
	for _, item := range items {
		i, seen := index[key(item)]
		if !seen {
			i, index[key(item)], groups = len(groups), len(groups), append(groups, nil)
		}
		groups[i] = append(groups[i], item)
	}
	return groups
}
