package move

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/move/arrival"
	"github.com/rcm-cli/rcm/internal/move/atomicmigration"
	"github.com/rcm-cli/rcm/internal/move/copyswitch"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/move/rescue"
	"github.com/rcm-cli/rcm/internal/move/setslot"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// This file has what a killed run or a failover calls for: before slots open, and before open ones are finished.

// clearLeftovers deletes what windows that were cut short before their switch have left, so that
// their slots are fresh again. The others are open slots like any.
func (r *run) clearLeftovers(ctx context.Context, slots cluster.SlotSet) (found copyswitch.Leftovers, err error) {
	found, err = copyswitch.FindLeftovers(ctx, r.mover.client, r.snapshot, slots)
	if split := found.Split.Minus(r.leftovers.Split); !split.IsZero() {
		r.ledger.Lost(split, fmt.Errorf("data may be lost in %s: the source took writes there after the switch", arrival.NameSlots(split)))
	}
	if err != nil || found.Stale.IsZero() {
		return found, err
	}
	if err := found.Clear(ctx, r.mover.client); err != nil {
		return found, method.Retry(err)
	}
	for _, shard := range r.shards {
		shard.sent.Close(found.Stale)
	}
	r.ledger.update(func(h *history) { h.opened = h.opened.Minus(found.Stale.Minus(h.closed)) })
	return found, nil
}

// prepareOpen readies a route whose slots may be open.
func (r *run) prepareOpen(ctx context.Context, route route) error {
	if err := checkWasMoving(ctx, route, route.slots.Minus(r.ledger.read().opened)); err != nil {
		return err
	}
	r.ledger.Opening(route.slots)
	if err := cmp.Or(setslot.TellOwner(ctx, route.target, route.source.Node, route.slots), r.awaitFormerTarget(ctx, route)); err != nil {
		return err
	}
	// Slots without an owner must get one, whether or not it takes writes.
	if route.slots.Intersect(route.source.Slots).IsZero() {
		return nil
	}
	err := nodestate.CheckWritable(ctx, r.mover.client, route.target.Node)
	if _, refuses := errors.AsType[*nodestate.WriteRefusal](err); refuses {
		return errors.Join(err, r.closeUntouched(ctx, route))
	}
	return err
}

// checkWasMoving refuses to finish slots that only the target has marked, unless it
// can show that a move did that. A move that is cut short leaves such markers, and so
// does a former owner that starts from an old file.
func checkWasMoving(ctx context.Context, r route, slots cluster.SlotSet) error {
	unmarked := slots.Intersect(r.source.Slots).Minus(r.source.View.Open())
	if unmarked.IsZero() {
		return nil
	}
	held, err := slotstats.Count(ctx, r.target.Conn, slotstats.Databases(r.target.Node), unmarked)
	if err != nil {
		return err
	}
	// A target that has restarted has no counters, but the source shows what was going on.
	if slotstats.Total(held) == 0 && !setslot.Marked(r.source.View.Migrating, r.target.ID).IsZero() {
		return nil
	}
	if proven, err := slotstats.WasMoveTarget(ctx, r.target.Conn, unmarked.Len(), slotstats.Total(held)); err != nil || proven {
		return err
	}
	return fmt.Errorf("%w: %s is importing %s with %s, but %s is not migrating them, and nothing shows that a move began; "+
		"a node marks slots so when it starts from an old file", ErrUnprovenMove, r.target, phrase.Slots(unmarked), phrase.Count(slotstats.Total(held), "key"), r.source)
}

// awaitFormerTarget keeps open slots with their source while a Valkey master that
// may have been importing them is away. [slotstats.FormerImporter] has the reason.
func (r *run) awaitFormerTarget(ctx context.Context, route route) error {
	held := route.slots.Intersect(route.source.Slots)
	openedHere := route.target.ID == route.to.members[0] && held.Intersect(r.open).IsZero()
	if held.IsZero() || openedHere {
		return nil
	}
	former, err := slotstats.FormerImporter(ctx, route.target.Conn, r.snapshot, route.target.Node)
	if former == nil {
		return err
	}
	return method.Retryf("%s may have failed while it was importing %s, and would bring its old data back if the move ended without it; "+
		"start it again, or delete its nodes.conf and remove it with 'rcm del-node'", former, phrase.Slots(held))
}

