package ops

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/move"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/server/holder"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

type slotMover struct {
	c     *Cluster
	mover *move.Mover
	// allowed is what the options accept. A repair sets those that its step needs.
	allowed risk.Consent
	// holdsRoles says that a master is kept from becoming a replica when it loses its last slot.
	holdsRoles     bool
	bytesPerSecond int64
	progress       MoveProgress // of the move that is running
	// latest is a copy for the lock's status, which another goroutine sends.
	latest atomic.Pointer[holder.Move]
}

// Move is a plan that has been found to work.
type Move struct {
	reshard.Plan
	Job      *move.Job
	Snapshot *cluster.Snapshot
	Takes    time.Duration // an estimate
	// FullSyncs are the nodes of the shards that it empties, if the servers make those replicas of a target.
	FullSyncs []*cluster.Node

	mover    *slotMover
	review   Review
	verdicts []gate.Verdict // one for each target
}

// MoveResult is what a move has done, whether or not it failed.
type MoveResult struct {
	reshard.Result
	Move *Move
	Took time.Duration
}

// AllowedBy returns the flags that the options of a move stand for.
func AllowedBy(o reshard.Options) []risk.Flag {
	given := map[risk.Flag]bool{risk.Eviction: o.AllowEviction, risk.BigKeys: o.AllowBigKeys, risk.Overwrite: o.Replace, risk.DataLoss: o.AllowDataLoss}
	return list.Filter(risk.Flags(), func(flag risk.Flag) bool { return given[flag] })
}

func (c *Cluster) newMover(options reshard.Options) *slotMover {
	m := &slotMover{c: c, allowed: risk.Consent{Flags: AllowedBy(options)}, bytesPerSecond: options.BytesPerSecond}
	options.Report = m.report
	m.mover = move.NewMover(c.Client, options)
	return m
}

func (c *Cluster) prepareMove(ctx context.Context, options reshard.Options) (*slotMover, error) {
	m := c.newMover(options)
	err := m.prepare(ctx)
	c.Report(Prepared{c.Snapshot})
	return m, err
}

func (m *slotMover) prepare(ctx context.Context) error {
	snapshot, err := m.mover.Prepare(ctx, m.c.Snapshot)
	if snapshot != nil {
		m.c.Snapshot = snapshot
	}
	return err
}

// check finds out whether a plan can work, and changes nothing.
func (m *slotMover) check(ctx context.Context, plan reshard.Plan) (*Move, error) {
	s := m.c.Snapshot
	job, err := m.mover.Assess(ctx, s, plan)
	if err != nil {
		return nil, explainRefusal(s, err)
	}
	unlinked, err := m.replicaRisks(ctx, s, plan)
	if err != nil {
		return nil, err
	}
	verdicts, facts, err := m.c.gateTargets(ctx, s, plan)
	if err != nil {
		return nil, err
	}
	review := Review{Risks: slices.Concat(job.Risks, unlinked), Harmless: plan.Len() == 0}
	for _, verdict := range verdicts {
		review.Risks = append(review.Risks, verdict.Risks...)
		review.warnOfCopies(verdict.Copies)
	}
	return &Move{plan, job, s, m.estimate(ctx, plan, job), m.fullSyncs(plan, facts), m, review, verdicts}, nil
}

// estimate goes by the benchmark's figures, and by the round trip to the first source.
func (m *slotMover) estimate(ctx context.Context, plan reshard.Plan, job *move.Job) time.Duration {
	const perSlot, perKey, bytesPerSecond, keysPerRoundTrip, otherRoundTrips = 20 * time.Microsecond, 6 * time.Microsecond, 200e6, 150, 50
	if plan.Len() == 0 {
		return 0
	}
	conn, roundTrip := m.c.Client.Conn(m.c.Snapshot.Node(slices.Concat(plan.Unfinished, plan.Moves)[0].From)), time.Hour
	for range 3 { // the quickest has not waited behind other clients
		start := time.Now()
		conn.Do(ctx, "CLUSTER", "MYID")
		roundTrip = min(roundTrip, time.Since(start))
	}
	sending := time.Duration(float64(job.Bytes) / min(bytesPerSecond, cmp.Or(float64(m.bytesPerSecond), bytesPerSecond)) * float64(time.Second))
	return sending + time.Duration(plan.Len())*perSlot + time.Duration(job.Keys)*perKey + time.Duration(otherRoundTrips+job.Keys/keysPerRoundTrip)*roundTrip
}

func (m *slotMover) fullSyncs(plan reshard.Plan, facts gate.Facts) []*cluster.Node {
	s := m.c.Snapshot
	outcome := plan.Outcome(s)
	return s.Filter(func(n *cluster.Node) bool {
		master := cmp.Or(s.Node(n.MasterID), n)
		settings := facts[master.ID].Settings
		stays := settings[gate.AllowMigration] == "no" || m.holdsRoles && membership.HoldsRoles(settings)
		return n.Reachable() && !master.Slots.IsZero() && outcome[master.ID].IsZero() && !stays
	})
}

