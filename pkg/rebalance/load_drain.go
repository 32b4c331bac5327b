package rebalance

import (
	"fmt"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// drain empties the masters with weight 0. Slots with load go to the masters that are short of
// load, and the other slots to those that are short of slots.
func (b *balance) drain() error {
	targets := list.Filter(b.masters, func(m *masterLoad) bool { return m.weight > 0 })
	var weight float64
	var loaded []*slotLoad
	for _, m := range b.masters {
		if weight += m.weight; m.weight == 0 {
			loaded, m.movable = append(loaded, m.movable...), nil
		}
	}
	if err := b.distribute(loaded, targets, func(m *masterLoad, s *slotLoad) float64 { return (m.load + s.size) / m.goal }); err != nil {
		return err
	}
	b.closeGaps()
	idle := list.Filter(b.slotLoads, func(s *slotLoad) bool { return s.owner.weight == 0 })
	return b.distribute(idle, targets, func(m *masterLoad, _ *slotLoad) float64 {
		return float64(m.count) / (cluster.SlotCount * m.weight / weight)
	})
}

// distribute gives slots to the emptiest target until its fullness reaches 1, and then to the
// next emptiest.
func (b *balance) distribute(slotLoads []*slotLoad, targets []*masterLoad, fullness func(*masterLoad, *slotLoad) float64) error {
	var target *masterLoad
	for _, s := range slotLoads {
		if target == nil || s.bytes > target.room || fullness(target, s) > 1 {
			target = nil
			for _, m := range targets {
				if s.bytes <= m.room && (target == nil || fullness(m, s) < fullness(target, s)) {
					target = m
				}
			}
		}
		if target == nil {
			return fmt.Errorf("%w: no master has room left for slot %d, so node %s cannot be drained", reshard.ErrNoRoom, s.slot, s.origin.id.Short())
		}
		b.reassign(s.owner, target, s)
	}
	return nil
}
