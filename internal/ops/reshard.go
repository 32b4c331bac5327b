package ops

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/move"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// AllSources in [ReshardOptions.From] stands for every other master.
const AllSources = "all"

// IsAllSources reports whether a name is [AllSources], in any case.
func IsAllSources(name string) bool { return strings.EqualFold(name, AllSources) }

// ReshardOptions say which slots go to one master: a count of them, or those named.
type ReshardOptions struct {
	From  []string
	To    string
	Count int
	Slots cluster.SlotSet
	Move  reshard.Options

	// CapCount takes a count above what the sources own to mean all that they own.
	CapCount bool
	// Ask, if set, fills in what the options leave open.
	Ask func(context.Context, *cluster.Snapshot, *ReshardOptions) error
}

// PlanReshard keeps the answers of Ask in the options, so that a second plan asks nothing.
func (c *Cluster) PlanReshard(ctx context.Context, o *ReshardOptions) (*Move, error) {
	if err := c.observeLocked(ctx, nil); err != nil {
		return nil, err
	}
	mover, err := c.prepareMove(ctx, o.Move)
	if err == nil && o.Ask != nil {
		err = o.Ask(ctx, c.Snapshot, o)
	}
	if err != nil {
		return nil, err
	}
	plan, err := c.pickSlots(*o)
	if err != nil {
		return nil, err
	}
	return mover.check(ctx, plan)
}

func (c *Cluster) pickSlots(o ReshardOptions) (reshard.Plan, error) {
	s := c.Snapshot
	target, err := FindMaster(s, o.To)
	if err != nil {
		return reshard.Plan{}, err
	}
	named, err := findAll(s, slices.DeleteFunc(slices.Clone(o.From), IsAllSources), FindMaster)
	if err != nil {
		return reshard.Plan{}, err
	}
	sources, owned := list.Map(named, func(n *cluster.Node) cluster.NodeID { return n.ID }), reshard.Resume(s).Outcome(s)
	available := list.Sum(sources, func(id cluster.NodeID) int { return owned[id].Len() })
	if !o.Slots.IsZero() {
		return reshard.Assign(s, o.Slots, target.ID, sources...)
	}
	if sources == nil {
		available = cluster.SlotCount - owned[target.ID].Len()
	}
	if o.CapCount && o.Count > available && !slices.Contains(sources, target.ID) {
		c.warnf("The sources own only %d slots.", available)
		if o.Count = available; available == 0 {
			return reshard.Resume(s), nil
		}
	}
	return reshard.Take(s, o.Count, target.ID, sources...)
}

// DefaultThreshold is by how many percent a master may miss its share before slots move.
const DefaultThreshold = 2

// RebalanceOptions say what is to be even.
type RebalanceOptions struct {
	Weights         []Weight
	UseEmptyMasters bool
	Threshold       float64
	MaxSlots        int
	Exclude         []string // nodes whose shards stay as they are
	// By is empty to count slots.
	By        slotstats.Metric
	CPUWindow time.Duration
	Move      reshard.Options

	// Reviewed, if set, has the moves to make, from an earlier plan with these options.
	Reviewed *reshard.Plan

	// AnySlots takes the slots that keep ranges whole, whatever they hold.
	AnySlots bool
	// WeighOwnersOnly ignores the weight of a replica and, without UseEmptyMasters, of an empty master.
	WeighOwnersOnly bool
}

// Rebalance is a move that evens out the masters.
type Rebalance struct {
	*Move
	// LeftOut has the warnings about masters that take no part.
	LeftOut []string
	Options rebalance.Options
	By      slotstats.Metric // empty for slots
	// ByLoad is nil if slots were counted.
	ByLoad *LoadPlan
}

// LoadPlan is a plan by load, and what it was made from.
type LoadPlan struct {
	rebalance.LoadPlan
	Load slotstats.Load
	// BiggestKeys has those of the first few heavy slots, in the same order.
	BiggestKeys [][]slotstats.Key
}

