package cli

import (
	"context"
	"fmt"
	"time"

	"github.com/rcm-cli/rcm/internal/census"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/ui"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

const (
	// In percent. A key may take other memory once it has moved, and traffic varies.
	memoryNoise, cpuNoise = 1, 5
	// In microseconds a second, over all masters. Less is too few commands to judge by.
	leastCPU = 1000
)

// measured is the load of a cluster's slots.
type measured struct {
	rebalance.Load
	by     ui.Measure
	source census.Source
}

func (m *moving) measure(ctx context.Context, by ui.Measure, window time.Duration) (load measured, err error) {
	progress := m.console.StartProgress()
	defer progress.Stop()
	progress.Set(0, 0, fmt.Sprintf("Measuring the %s of every slot", by))
	load.by = by
	switch by {
	case ui.ByKeys:
		load.Sizes, load.source, err = census.Keys(ctx, m.client, m.snapshot)
	case ui.ByMemory:
		load.Sizes, load.source, err = census.Memory(ctx, m.client, m.snapshot)
		load.Bytes, load.Noise = load.Sizes, memoryNoise
	case ui.ByCPU:
		load.Sizes, err = census.CPU(ctx, m.client, m.snapshot, window)
		load.source, load.Noise = census.SlotStats, cpuNoise
		if census.Total(load.Sizes) < leastCPU {
			load.Sizes = nil
		}
	}
	if err != nil {
		return load, fmt.Errorf("cannot balance by %s: %w", by, err)
	}
	return load, nil
}

// weighSlots finds out what moving each slot would cost, and what fits where. It
// measures memory only if some master could not take all that another has.
func (m *moving) weighSlots(ctx context.Context, load *measured) (err error) {
	load.Room = m.mover.Room(m.snapshot)
	if load.by == ui.ByMemory {
		return nil
	}
	var most int64
	for _, master := range m.snapshot.Masters() {
		most = max(most, health.DataBytes(master.Info))
	}
	for _, room := range load.Room {
		if room < most {
			if load.Bytes, _, err = census.Memory(ctx, m.client, m.snapshot); !cluster.Unavailable(err) {
				return err
			}
			break
		}
	}
	load.Bytes, err = census.AverageMemory(ctx, m.client, m.snapshot)
	return err
}

// checkByLoad plans a rebalance by load, and warns of what it cannot even out.
func (m *moving) checkByLoad(ctx context.Context, load measured, options rebalance.Options) (*checkedMove, ui.LoadReport, error) {
	plan, err := rebalance.PlanLoad(m.snapshot, load.Load, options)
	if err == nil && plan.Len()+plan.Deferred > 0 { // most runs from cron are spared this
		err = m.weighSlots(ctx, &load)
	}
	if err != nil {
		return nil, ui.LoadReport{}, err
	}
	checked, err := m.checkAvoiding(ctx, func(avoid cluster.SlotSet) (reshard.Plan, error) {
		options.Avoid = avoid
		plan, err = rebalance.PlanLoad(m.snapshot, load.Load, options)
		return plan.Plan, err
	})
	if err != nil {
		return nil, ui.LoadReport{}, err
	}

	report := ui.NewLoadReport(m.snapshot, plan, load.by, load.source)
	const mostSlots, mostKeys = 5, 3
	for _, slot := range plan.Heavy[:min(len(plan.Heavy), mostSlots)] {
		owner := m.snapshot.Owner(slot)
		keys, err := census.Biggest(ctx, m.client.Conn(owner), owner, slot, mostKeys)
		if err != nil && !cluster.Unavailable(err) {
			return nil, report, err
		}
		report.AddHeavy(slot, owner, load.Sizes[slot], keys)
	}
	for _, warning := range report.Warnings() {
		m.console.Warnf("%s", warning)
	}
	if plan.Len() == 0 && plan.Deferred > 0 {
		m.console.Warnf("what is left is a trade of %s, no part of which helps alone; raise --max-slots for one run", phrase.Count(plan.Deferred, "slot"))
	}
	return checked, report, nil
}
