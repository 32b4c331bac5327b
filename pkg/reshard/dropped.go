package reshard

import (
	"context"
	"fmt"
	"maps"

	"github.com/rcm-cli/rcm/internal/move/dropped"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// recoverDropped looks for keys that a promoted target has deleted in slots that now have no
// owner. The routes are those that end at that target. Keys that cannot be recovered fail
// the run, but only after the slots have an owner again.
func (k byMigrate) recoverDropped(ctx context.Context, routes []route) error {
	target, unowned := routes[0].target, map[cluster.NodeID]cluster.SlotSet{}
	var own cluster.SlotSet
	for _, route := range k.resumed {
		orphaned := route.slots.Minus(route.source.Slots)
		if unowned[route.source.ID] = unowned[route.source.ID].Union(orphaned); route.target.ID == target.ID {
			own = own.Union(orphaned)
		}
	}
	outcome, err := dropped.Recovery{
		Client: k.mover.client, Snapshot: k.snapshot, Session: k.session, Target: target, Unowned: unowned,
		Warn: func(text string) { k.mover.notef(LevelWarning, "%s", text) },
	}.Run(ctx, own)
	if outcome.Failure != nil {
		k.noteLost(outcome.Stranded, outcome.Failure)
	}
	// Clients may have emptied a slot since it was counted, but after a failover nothing can show that.
	counted := slotstats.Counts{}
	for _, manifest := range routes[0].to.manifests {
		maps.Copy(counted, manifest.Counts())
	}
	if gone := within(counted, outcome.Empty); len(gone) > 0 {
		k.noteLost(slotstats.Slots(gone), fmt.Errorf("data may be lost in %s: %s took over during the move and has no key there, where the source had %s",
			phrase.Slots(slotstats.Slots(gone)), target, phrase.Count(slotstats.Total(gone), "key")))
	}
	return err
}
