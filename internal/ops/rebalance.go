package ops

import (
	"context"
	"fmt"
	"time"

	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// DefaultThreshold is by how many percent a master may miss its share before slots move.
const DefaultThreshold = 2

// RebalanceOptions say what is to be even.
type RebalanceOptions struct {
	rebalance.Options
	// By is empty to count slots.
	By        slotstats.Metric
	CPUWindow time.Duration
	// Measured is the load of an earlier plan. A new measurement would give another plan.
	Measured *slotstats.Load
}

// Rebalance is a move that evens out the masters.
type Rebalance struct {
	*Move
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
func (m *Mover) PlanRebalance(ctx context.Context, options RebalanceOptions) (Rebalance, error) {
	if options.Measured != nil {
		return m.checkByLoad(ctx, *options.Measured, options.Options)
	}
	if options.By != "" {
		end := m.c.startTask(fmt.Sprintf("Measuring the %s of every slot", options.By))
		load, err := slotstats.MeasureLoad(ctx, m.c.Client, m.c.Snapshot, options.By, options.CPUWindow)
		if end(); err != nil {
			return Rebalance{}, fmt.Errorf("cannot balance by %s: %w", options.By, err)
		}
		// A quiet hour must not undo what was balanced by CPU time.
		if len(load.Sizes) > 0 || options.By == slotstats.CPU {
			return m.planByLoad(ctx, load, options.Options)
		}
		m.c.note("The cluster has no keys, so it is balanced by slots.")
	}
	move, err := m.checkAvoiding(ctx, func(avoid cluster.SlotSet) (reshard.Plan, error) {
		options.Avoid = avoid
		return rebalance.Plan(m.c.Snapshot, options.Options)
	})
	return Rebalance{Move: move}, err
}

func (m *Mover) planByLoad(ctx context.Context, load slotstats.Load, options rebalance.Options) (Rebalance, error) {
	s, client := m.c.Snapshot, m.c.Client
	plan, err := rebalance.PlanLoad(s, rebalance.Load(load.Figures), options)
	if err == nil && plan.Len()+plan.Deferred > 0 { // most runs from cron move nothing, and skip this
		err = load.AddMemory(ctx, client, s, m.mover.Room(s))
	}
	if err != nil {
		return Rebalance{}, err
	}
	return m.checkByLoad(ctx, load, options)
}

func (m *Mover) checkByLoad(ctx context.Context, load slotstats.Load, options rebalance.Options) (Rebalance, error) {
	s, client := m.c.Snapshot, m.c.Client
	var plan rebalance.LoadPlan
	move, err := m.checkAvoiding(ctx, func(avoid cluster.SlotSet) (_ reshard.Plan, err error) {
		options.Avoid = avoid
		plan, err = rebalance.PlanLoad(s, rebalance.Load(load.Figures), options)
		return plan.Plan, err
	})
	if err != nil {
		return Rebalance{}, err
	}
	byLoad := &LoadPlan{LoadPlan: plan, Load: load}
	const mostSlots, mostKeys = 5, 3
	for _, slot := range plan.Heavy[:min(len(plan.Heavy), mostSlots)] {
		keys, err := slotstats.Biggest(ctx, client.Conn(s.Owner(slot)), s.Owner(slot), slot, mostKeys)
		if err != nil && !cluster.Unavailable(err) {
			return Rebalance{}, err
		}
		byLoad.BiggestKeys = append(byLoad.BiggestKeys, keys)
	}
	return Rebalance{move, byLoad}, nil
}