// PlanRebalance measures the load if it is needed, and checks the plan.
func (c *Cluster) PlanRebalance(ctx context.Context, o RebalanceOptions) (*Rebalance, error) {
	if err := c.observeLocked(ctx, nil); err != nil {
		return nil, err
	}
	options, err := o.forPlanner(c.Snapshot)
	if err != nil {
		return nil, err
	}
	mover, err := c.prepareMove(ctx, o.Move)
	if err != nil {
		return nil, err
	}
	r, err := mover.planRebalance(ctx, o, options)
	if err != nil {
		return nil, err
	}
	if empty := rebalance.LeftOut(c.Snapshot, r.Options); len(empty) > 0 {
		masters := phrase.Count(len(empty), "master")
		r.LeftOut = append(r.LeftOut, fmt.Sprintf("leaving out %s without slots (%s); add --use-empty-masters to include them", masters, phrase.List(empty)))
	}
	for _, silent := range c.Snapshot.Filter(func(n *cluster.Node) bool { return o.UseEmptyMasters && n.IsMaster() && !n.Reachable() }) {
		r.LeftOut = append(r.LeftOut, fmt.Sprintf("leaving out a master that cannot be reached: %v", silent.Err))
	}
	return r, nil
}

func (o RebalanceOptions) forWeights(weights map[cluster.NodeID]float64) rebalance.Options {
	return rebalance.Options{Weights: weights, UseEmptyMasters: o.UseEmptyMasters, Threshold: o.Threshold, MaxSlots: o.MaxSlots}
}

func (o RebalanceOptions) forPlanner(s *cluster.Snapshot) (options rebalance.Options, err error) {
	idle := rebalance.LeftOut(s, o.forWeights(nil))
	weights, err := weightsToMove(s, slices.DeleteFunc(slices.Clone(o.Weights), func(w Weight) bool {
		node, _ := s.Find(w.Node) // weightsToMove reports a wrong name
		return o.WeighOwnersOnly && node != nil && (node.IsReplica() || slices.Contains(idle, node))
	}))
	if err != nil {
		return options, err
	}
	options = o.forWeights(weights)
	excluded, err := findAll(s, o.Exclude, find)
	options.Exclude = list.Distinct(list.Map(excluded, func(n *cluster.Node) cluster.NodeID { return cmp.Or(s.Node(n.MasterID), n).ID }))
	flagged, _ := weightsToMove(s, list.Filter(o.Weights, func(w Weight) bool { return w.Profile == "" })) // it has just worked
	for id := range flagged {
		if slices.Contains(options.Exclude, id) {
			return options, optionErrorf("the shard of %s has both --weight and --exclude", s.Node(id))
		}
	}
	return options, err
}

// ErrPlanOutdated means that a plan that was reviewed cannot run any more.
var ErrPlanOutdated = errors.New("the plan no longer holds, so nothing was changed")

func (m *slotMover) planRebalance(ctx context.Context, o RebalanceOptions, options rebalance.Options) (r *Rebalance, err error) {
	r, c := &Rebalance{Options: options}, m.c
	if o.By != "" && c.load == nil && o.Reviewed == nil {
		c.load, err = m.measure(ctx, o, options)
	}
	switch {
	case err != nil:
	case o.Reviewed != nil:
		r.Move, err = m.checkReviewed(ctx, o, options)
		r.By = o.By
	case o.By != "" && c.load != nil:
		r.Move, r.ByLoad, err = m.checkByLoad(ctx, *c.load, options)
		r.By = o.By
	default:
		r.Move, err = m.checkBySlots(ctx, options, o.AnySlots)
	}
	return r, err
}

// checkReviewed takes the slots as they were chosen. What they hold has changed since, so a new plan could choose others.
func (m *slotMover) checkReviewed(ctx context.Context, o RebalanceOptions, options rebalance.Options) (*Move, error) {
	bySlots, err := rebalance.Plan(m.c.Snapshot, options)
	if err != nil {
		return nil, err
	}
	plan := reshard.Plan{Unfinished: bySlots.Unfinished, Moves: o.Reviewed.Moves}
	switch invalid := move.Validate(plan, m.c.Snapshot); {
	case invalid != nil:
		return nil, fmt.Errorf("%w: %s", ErrPlanOutdated, invalid.Error()) // an unknown node there is no mistake of the user's
	case o.MaxSlots > 0 && o.Reviewed.Len() > o.MaxSlots, o.By == "" && (plan.Len() > bySlots.Len() || plan.Moves == nil && bySlots.Moves != nil):
		return nil, fmt.Errorf("%w: it moves %s, which this command line would not", ErrPlanOutdated, phrase.Count(plan.Len(), "slot"))
	}
	return m.check(ctx, plan)
}

