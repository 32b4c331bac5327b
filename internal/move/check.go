package move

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
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/move/rescue"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The refusals of a check. Package reshard documents them.
var (
	ErrStrayKeys    = errors.New("stray keys")
	ErrUnprovenMove = errors.New("no sign of a move")
)

// Job is a plan that has passed its checks. Package reshard documents its estimates.
type Job struct {
	Keys, Bytes int64
	AtomicSlots cluster.SlotSet
	BigSlots    []method.BigSlot
	// Risks and BigKeys are the harm that running it can do.
	Risks   []risk.Risk
	BigKeys BigKeyError

	mover    *Mover
	plan     Plan
	snapshot *cluster.Snapshot
	// refuses says that a risk is an error, unless the mover's options accept it.
	refuses bool
	methods []method.Method
	ledger  *ledger
	rescue  *rescue.File

	mu          sync.Mutex
	assigned    []cluster.SlotSet // to each method; a slot goes to the first that has it
	checked     []route
	counts      slotstats.Counts
	bytesTo     map[cluster.NodeID]int64
	evicting    []cluster.NodeID
	meetsStrays bool
}

// route is slots and the two nodes that they move between.
type route struct {
	source, target endpoint.Endpoint
	slots          cluster.SlotSet
	from, to       *shard // in a run
}

func (r route) with(slots cluster.SlotSet) route {
	r.slots = slots
	return r
}

// Check finds out whether a plan can work, and changes nothing. It refuses the risks that
// the mover's options do not accept.
func (m *Mover) Check(ctx context.Context, s *cluster.Snapshot, plan Plan) (*Job, error) {
	return m.check(ctx, s, plan, true)
}

// Assess is [Mover.Check] that only lists the risks. The job takes them, so the caller needs
// consent to run it.
func (m *Mover) Assess(ctx context.Context, s *cluster.Snapshot, plan Plan) (*Job, error) {
	return m.check(ctx, s, plan, false)
}

func (m *Mover) check(ctx context.Context, s *cluster.Snapshot, plan Plan, refuses bool) (*Job, error) {
	if err := Validate(plan, s); err != nil {
		return nil, err
	}
	m.forgetSettings()
	var job *Job
	triesLeft := 4
	err := poll.Schedule{Interval: 100 * time.Millisecond}.Retry(ctx, func(waited time.Duration) (bool, error) {
		job = &Job{
			mover: m, plan: plan, snapshot: s, refuses: refuses, ledger: &ledger{mover: m},
			rescue: rescue.NewFile(m.options.RescueDir, m.notifier(Alert)), counts: slotstats.Counts{}, bytesTo: map[cluster.NodeID]int64{},
		}
		err := job.check(ctx)
		triesLeft--
		// A master counts a replica that has just linked up only after a second or so.
		refusal, refused := errors.AsType[*nodestate.WriteRefusal](err)
		return cluster.Transient(err) && triesLeft > 0 || refused && refusal.Transient() && (triesLeft > 0 || waited < 2*time.Second), err
	})
	if err != nil {
		return nil, err
	}
	slices.SortFunc(job.Risks, func(a, b risk.Risk) int {
		return cmp.Or(cmp.Compare(a.Code, b.Code), cmp.Compare(a.Subject, b.Subject))
	})
	slices.SortFunc(job.BigSlots, func(a, b method.BigSlot) int { return cmp.Or(cmp.Compare(b.Open, a.Open), cmp.Compare(a.Slot, b.Slot)) })
	return job, nil
}

func (j *Job) check(ctx context.Context) error {
	j.methods = j.newMethods()
	j.assigned = append(make([]cluster.SlotSet, len(j.methods)-1), cluster.AllSlots())
	bySource, err := each.Map(list.GroupBy(j.plan.all(), moveSource), func(moves []Move) (method.Findings, error) { return j.checkSource(ctx, moves) })
	if err != nil {
		return err
	}
	for _, found := range bySource {
		j.BigKeys.Keys = append(j.BigKeys.Keys, found.BigKeys...)
		j.BigSlots, j.Risks = append(j.BigSlots, found.BigSlots...), append(j.Risks, found.Risks...)
	}
	if big := &j.BigKeys; len(big.Keys) > 0 {
		if j.refuses && !j.mover.options.AllowBigKeys {
			return big
		}
		j.Risks = append(j.Risks, risk.Risk{Code: BigKeys, Flag: risk.BigKeys, Subject: big.Slots().String(), Message: big.Error()})
	}
	for _, id := range slices.Sorted(maps.Keys(j.bytesTo)) {
		if err := j.checkRoom(j.snapshot.Node(id)); err != nil {
			return err
		}
	}
	return each.Do(j.checked, func(r route) error {
		return j.mover.checkWritable(ctx, r, len(slotstats.Within(j.counts, r.slots.Minus(j.AtomicSlots))) > 0)
	})
}

