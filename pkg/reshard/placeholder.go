package reshard

import (
	"context"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/move/atomicmigration"
	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// A replica of Redis 8.4 and later remembers its master's last atomic job, however
// old. Once promoted, it deletes its keys in those of the job's slots that it does
// not own, and so what MIGRATE has brought into the open ones. No command shows or
// clears that memory, but a newer job replaces it. The placeholder is such a job, for a
// slot that is not coming, and is cancelled before it starts.

// createPlaceholderJob readies the target of some routes for a failover while slots are open.
func (r *run) createPlaceholderJob(ctx context.Context, routes []route) error {
	target := routes[0].target
	if atomicmigration.DialectOf(target.Info.Version()) != atomicmigration.Redis || len(r.snapshot.Replicas(target.ID)) == 0 {
		return nil
	}
	jobs, err := atomicmigration.Redis.List(ctx, target.Conn)
	switch {
	case cluster.Unavailable(err):
		return nil
	case err != nil:
		return err
	case slices.ContainsFunc(jobs, atomicmigration.Job.Active):
		return retryablef("%s has an atomic migration in progress", target)
	}
	slot, found, err := firstEmpty(ctx, target, placeholderCandidates(routes))
	if !found {
		return err
	}
	number := strconv.Itoa(int(slot))
	err = transactionErr(target.Conn.Pipeline(ctx, transaction([]cluster.Command{
		{"CLUSTER", "MIGRATION", "IMPORT", number, number},
		{"CLUSTER", "MIGRATION", "CANCEL", "ALL"},
	})...))
	// A node that is out of memory refuses any transaction, and takes no key either.
	if !cluster.Unavailable(err) && !compat.Is(err, compat.OutOfMemory) {
		return err
	}
	return nil
}

// placeholderCandidates are the slots that the target neither owns nor is about to take.
// If it takes them all, one of them is used, and stays at risk.
func placeholderCandidates(routes []route) cluster.SlotSet {
	foreign := cluster.AllSlots().Minus(routes[0].target.Slots)
	staying := foreign
	for _, route := range routes {
		staying = staying.Minus(route.slots)
	}
	if staying.IsZero() {
		return foreign
	}
	return staying
}

// firstEmpty skips slots with stray keys, which a cancelled job would delete.
func firstEmpty(ctx context.Context, target migrate.Endpoint, slots cluster.SlotSet) (slot cluster.Slot, found bool, err error) {
	for slot := range slots.All() {
		counts, err := slotstats.CountForeign(ctx, target.Conn, target.Node, cluster.SlotsOf(slot))
		if err != nil || counts[slot] == 0 {
			return slot, err == nil, err
		}
	}
	return 0, false, nil
}
