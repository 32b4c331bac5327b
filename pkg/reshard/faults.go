package reshard

import (
	"context"
	"fmt"

	"github.com/rcm-cli/rcm/internal/move/arrival"
	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// checkFailovers fails the run if a new master at either end has lost keys, or may have brought
// deleted ones back. closed are the slots that were done before the latest snapshot.
func (r *run) checkFailovers(ctx context.Context, closed cluster.SlotSet) error {
	for _, shard := range r.shards {
		master := r.snapshot.Node(shard.master)
		if master == nil || checkServing(master) != nil {
			continue
		}
		conn := r.mover.client.Conn(master)
		shard.sent.Follow(master, closed)
		if revived := shard.sent.Revived(ctx, conn, r.closed); !revived.IsZero() {
			r.noteLost(revived, fmt.Errorf("deleted keys may be back in %s: %s took over while keys there were on both nodes, and clients ran commands that can delete",
				arrival.NameSlots(revived), master))
		}
		lacking := shard.received.Follow(master).Minus(r.stillOnSources())
		unproven, err := shard.received.Unproven(ctx, migrate.Endpoint{Node: master, Conn: conn})
		if lost := lacking.Union(unproven).Minus(r.lost); !lost.IsZero() {
			r.noteLost(lost, fmt.Errorf("data may be lost in %s: %s took over without all that had been sent to its shard there", arrival.NameSlots(lost), master))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// stillOnSources returns the slots of atomic jobs that ended before their handover.
func (r *run) stillOnSources() (slots cluster.SlotSet) {
	for _, move := range r.plan.Moves {
		if source := r.snapshot.Node(r.shards[move.From].master); source != nil && source.Reachable() {
			slots = slots.Union(move.Slots.Intersect(source.Slots))
		}
	}
	return slots.Minus(r.opened).Minus(r.closed)
}

// checkResent fails the run if keys that a broken MIGRATE left on both nodes have gone from the
// source while clients were deleting.
func (h *handover) checkResent(ctx context.Context) {
	if slots := h.migrator.TakeReappeared(); !slots.IsZero() && h.from.sent.MayHaveDeleted(ctx, h.source.Conn) {
		h.noteLost(slots, fmt.Errorf("deleted keys may be back in %s: a MIGRATE from %s did not end cleanly, and clients ran commands that can delete",
			arrival.NameSlots(slots), h.source))
	}
}