// replicaRisks returns the risks of targets whose replicas are not linked. It first gives those time
// to link up, as they need after a failover. It ignores open slots, which are finished in any case.
func (m *slotMover) replicaRisks(ctx context.Context, s *cluster.Snapshot, plan reshard.Plan) (risks []risk.Risk, err error) {
	err = poll.Schedule{Interval: 50 * time.Millisecond, Timeout: 3 * time.Second}.Retry(ctx, func(time.Duration) (_ bool, err error) {
		if risks != nil {
			if s, err = m.c.Client.Observe(ctx); err != nil {
				return false, err
			}
		}
		risks = list.FlatMap(plan.Moves, func(planned reshard.Move) []risk.Risk { return move.ReplicaRisks(s, planned.To) })
		return risks != nil, nil
	})
	return risk.Distinct(risks), err
}

// checkAvoiding plans again without the slots that turn out to hold big keys, while the planner can spare them.
func (m *slotMover) checkAvoiding(ctx context.Context, planner func(avoid cluster.SlotSet) (reshard.Plan, error)) (*Move, error) {
	for avoid := (cluster.SlotSet{}); ; {
		plan, err := planner(avoid)
		if err != nil {
			return nil, err
		}
		checked, err := m.check(ctx, plan)
		if err != nil {
			return nil, err
		}
		risks, slots := m.allowed.Unaccepted(checked.review.Risks), checked.Job.BigKeys.Slots()
		big := slices.IndexFunc(risks, func(r risk.Risk) bool { return r.Code == move.BigKeys })
		if big < 0 || !slots.Intersect(avoid).IsZero() {
			return checked, nil
		}
		avoid = avoid.Union(slots)
		m.c.warnf("looking for other slots to move, since %s", risks[big].Message)
	}
}

func (m *slotMover) report(event reshard.Event) {
	switch event := event.(type) {
	case reshard.Notice:
		m.c.Report(Notice{event.Level, advice.Textf("%s", event.Text)})
		return
	case reshard.Carried:
		m.progress.Keys += int64(event.Keys)
	case reshard.Moved:
		m.progress.Slots += int64(event.Slots.Len())
		m.c.Report(Detail(advice.Textf("Moved %s from %s to %s.", phrase.Slots(event.Slots), event.From, event.To)))
	}
	m.latest.Store(new(holder.Move(m.progress)))
	m.c.Report(m.progress)
}

// HasSlots reports whether any slot moves. The move may be nil.
func (m *Move) HasSlots() bool { return m != nil && m.Len() > 0 }

// Review has every risk, whether or not it is accepted. The move may be nil.
func (m *Move) Review() Review { return cmp.Or(m, &Move{}).review }

func (m *Move) requireConsent() error {
	return m.mover.c.Consent.Require(m.mover.allowed.Unaccepted(m.review.Risks)...)
}

// Run returns a result even if it fails.
func (m *Move) Run(ctx context.Context) (*MoveResult, error) {
	c, start := m.mover.c, time.Now()
	err := m.requireConsent()
	if err == nil { // copy the users and functions that the targets lack
		err = list.Try(m.verdicts, func(v gate.Verdict) error { return c.operator().Admit(ctx, v) })
	}
	if err != nil {
		return &MoveResult{Result: reshard.Result{Snapshot: m.Snapshot}, Move: m}, err
	}
	defer c.startTask("")()
	m.mover.progress = MoveProgress{AllSlots: int64(m.Len()), AllKeys: m.Job.Keys}
	m.mover.latest.Store(new(holder.Move(m.mover.progress)))
	defer c.announceMove(m.mover.latest.Load)()
	m.Job.Consent = c.Consent
	result, err := m.Job.Run(ctx)
	if c.Snapshot = result.Snapshot; err != nil {
		open := describeOpen(result, err)
		err = fmt.Errorf("%w; %s of %s moved, and %s", withRemedy(c.Snapshot, err), humanize.Comma(int64(result.Slots.Len())), phrase.Count(m.Len(), "slot"), open)
	}
	return &MoveResult{result, m, time.Since(start)}, err
}

// runLater is for a move that is part of a larger plan, whose earlier steps have changed the cluster.
// update gives each move its present masters. The result is nil if the move does not begin.
func (m *Move) runLater(ctx context.Context, update func(reshard.Move) reshard.Move) (*MoveResult, error) {
	if err := inTurn(ctx, m.mover.c.refresh, m.mover.prepare); err != nil {
		return nil, err
	}
	checked, err := m.mover.check(ctx, reshard.Plan{Unfinished: list.Map(m.Unfinished, update), Moves: list.Map(m.Moves, update)})
	if err == nil {
		err = checked.requireConsent()
	}
	if err != nil {
		return nil, err
	}
	if m.HasSlots() {
		m.mover.c.note(fmt.Sprintf("Moving %s.", phrase.Count(m.Len(), "slot")))
	}
	return checked.Run(ctx)
}

