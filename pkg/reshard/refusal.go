package reshard

import (
	"context"

	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/move/setslot"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// checkWritable fails if a route's target takes no writes. With migrating, it checks
// the source too, since MIGRATE is a write there.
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
		counts, err := slotstats.CountForeign(ctx, route.target.Conn, route.target.Node, untouched)
		return slotstats.Slots(counts), err
	}
	slots, err := touched()
	if untouched = untouched.Minus(slots); err != nil || untouched.IsZero() {
		return err
	}
	if err := setslot.Apply(ctx, route.source, untouched, maxSetslotFanOut, setslot.Stable); err != nil {
		return err
	}
	// The target may have taken writes again in between.
	if slots, err = touched(); err != nil {
		return err
	}
	if err := setslot.Apply(ctx, route.source, slots, maxSetslotFanOut, setslot.Migrating(route.target.ID)); err != nil {
		return err
	}
	untouched = untouched.Minus(slots)
	if err := setslot.Apply(ctx, route.target, untouched, maxSetslotFanOut, setslot.Stable); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.opened = r.opened.Minus(untouched)
	return nil
}
