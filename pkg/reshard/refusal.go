package reshard

import (
	"context"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/census"
	"github.com/rcm-cli/rcm/internal/migrate"
	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// checkWritable fails if a route's target takes no writes. So it does for a source
// that has keys to MIGRATE, which is a write there too.
func (m *Mover) checkWritable(ctx context.Context, r route, migrating bool) error {
	if !migrating {
		return nodestate.CheckWritable(ctx, m.client, r.target.Node)
	}
	return migrate.CheckWritable(ctx, m.client, r.source.Node, r.target.Node)
}

// closeUntouched leaves with the source those open slots in which the target has no
// key. It is for a target that refuses writes: while a slot is open, clients are
// sent there with every new key.
func (r *run) closeUntouched(ctx context.Context, route route) error {
	r.mu.Lock()
	// A claim that got no answer may still run.
	untouched := route.slots.Intersect(route.source.Slots).Minus(r.claimed)
	r.mu.Unlock()
	touched := func() (cluster.SlotSet, error) {
		counts, err := census.CountForeign(ctx, route.target.Conn, route.target.Node, untouched)
		return cluster.SlotsOf(slices.Collect(maps.Keys(counts))...), err
	}
	slots, err := touched()
	if untouched = untouched.Minus(slots); err != nil || untouched.IsZero() {
		return err
	}
	if err := setSlots(ctx, route.source, untouched, maxSetslotFanOut, "STABLE"); err != nil {
		return err
	}
	// The target may have taken writes again in between.
	if slots, err = touched(); err != nil {
		return err
	}
	if err := setSlots(ctx, route.source, slots, maxSetslotFanOut, "MIGRATING", string(route.target.ID)); err != nil {
		return err
	}
	untouched = untouched.Minus(slots)
	if err := setSlots(ctx, route.target, untouched, maxSetslotFanOut, "STABLE"); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.opened = r.opened.Minus(untouched)
	return nil
}