// closeUntouched leaves with the source those open slots in which the target has no
// key. It is for a target that refuses writes: while a slot is open, clients are
// sent there with every new key.
func (r *run) closeUntouched(ctx context.Context, route route) error {
	// A claim that got no answer may still run.
	untouched := route.slots.Intersect(route.source.Slots).Minus(r.ledger.read().claimed)
	touched := func() (cluster.SlotSet, error) {
		counts, err := slotstats.CountForeign(ctx, route.target.Conn, route.target.Node, untouched)
		return slotstats.Slots(counts), err
	}
	slots, err := touched()
	if untouched = untouched.Minus(slots); err != nil || untouched.IsZero() {
		return err
	}
	if err := setslot.Apply(ctx, route.source, untouched, maxConnectionsToNode, setslot.Stable); err != nil {
		return err
	}
	// The target may have taken writes again in between.
	if slots, err = touched(); err != nil {
		return err
	}
	if err := setslot.Apply(ctx, route.source, slots, maxConnectionsToNode, setslot.Migrating(route.target.ID)); err != nil {
		return err
	}
	return r.withdraw(ctx, route.with(untouched.Minus(slots)), maxConnectionsToNode)
}

// withdraw takes the target's marker from slots that are not open on the source.
func (r *run) withdraw(ctx context.Context, route route, connections int) error {
	err := setslot.Apply(ctx, route.target, route.slots, connections, setslot.Stable)
	if err == nil {
		r.ledger.update(func(h *history) { h.opened = h.opened.Minus(route.slots) })
	}
	return err
}

// recoverDropped looks for keys that a promoted target has deleted in slots that now have no
// owner. It takes the routes that end at that target, and all that are resumed. Keys that cannot
// be recovered fail the run, but only after the slots have an owner again.
func (r *run) recoverDropped(ctx context.Context, routes, all []route) error {
	target, unowned := routes[0].target, map[cluster.NodeID]cluster.SlotSet{}
	var own cluster.SlotSet
	for _, route := range all {
		orphaned := route.slots.Minus(route.source.Slots)
		if unowned[route.source.ID] = unowned[route.source.ID].Union(orphaned); route.target.ID == target.ID {
			own = own.Union(orphaned)
		}
	}
	outcome, err := rescue.Recovery{
		Client: r.mover.client, Snapshot: r.snapshot, File: r.rescue, Target: target, Unowned: unowned, Warn: r.mover.notifier(advice.Warning),
	}.Run(ctx, own)
	if outcome.Failure != nil {
		r.ledger.Lost(outcome.Stranded, outcome.Failure)
	}
	// Clients may have emptied a slot since it was counted, but after a failover nothing can show that.
	counted := slotstats.Counts{}
	for _, manifest := range routes[0].to.manifests {
		maps.Copy(counted, manifest.Counts)
	}
	if gone := slotstats.Within(counted, outcome.Empty); len(gone) > 0 {
		r.ledger.Lost(slotstats.Slots(gone), fmt.Errorf("data may be lost in %s: %s took over during the move and has no key there, where the source had %s",
			phrase.Slots(slotstats.Slots(gone)), target, phrase.Count(slotstats.Total(gone), "key")))
	}
	return err
}

// releaseLate closes on the source the slots that a target took in an earlier attempt.
func (r *run) releaseLate(ctx context.Context, route route) error {
	if err := setslot.Apply(ctx, route.source, route.slots, 1, setslot.Node(route.target.ID)); err != nil {
		return err
	}
	r.ledger.noteClosed(route)
	if !compat.BroadcastsClaims.On(route.target.Node) {
		(&claimer{run: r, route: route}).Announce(ctx, route.slots)
	}
	return nil
}

// checkFailovers fails the run if a new master at either end has lost keys, or may have brought
// deleted ones back. closed are the slots that were done before the latest snapshot.
func (r *run) checkFailovers(ctx context.Context, closed cluster.SlotSet) error {
	for _, shard := range r.shards {
		master := r.snapshot.Node(shard.master)
		if !isLiveMaster(master) {
			continue
		}
		e := endpoint.Of(r.mover.client, r.snapshot, master)
		shard.sent.Close(closed)
		shard.sent.Follow(master)
		if revived := shard.sent.Revived(ctx, e.Conn, r.ledger.read().closed); !revived.IsZero() {
			r.ledger.Lost(revived, fmt.Errorf("deleted keys may be back in %s: %s took over while keys there were on both nodes, and clients ran commands that can delete",
				arrival.NameSlots(revived), master))
		}
		lacking := shard.received.Follow(master).Minus(r.stillOnSources())
		unproven, err := shard.received.Unproven(ctx, e)
		if lost := lacking.Union(unproven).Minus(r.ledger.read().lost); !lost.IsZero() {
			r.ledger.Lost(lost, fmt.Errorf("data may be lost in %s: %s took over without all that had been sent to its shard there", arrival.NameSlots(lost), master))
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
	past := r.ledger.read()
	return slots.Minus(past.opened).Minus(past.closed)
}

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
