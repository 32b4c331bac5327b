package rebalance

import (
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// drain empties the holders without weight. Slots with a load go where load is
// lacking, and the others where slots are.
func (b *balance) drain() error {
	takers := filter(b.holders, func(h *holder) bool { return h.weight > 0 })
	var weight float64
	var loaded []*parcel
	for _, h := range b.holders {
		if weight += h.weight; h.weight == 0 {
			loaded, h.offers = append(loaded, h.offers...), nil
		}
	}
	if err := b.deal(loaded, takers, func(h *holder, p *parcel) float64 { return (h.load + p.size) / h.goal }); err != nil {
		return err
	}
	b.closeGaps()
	idle := slices.DeleteFunc(slices.Clone(b.parcels), func(p *parcel) bool { return p.holder.weight > 0 })
	return b.deal(idle, takers, func(h *holder, _ *parcel) float64 {
		return float64(h.count) / (cluster.SlotCount * h.weight / weight)
	})
}

// deal gives parcels to the emptiest taker until it is full, at a fullness of 1,
// and then to the next.
func (b *balance) deal(parcels []*parcel, takers []*holder, fullness func(*holder, *parcel) float64) error {
	var taker *holder
	for _, p := range parcels {
		if taker == nil || p.bytes > taker.room || fullness(taker, p) > 1 {
			taker = nil
			for _, h := range takers {
				if p.bytes <= h.room && (taker == nil || fullness(h, p) < fullness(taker, p)) {
					taker = h
				}
			}
		}
		if taker == nil {
			return fmt.Errorf("%w: no master has room left for slot %d, so node %s cannot be drained", reshard.ErrNoRoom, p.slot, p.home.id.Short())
		}
		b.hand(p.holder, taker, p)
	}
	return nil
}
