package reshard

import (
	"context"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/census"
	"github.com/rcm-cli/rcm/internal/migrate"
	"github.com/rcm-cli/rcm/internal/slotjob"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// A replica of Redis 8.4 and later remembers its master's last atomic job, however
// old. Once promoted, it deletes its keys in those of the job's slots that it does
// not own, and so what MIGRATE has brought into the open ones. No command shows or
// clears that memory, but a newer job replaces it. The decoy is such a job, for a
// slot that is not coming, and is cancelled before it starts.

// plantDecoy readies the target of some routes for a failover while slots are open.
func (r *run) plantDecoy(ctx context.Context, routes []route) error {
	target := routes[0].target
	if slotjob.DialectOf(target.Info.Version()) != slotjob.Redis || len(r.snapshot.Replicas(target.ID)) == 0 {
		return nil
	}
	jobs, err := slotjob.Redis.List(ctx, target.Conn)
	switch {
	case cluster.Unavailable(err):
		return nil
	case err != nil:
		return err
	case slices.ContainsFunc(jobs, slotjob.Job.Active):
		return notYetf("%s has an atomic migration in progress", target)
	}
	slot, found, err := firstEmpty(ctx, target, decoyCandidates(routes))
	if !found {
		return err
	}
	number := strconv.Itoa(int(slot))
	err = transact(ctx, target.Conn,
		cluster.Command{"CLUSTER", "MIGRATION", "IMPORT", number, number},
		cluster.Command{"CLUSTER", "MIGRATION", "CANCEL", "ALL"})
	// A node that is out of memory refuses any transaction, and takes no key either.
	if !cluster.Unavailable(err) && !cluster.Refused(err, "OOM") {
		return err
	}
	return nil
}

// decoyCandidates are the slots that the target neither owns nor is about to take.
// If it takes them all, one of them has to bear the risk for the others.
func decoyCandidates(routes []route) cluster.SlotSet {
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

// firstEmpty passes over slots with stray keys, which a cancelled job would delete.
func firstEmpty(ctx context.Context, target migrate.End, slots cluster.SlotSet) (slot cluster.Slot, found bool, err error) {
	for slot := range slots.All() {
		counts, err := census.CountForeign(ctx, target.Conn, target.Node, cluster.SlotsOf(slot))
		if err != nil || counts[slot] == 0 {
			return slot, err == nil, err
		}
	}
	return 0, false, nil
}