// recheckAndRun is [Move.runLater] for a move that may be nil, and whose masters stay the same.
func (m *Move) recheckAndRun(ctx context.Context) (*MoveResult, error) {
	if !m.HasSlots() {
		return nil, nil
	}
	return m.runLater(ctx, func(move reshard.Move) reshard.Move { return move })
}

// gateTargets asks whether the clients of the slots that move can use their new shards. It ignores
// open slots, which are finished in any case.
func (c *Cluster) gateTargets(ctx context.Context, s *cluster.Snapshot, plan reshard.Plan) (verdicts []gate.Verdict, facts gate.Facts, err error) {
	sources, isSource := map[cluster.NodeID][]*cluster.Node{}, map[cluster.NodeID]bool{}
	for _, move := range plan.Moves {
		sources[move.To], isSource[move.From] = append(sources[move.To], s.Node(move.From)), true
	}
	facts, err = c.operator().ReadFacts(ctx, s.Filter(func(n *cluster.Node) bool {
		return isSource[n.ID] || sources[n.ID] != nil || sources[n.MasterID] != nil
	})...)
	if err != nil {
		return nil, nil, err
	}
	for _, target := range s.Filter(func(n *cluster.Node) bool { return sources[n.ID] != nil }) {
		verdict, err := gate.TakeSlots(s, target, sources[target.ID], facts)
		if err != nil {
			return nil, nil, err
		}
		verdicts = append(verdicts, verdict)
	}
	return verdicts, facts, nil
}

// explainRefusal adds to a failed check what to do, and what clients see meanwhile.
func explainRefusal(s *cluster.Snapshot, err error) error {
	refusal, refuses := errors.AsType[*nodestate.WriteRefusal](err)
	if err = withRemedy(s, err); refuses && len(refusal.Node.View.Importing) > 0 {
		return advice.Errorf("%w; until then, clients cannot write new or moved keys in the open %s; this closes those in which nothing has moved: %s",
			err, phrase.Slots(refusal.Node.View.Open()), advice.Run("fix", s.Entry))
	}
	return err
}

func withRemedy(s *cluster.Snapshot, err error) error {
	_, big := errors.AsType[*move.BigKeyError](err)
	switch refusal, refuses := errors.AsType[*nodestate.WriteRefusal](err); {
	case refuses && refusal.Cause == nodestate.TooFewReplicas && len(refusal.Node.View.Members) == 1:
		return advice.Errorf("%w; first add it without slots: %s; then give it a replica: %s; and then run: %s", err,
			advice.AddNode(refusal.Node.String(), s.Entry), advice.AddReplica(s.Entry, refusal.Node), advice.Run("rebalance", s.Entry, "--use-empty-masters"))
	case refuses:
		return advice.Errorf("%w; %s", err, refusal.Remedy(s.Entry))
	case errors.Is(err, reshard.ErrUnprovenMove):
		return advice.Errorf("%w; this closes them and puts any keys in a file: %s; with --allow-data-loss instead, it gives those to the slots' owner",
			err, advice.Run("fix", s.Entry, "--rescue-strays"))
	case big:
		return fmt.Errorf("%w; --allow-big-keys moves it anyway", err)
	case errors.Is(err, reshard.ErrNoRoom):
		return fmt.Errorf("%w; raise its maxmemory, or move fewer slots", err)
	}
	return err
}

func describeOpen(result reshard.Result, cause error) string {
	if result.Open.IsZero() {
		return "no slot is open"
	}
	seen := "clients are redirected for moved and new keys, and may get TRYAGAIN for several at once"
	refusal, refuses := errors.AsType[*nodestate.WriteRefusal](cause)
	switch {
	case refuses && refusal.Node.Slots.Intersect(result.Open).IsZero():
		seen = "clients cannot write new keys or those that have moved"
	case refuses:
		seen = "clients cannot write the keys that have not moved"
	case slices.ContainsFunc(result.Snapshot.Masters(), func(n *cluster.Node) bool { return n.Info["cluster_state"] == "fail" }):
		seen = "clients get CLUSTERDOWN, as in other slots, until the cluster is up again"
	case slices.ContainsFunc(result.Snapshot.Masters(), func(n *cluster.Node) bool { return nodestate.Of(n) != nodestate.Ready }):
		seen = "clients need both nodes of the move, and fail while either is away"
	}
	return fmt.Sprintf("in the open %s, %s. The next rebalance, reshard or fix finishes what is open", phrase.Slots(result.Open), seen)
}
