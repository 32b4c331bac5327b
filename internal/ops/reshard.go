package ops

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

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
	// By is empty to count slots.
	By        slotstats.Metric
	CPUWindow time.Duration
	Move      reshard.Options

	// WeighOwnersOnly ignores the weight of a replica and, without UseEmptyMasters, of an empty master.
	WeighOwnersOnly bool
}

// Rebalance is a move that evens out the masters.
type Rebalance struct {
	*Move
	// LeftOut has the warnings about masters that take no part.
	LeftOut []string
	Options rebalance.Options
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
func (c *Cluster) PlanRebalance(ctx context.Context, o RebalanceOptions) (_ *Rebalance, err error) {
	if err := c.observeLocked(ctx, nil); err != nil {
		return nil, err
	}
	r := &Rebalance{}
	if r.Options, err = o.forPlanner(c.Snapshot); err != nil {
		return nil, err
	}
	mover, err := c.prepareMove(ctx, o.Move)
	if err == nil && o.By != "" && c.load == nil {
		c.load, err = mover.measure(ctx, o, r.Options)
	}
	switch {
	case err != nil:
	case c.load != nil:
		r.Move, r.ByLoad, err = mover.checkByLoad(ctx, *c.load, r.Options)
	default:
		r.Move, err = mover.checkBySlots(ctx, r.Options)
	}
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

func (o RebalanceOptions) forPlanner(s *cluster.Snapshot) (options rebalance.Options, err error) {
	options = rebalance.Options{UseEmptyMasters: o.UseEmptyMasters, Threshold: o.Threshold, MaxSlots: o.MaxSlots}
	idle := rebalance.LeftOut(s, options)
	options.Weights, err = weightsToMove(s, slices.DeleteFunc(slices.Clone(o.Weights), func(w Weight) bool {
		node, _ := s.Find(w.Node) // weightsToMove reports a wrong name
		return o.WeighOwnersOnly && node != nil && (node.IsReplica() || slices.Contains(idle, node))
	}))
	return options, err
}

func (m *slotMover) checkBySlots(ctx context.Context, options rebalance.Options) (*Move, error) {
	return m.checkAvoiding(ctx, func(avoid cluster.SlotSet) (reshard.Plan, error) {
		options.Avoid = avoid
		return rebalance.Plan(m.c.Snapshot, options)
	})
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
	move, err := m.checkAvoiding(ctx, func(avoid cluster.SlotSet) (_ reshard.Plan, err error) {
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
	return move, byLoad, nil
}
