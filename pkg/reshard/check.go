package reshard

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/move/atomicmigration"
	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/move/moverisk"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// ErrStrayKeys means that a target has keys in a slot that it is yet to be given.
// Clients would see them again, even those that clients have deleted on the owner.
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
	// BigSlots stay open for longer than one burst. The longest comes first.
	BigSlots []BigSlot

	mover    *Mover
	plan     Plan
	snapshot *cluster.Snapshot
	// collects says that risks are reported, not refused: see [moverisk.Collect].
	collects bool

	mu      sync.Mutex
	routes  []route
	counts  slotstats.Counts
	bytesTo map[cluster.NodeID]int64

	risks       []risk.Risk
	bigKeys     BigKeyError
	evicting    []cluster.NodeID
	meetsStrays bool
}

// Check finds out whether a plan can work, and changes nothing. The snapshot is
// the one that the plan was made from.
//
// Among its errors are [*BigKeyError], [ErrNoRoom], [ErrStrayKeys] and [ErrUnprovenMove].
func (m *Mover) Check(ctx context.Context, s *cluster.Snapshot, plan Plan) (*Job, error) {
	if err := plan.validate(s); err != nil {
		return nil, err
	}
	m.forgetSettings()
	var job *Job
	triesLeft, findings := 4, moverisk.Collector(ctx)
	err := poll.Schedule{Interval: 100 * time.Millisecond}.Retry(ctx, func(waited time.Duration) (bool, error) {
		job = &Job{mover: m, plan: plan, snapshot: s, collects: findings != nil, counts: slotstats.Counts{}, bytesTo: map[cluster.NodeID]int64{}}
		err := job.check(ctx)
		triesLeft--
		// A master counts a replica that has just linked up only after a second or so.
		refusal, refuses := errors.AsType[*nodestate.WriteRefusal](err)
		return cluster.Transient(err) && triesLeft > 0 || refuses && refusal.Transient() && (triesLeft > 0 || waited < 2*time.Second), err
	})
	if err != nil {
		return nil, err
	}
	if findings != nil {
		slices.SortFunc(job.risks, func(a, b risk.Risk) int {
			return cmp.Or(cmp.Compare(a.Code, b.Code), cmp.Compare(a.Subject, b.Subject))
		})
		findings.Risks, findings.BigKeySlots = job.risks, job.bigKeys.Slots()
	}
	return job, nil
}

// noteRisks may be called concurrently.
func (j *Job) noteRisks(risks ...risk.Risk) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.risks = append(j.risks, risks...)
}

func (j *Job) check(ctx context.Context) error {
	big := &j.bigKeys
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
		if !j.collects && !j.mover.options.AllowBigKeys {
			return big
		}
		j.noteRisks(risk.Risk{Code: moverisk.BigKeys, Flag: risk.BigKeys, Subject: big.Slots().String(), Message: big.Error()})
	}
	for _, id := range slices.Sorted(maps.Keys(j.bytesTo)) {
		if err := j.checkRoom(j.snapshot.Node(id)); err != nil {
			return err
		}
	}
	return each.Do(j.routes, func(r route) error {
		return j.mover.checkWritable(ctx, r, slotstats.Total(within(j.counts, r.slots.Minus(j.AtomicSlots))) > 0)
	})
}

// checkSource checks the moves from one source.
func (j *Job) checkSource(ctx context.Context, moves []Move) error {
	m, from := j.mover, j.snapshot.Node(moves[0].From)
	counts, err := slotstats.Count(ctx, m.client.Conn(from), slotstats.Databases(from), slotsOf(moves))
	if err != nil {
		return err
	}
	var migrated []route
	for _, move := range moves {
		source, target, err := m.endpoints(ctx, from, j.snapshot.Node(move.To))
		if err != nil {
			return err
		}
		r := route{source: source, target: target, slots: move.Slots}
		dialect, err := j.checkRoute(ctx, r, within(counts, move.Slots))
		if err != nil {
			return err
		}
		if dialect == atomicmigration.None {
			migrated = append(migrated, r)
		}
	}
	measured, err := j.checkKeySizes(ctx, migrated, counts)
	if _, big := errors.AsType[*BigKeyError](err); err != nil && !big {
		return err
	}
	return cmp.Or(j.noteBigSlots(ctx, migrated, counts, measured), err)
}

// route is slots and the two nodes that they move between.
type route struct {
	source, target migrate.Endpoint
	slots          cluster.SlotSet
	from, to       *shard     // in a run
	gate           *epochGate // in an attempt
}

func (r route) with(slots cluster.SlotSet) route {
	r.slots = slots
	return r
}

func (j *Job) checkRoute(ctx context.Context, r route, counts slotstats.Counts) (dialect atomicmigration.Dialect, err error) {
	m := j.mover
	receivers := migrate.LiveShard(j.snapshot, r.target.Node)
	if err := m.compat.Keys(ctx, r.source.Node, r.target.Node, slices.DeleteFunc(slices.Clone(receivers), (*cluster.Node).IsMaster)); err != nil {
		return dialect, err
	}
	fresh := r.slots.Minus(slotsOf(j.plan.Unfinished))
	if err := checkWasMoving(ctx, r, r.slots.Minus(fresh)); err != nil {
		return dialect, err
	}
	strays, err := slotstats.CountForeign(ctx, r.target.Conn, r.target.Node, fresh)
	if err != nil {
		return dialect, err
	}
	if len(strays) > 0 {
		slots := slotstats.Slots(strays)
		refusal := fmt.Errorf("%w: %s already holds %s in %s", ErrStrayKeys, r.target, phrase.Count(slotstats.Total(strays), "key"), phrase.Slots(slots))
		if !j.collects && !m.options.Replace {
			return dialect, refusal
		}
		j.noteRisks(risk.Risk{
			Code: moverisk.StrayKeys, Flag: risk.Overwrite, Subject: fmt.Sprint(r.target.ID, " ", slots),
			Message: refusal.Error() + "; clients would see them, unless the source's copy overwrites them",
			Remedy:  "mend that", Command: advice.Run("fix", j.snapshot.Entry, "--search-multiple-owners"),
		})
	}
	if !fresh.IsZero() {
		if dialect, err = m.chooseDialect(ctx, r, receivers, len(strays) > 0); err != nil {
			return dialect, err
		}
	}
	bytes, err := m.estimate(ctx, j.snapshot, r, counts)

	j.mu.Lock()
	defer j.mu.Unlock()
	j.routes, j.meetsStrays = append(j.routes, r), j.meetsStrays || len(strays) > 0
	maps.Copy(j.counts, counts)
	j.Keys, j.Bytes = j.Keys+slotstats.Total(counts), j.Bytes+bytes
	j.bytesTo[r.target.ID] += bytes
	if dialect != atomicmigration.None {
		j.AtomicSlots = j.AtomicSlots.Union(fresh)
	}
	return dialect, err
}

func within(counts slotstats.Counts, slots cluster.SlotSet) slotstats.Counts {
	subset := slotstats.Counts{}
	for slot := range slots.All() {
		if count := counts[slot]; count > 0 {
			subset[slot] = count
		}
	}
	return subset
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
