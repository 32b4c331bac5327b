package move

import (
	"context"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/move/atomicmigration"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// A replica of Redis 8.4 and later remembers its master's last atomic job, however
// old. Once promoted, it deletes its keys in those of the job's slots that it does
// not own, which includes the keys that have arrived in open slots. No command shows or
// clears that memory, but a newer job replaces it. The placeholder is such a job, for a
// slot that is not coming, and is cancelled before it starts.

// createPlaceholderJob readies the target of some routes for a failover while slots are open.
func (r *run) createPlaceholderJob(ctx context.Context, routes []route) error {
	target := routes[0].target
	atRisk := atomicmigration.DialectOf(target.Info.Version()) == atomicmigration.Redis && len(r.snapshot.Replicas(target.ID)) > 0
	if !atRisk || !target.View.Open().IsZero() { // a node with an open slot accepts no job
		return nil
	}
	jobs, err := atomicmigration.Redis.List(ctx, target.Conn)
	switch {
	case cluster.Unavailable(err):
		return nil
	case err != nil:
		return err
	case slices.ContainsFunc(jobs, atomicmigration.Job.Active):
		return method.Retryf("%s has an atomic migration in progress", target)
	}
	slot, found, err := placeholderSlot(ctx, target, slotsOn(routes))
	if !found {
		return err
	}
	number := strconv.Itoa(int(slot))
	_, err = pipeline.Transact(ctx, target.Conn,
		cluster.Command{"CLUSTER", "MIGRATION", "IMPORT", number, number},
		cluster.Command{"CLUSTER", "MIGRATION", "CANCEL", "ALL"})
	// A node that is out of memory refuses any transaction, and takes no key either.
	if !cluster.Unavailable(err) && !compat.Is(err, compat.OutOfMemory) {
		return err
	}
	return nil
}

// placeholderSlot finds a slot that the target neither owns nor is about to take. If it takes them all,
// one of them is used, and stays at risk. It skips slots with stray keys, which a cancelled job would delete.
func placeholderSlot(ctx context.Context, target endpoint.Endpoint, coming cluster.SlotSet) (slot cluster.Slot, found bool, err error) {
	candidates := cluster.AllSlots().Minus(target.Slots)
	if staying := candidates.Minus(coming); !staying.IsZero() {
		candidates = staying
	}
	for slot := range candidates.All() {
		counts, err := slotstats.CountForeign(ctx, target.Conn, target.Node, cluster.SlotsOf(slot))
		if err != nil || counts[slot] == 0 {
			return slot, err == nil, err
		}
	}
	return 0, false, nil
}