// checkSource checks the moves from one source, adds their keys and memory to the job's, and chooses their methods.
func (j *Job) checkSource(ctx context.Context, moves []Move) (found method.Findings, err error) {
	m, from := j.mover, j.snapshot.Node(moves[0].From)
	counts, err := slotstats.Count(ctx, m.client.Conn(from), slotstats.Databases(from), slotsOf(moves))
	if err != nil {
		return found, err
	}
	var views []method.Route
	for _, move := range moves {
		r := route{slots: move.Slots}
		if r.source, r.target, err = m.endpoints(ctx, j.snapshot, from, j.snapshot.Node(move.To)); err != nil {
			return found, err
		}
		view := j.view(r)
		view.Counts = slotstats.Within(counts, r.slots)
		if view.HasStrays, err = j.checkTarget(ctx, r); err != nil {
			return found, err
		}
		sizes, err := m.weigh(ctx, r.source, view.Counts, isTight(m.roomIn(j.snapshot, r.target.Node).Bytes, r.source))
		if err != nil {
			return found, err
		}
		j.mu.Lock()
		maps.Copy(j.counts, view.Counts)
		j.checked, j.Keys, j.Bytes = append(j.checked, r), j.Keys+slotstats.Total(view.Counts), j.Bytes+slotstats.Total(sizes)
		j.bytesTo[r.target.ID] += slotstats.Total(sizes)
		j.mu.Unlock()
		views = append(views, view)
	}
	choices, found, err := j.choose(ctx, views, 0)
	for _, c := range choices {
		j.assign(c)
	}
	return found, err
}

// checkTarget checks that a target can load the source's keys, and what it holds already.
func (j *Job) checkTarget(ctx context.Context, r route) (hasStrays bool, err error) {
	if err := j.mover.compat.Keys(ctx, r.source.Node, r.target.Node, endpoint.Nodes(r.target.Replicas)); err != nil {
		return false, err
	}
	fresh := r.slots.Minus(slotsOf(j.plan.Unfinished))
	if err := checkWasMoving(ctx, r, r.slots.Minus(fresh)); err != nil {
		return false, err
	}
	strays, err := slotstats.CountForeign(ctx, r.target.Conn, r.target.Node, fresh)
	if err != nil || len(strays) == 0 {
		return false, err
	}
	slots := slotstats.Slots(strays)
	refusal := fmt.Errorf("%w: %s already holds %s in %s", ErrStrayKeys, r.target, phrase.Count(slotstats.Total(strays), "key"), phrase.Slots(slots))
	if j.refuses && !j.mover.options.Replace {
		return true, refusal
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.meetsStrays = true
	j.Risks = append(j.Risks, risk.Risk{
		Code: StrayKeys, Flag: risk.Overwrite, Subject: fmt.Sprint(r.target.ID, " ", slots),
		Message: refusal.Error() + "; clients would see them, unless the source's copy overwrites them",
		Remedy:  "mend that", Command: advice.Run("fix", j.snapshot.Entry, "--search-multiple-owners"),
	})
	return true, nil
}

// checkWritable fails if a route's target takes no writes. It checks the source too if keys
// are to be deleted there by commands, as MIGRATE does.
func (m *Mover) checkWritable(ctx context.Context, r route, writesOnSource bool) error {
	if !writesOnSource {
		return nodestate.CheckWritable(ctx, m.client, r.target.Node)
	}
	return endpoint.CheckWritable(ctx, m.client, r.source.Node, r.target.Node)
}

func moveSource(m Move) cluster.NodeID   { return m.From }
func routeSource(r route) cluster.NodeID { return r.source.ID }
func routeTarget(r route) cluster.NodeID { return r.target.ID }