func (m *slotMover) checkBySlots(ctx context.Context, options rebalance.Options, anySlots bool) (*Move, error) {
	c := m.c
	if !anySlots && c.heavy == nil {
		plan, err := rebalance.Plan(c.Snapshot, options)
		if err != nil {
			return nil, err
		}
		c.heavy = new(c.heavySlots(ctx, plan))
	}
	return m.checkAvoiding(ctx, func(avoid cluster.SlotSet) (reshard.Plan, error) {
		options.Avoid, options.Heavy = avoid, *cmp.Or(c.heavy, &cluster.SlotSet{})
		return rebalance.Plan(c.Snapshot, options)
	})
}

// heavySlots returns the slots of a plan's sources that have far more keys than their masters' average.
func (c *Cluster) heavySlots(ctx context.Context, plan reshard.Plan) cluster.SlotSet {
	const timesAverage, fewestKeys = 10, 100 // fewer are not worth splitting a range
	sources := list.Distinct(list.Map(plan.Moves, func(m reshard.Move) *cluster.Node { return c.Snapshot.Node(m.From) }))
	return list.Union(cluster.AskAll(sources, func(source *cluster.Node) slotstats.Counts {
		counts, _ := slotstats.Count(ctx, c.Client.Conn(source), slotstats.Databases(source), source.Slots) // the move's check meets a failure too
		limit := max(timesAverage*slotstats.Total(counts)/int64(max(source.Slots.Len(), 1)), fewestKeys)
		maps.DeleteFunc(counts, func(_ cluster.Slot, keys int64) bool { return keys <= limit })
		return counts
	}), slotstats.Slots)
}

// measure returns no load for a cluster without keys, which is then balanced by slots.
func (m *slotMover) measure(ctx context.Context, o RebalanceOptions, options rebalance.Options) (*slotstats.Load, error) {
	s, client := m.c.Snapshot, m.c.Client
	end := m.c.startTask(fmt.Sprintf("Measuring the %s of every slot", o.By))
	load, err := slotstats.MeasureLoad(ctx, client, s, o.By, o.CPUWindow)
	switch end(); {
	case err != nil:
		return nil, fmt.Errorf("cannot balance by %s: %w", o.By, err)
	case len(load.Sizes) == 0 && o.By != slotstats.CPU: // an idle hour must not undo a balance by CPU time
		m.c.note("The cluster has no keys, so it is balanced by slots.")
		return nil, nil
	}
	plan, err := rebalance.PlanLoad(s, rebalance.Load(load.Figures), options)
	if err == nil && plan.Len()+plan.Deferred > 0 { // only a plan that moves slots needs their memory
		err = load.AddMemory(ctx, client, s, m.mover.Room(s))
	}
	return &load, err
}

func (m *slotMover) checkByLoad(ctx context.Context, load slotstats.Load, options rebalance.Options) (*Move, *LoadPlan, error) {
	s, client := m.c.Snapshot, m.c.Client
	var plan rebalance.LoadPlan
	checked, err := m.checkAvoiding(ctx, func(avoid cluster.SlotSet) (_ reshard.Plan, err error) {
		options.Avoid = avoid
		plan, err = rebalance.PlanLoad(s, rebalance.Load(load.Figures), options)
		return plan.Plan, err
	})
	if err != nil {
		return nil, nil, err
	}
	byLoad := &LoadPlan{LoadPlan: plan, Load: load}
	const mostSlots, mostKeys = 5, 3
	for _, slot := range plan.Heavy[:min(len(plan.Heavy), mostSlots)] {
		keys, err := slotstats.Biggest(ctx, client.Conn(s.Owner(slot)), s.Owner(slot), slot, mostKeys)
		if err != nil && !cluster.Unavailable(err) {
			return nil, nil, err
		}
		byLoad.BiggestKeys = append(byLoad.BiggestKeys, keys)
	}
	return checked, byLoad, nil
}
