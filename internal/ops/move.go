package ops

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/move"
	"github.com/rcm-cli/rcm/internal/server/holder"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// Mover checks plans that move slots.
type Mover struct {
	c     *Cluster
	mover *move.Mover
	// allowed is what the options accept. A repair sets those that its step needs.
	allowed  risk.Consent
	progress MoveProgress // of the move that is running
	// latest is a copy for the lock's status, which another goroutine sends.
	latest atomic.Pointer[holder.Move]
}

// Move is a plan that has been found to work.
type Move struct {
	reshard.Plan
	Job *move.Job
	// Snapshot is the one that it was checked against.
	Snapshot *cluster.Snapshot
	mover    *Mover
	risks    []risk.Risk
	verdicts []gate.Verdict // one for each target
}

// MoveResult is what a move has done, whether or not it failed.
type MoveResult struct {
	reshard.Result
	Move *Move
	Took time.Duration
}

func (c *Cluster) newMover(options reshard.Options) *Mover {
	m := &Mover{c: c}
	for flag, given := range map[risk.Flag]bool{risk.Eviction: options.AllowEviction, risk.BigKeys: options.AllowBigKeys, risk.Overwrite: options.Replace} {
		if given {
			m.allowed.Flags = append(m.allowed.Flags, flag)
		}
	}
	options.Report = m.report
	m.mover = move.NewMover(c.Client, options)
	return m
}

// prepareMove refuses a cluster in which slots cannot be moved now.
func (c *Cluster) prepareMove(ctx context.Context, options reshard.Options) (*Mover, error) {
	m := c.newMover(options)
	err := m.prepare(ctx)
	c.Report(Prepared{c.Snapshot})
	return m, err
}

func (m *Mover) prepare(ctx context.Context) error {
	snapshot, err := m.mover.Prepare(ctx, m.c.Snapshot)
	if snapshot != nil {
		m.c.Snapshot = snapshot
	}
	return err
}

// Check finds out whether a plan can work, and changes nothing.
func (m *Mover) Check(ctx context.Context, plan reshard.Plan) (*Move, error) {
	s := m.c.Snapshot
	job, err := m.mover.Assess(ctx, s, plan)
	if err != nil {
		return nil, explainRefusal(s, err)
	}
	unlinked, err := m.replicaRisks(ctx, s, plan)
	if err != nil {
		return nil, err
	}
	verdicts, err := m.c.gateTargets(ctx, s, plan)
	if err != nil {
		return nil, err
	}
	risks := slices.Concat(job.Risks, unlinked)
	for _, verdict := range verdicts {
		risks = append(risks, verdict.Risks...)
	}
	return &Move{plan, job, s, m, risks, verdicts}, nil
}

// replicaRisks gives a replica the time to link up, as after a failover. Slots that are open
// get finished whatever the replicas do.
func (m *Mover) replicaRisks(ctx context.Context, s *cluster.Snapshot, plan reshard.Plan) (risks []risk.Risk, err error) {
	err = poll.Schedule{Interval: 50 * time.Millisecond, Timeout: 3 * time.Second}.Retry(ctx, func(time.Duration) (_ bool, err error) {
		if risks != nil {
			if s, err = m.c.Client.Observe(ctx); err != nil {
				return false, err
			}
		}
		risks = nil
		for _, planned := range plan.Moves {
			risks = append(risks, move.ReplicaRisks(s, planned.To)...)
		}
		return risks != nil, nil
	})
	return risk.Distinct(risks), err
}

// checkAvoiding plans again without the slots that turn out to hold big keys, for as long as
// the planner can do without them.
func (m *Mover) checkAvoiding(ctx context.Context, planner func(avoid cluster.SlotSet) (reshard.Plan, error)) (*Move, error) {
	for avoid := (cluster.SlotSet{}); ; {
		plan, err := planner(avoid)
		if err != nil {
			return nil, err
		}
		checked, err := m.Check(ctx, plan)
		if err != nil {
			return nil, err
		}
		risks, slots := m.allowed.Unaccepted(checked.Risks()), checked.Job.BigKeys.Slots()
		big := slices.IndexFunc(risks, func(r risk.Risk) bool { return r.Code == move.BigKeys })
		if big < 0 || !slots.Intersect(avoid).IsZero() {
			return checked, nil
		}
		avoid = avoid.Union(slots)
		m.c.warnf("looking for other slots to move, since %s", risks[big].Message)
	}
}

func (m *Mover) report(event reshard.Event) {
	switch event := event.(type) {
	case reshard.Notice:
		m.c.Report(Notice{event.Level, advice.Textf("%s", event.Text)})
		return
	case reshard.Carried:
		m.progress.Keys += int64(event.Keys)
	case reshard.Moved:
		m.progress.Slots += int64(event.Slots.Len())
		m.c.Report(Moved(event))
	}
	m.latest.Store(new(holder.Move(m.progress)))
	m.c.Report(m.progress)
}

// HasSlots reports whether any slot moves. The move may be nil.
func (m *Move) HasSlots() bool { return m != nil && m.Len() > 0 }

// Risks returns the harm that the move can do, whether or not it is accepted. The move may be nil.
func (m *Move) Risks() []risk.Risk {
	if m == nil {
		return nil
	}
	return slices.Clone(m.risks)
}

// Review is for a move that is the whole plan.
func (m *Move) Review() Review {
	review := Review{Risks: m.Risks(), Harmless: !m.HasSlots()}
	review.warnOfCopies(m.Copies())
	return review
}

func (m *Move) requireConsent() error {
	return m.mover.c.Consent.Require(m.mover.allowed.Unaccepted(m.Risks())...)
}

// Run returns a result even if it fails.
func (m *Move) Run(ctx context.Context) (*MoveResult, error) {
	c, start := m.mover.c, time.Now()
	if err := m.admit(ctx); err != nil {
		return &MoveResult{Result: reshard.Result{Snapshot: m.Snapshot}, Move: m}, err
	}
	defer c.startTask("")()
	m.mover.progress = MoveProgress{AllSlots: int64(m.Len()), AllKeys: m.Job.Keys}
	m.mover.latest.Store(new(holder.Move(m.mover.progress)))
	defer c.announceMove(m.mover.latest.Load)()
	result, err := m.Job.Run(ctx)
	if c.Snapshot = result.Snapshot; err != nil {
		open := describeOpen(result, err)
		err = fmt.Errorf("%w; %s of %s moved, and %s", withRemedy(c.Snapshot, err), humanize.Comma(int64(result.Slots.Len())), phrase.Count(m.Len(), "slot"), open)
	}
	return &MoveResult{result, m, time.Since(start)}, err
}

// recheckAndRun is for a move that is part of a larger plan, since the cluster has changed
// after its check. There is no result if it does not begin.
func (m *Move) recheckAndRun(ctx context.Context) (*MoveResult, error) {
	if !m.HasSlots() {
		return nil, nil
	}
	if err := m.mover.c.refresh(ctx); err != nil {
		return nil, err
	}
	if err := m.mover.prepare(ctx); err != nil {
		return nil, err
	}
	checked, err := m.mover.Check(ctx, m.Plan)
	if err == nil {
		err = checked.requireConsent()
	}
	if err != nil {
		return nil, err
	}
	m.mover.c.note(fmt.Sprintf("Moving %s.", phrase.Count(m.Len(), "slot")))
	return checked.Run(ctx)
}
