package reshard

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// BigSlot is a slot that is too big for one burst of MIGRATE.
type BigSlot struct {
	Slot        cluster.Slot
	Keys, Bytes int64
	// Open estimates, on the slow side, how long the slot stays open. Meanwhile a command
	// with several of its keys can fail with TRYAGAIN.
	Open time.Duration
}

// noteBigSlots adds to the job those of one source's slots that take several bursts.
func (j *Job) noteBigSlots(ctx context.Context, routes []route, counts slotstats.Counts, measured map[cluster.Slot]int64) error {
	if len(routes) == 0 {
		return nil
	}
	source, options := routes[0].source, j.mover.options
	forecast := migrate.Forecast{MaxStall: options.MaxStall}
	if options.BytesPerSecond > 0 {
		sources := len(groupBy(j.plan.all(), func(m Move) cluster.NodeID { return m.From }))
		forecast.BytesPerSecond = max(options.BytesPerSecond/int64(sources), 1)
	}
	var found []BigSlot
	for _, r := range routes {
		for slot, keys := range within(counts, r.slots) {
			bytes := cmp.Or(measured[slot], keys*source.BytesPerKey())
			if _, tooBig := forecast.OpenTime(keys, bytes, 0); tooBig {
				found = append(found, BigSlot{Slot: slot, Keys: keys, Bytes: bytes})
			}
		}
	}
	if len(found) == 0 {
		return nil
	}
	roundTrip, err := source.RoundTrip(ctx)
	for i, big := range found {
		found[i].Open, _ = forecast.OpenTime(big.Keys, big.Bytes, roundTrip)
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.BigSlots = append(j.BigSlots, found...)
	slices.SortFunc(j.BigSlots, func(a, b BigSlot) int { return cmp.Or(cmp.Compare(b.Open, a.Open), cmp.Compare(a.Slot, b.Slot)) })
	return err
}
