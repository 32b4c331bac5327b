package repair

import (
	"context"
	"slices"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// rescue moves stray keys from their node to the rescue file.
func (m *Mender) rescue(ctx context.Context, step Step) error {
	s, ends, err := m.awaitEnds(ctx, step.Node)
	if err != nil {
		return err
	}
	for chunk := range slices.Chunk(slices.Collect(step.Slots.All()), slotsAtOnce) {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		ctx, slots := context.WithoutCancel(ctx), cluster.SlotsOf(chunk...)
		if err := m.open(ctx, s, slots, ends[0].Node); err != nil {
			return err
		}
		if err := m.migration().Evacuate(ctx, ends[0], slots); err != nil {
			return err
		}
		if err := m.forEachSlot(ctx, ends[0].Node, slots, stable()); err != nil {
			return err
		}
	}
	return nil
}
