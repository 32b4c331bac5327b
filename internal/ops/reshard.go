package ops

import (
	"context"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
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
