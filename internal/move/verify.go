package move

import (
	"context"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/move/atomicmigration"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/move/setslot"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// verify returns nil once every node shows the slots that have moved, so that the
// next phase, or the next command, can start at once.
func (r *run) verify(ctx context.Context, all moveStates) error {
	// Gossip cannot reach a node that its peers have given up on.
	viewers := r.snapshot.Filter(func(n *cluster.Node) bool { return n.Reachable() && !n.Flags.Has(cluster.FlagFailed) })
	unheard := map[*cluster.Node][]*cluster.Node{}
	var lag error
	note := func(speaker *cluster.Node, knows func(*cluster.Member) bool, what string) {
		if behind := unaware(viewers, speaker.ID, knows); len(behind) > 0 {
			unheard[speaker], lag = behind, method.Retryf("%s has not heard that %s %s", behind[0], speaker, what)
		}
	}
	for _, states := range list.GroupBy(all, func(l moveState) cluster.NodeID { return l.target.ID }) {
		done := slotsOn(moveStates(states).done())
		note(states[0].target.Node, func(m *cluster.Member) bool { return done.Minus(m.Slots).IsZero() }, "owns "+phrase.Slots(done))
	}
	broadcastDue := lag != nil && !slices.ContainsFunc(slices.Collect(maps.Keys(unheard)), func(n *cluster.Node) bool { return !compat.BroadcastsClaims.On(n) })

	// A source that is left without slots may turn into a replica, with its replicas.
	for _, states := range list.GroupBy(all, func(l moveState) cluster.NodeID { return l.source.ID }) {
		for _, id := range states[0].from.members {
			if node := r.snapshot.Node(id); states[0].source.Slots.IsZero() && slices.Contains(viewers, node) {
				note(node, func(m *cluster.Member) bool { return m.MasterID == node.MasterID }, "has changed its role")
			}
		}
	}
	if lag != nil {
		// The target's own broadcast usually arrives in a moment, and a MEET takes longer to settle.
		if r.lags++; !broadcastDue || r.lags > 12 {
			r.announcer.AnnounceAll(ctx, unheard)
		}
		return lag
	}
	// The masters that rcm can reach may be a minority, so their agreement is not enough.
	if err := r.requireHeard(ctx, targetsOf(all.done())...); err != nil {
		return err
	}
	return r.checkQuiet(ctx, slotsOn(all.done()), viewers)
}

// clearReplica has a master send STABLE to its replica. On Valkey, one that syncs during a
// move gets the markers with the data, and can miss the command that ends them.
func (r *run) clearReplica(ctx context.Context, node *cluster.Node, open cluster.SlotSet) {
	if master := r.snapshot.Node(node.MasterID); master != nil && master.Reachable() && master.View.Open().Intersect(open).IsZero() {
		_ = setslot.Apply(ctx, endpoint.Of(r.mover.client, r.snapshot, master), open, maxConnectionsToNode, setslot.Stable) // the next snapshot shows a failure
	}
}

// checkQuiet looks for what is left over from the run.
func (r *run) checkQuiet(ctx context.Context, done cluster.SlotSet, viewers []*cluster.Node) error {
	for _, node := range viewers {
		if open := node.View.Open().Intersect(done); !open.IsZero() {
			r.clearReplica(ctx, node, open)
			return method.Retryf("%s still has %s open", node, phrase.Slots(open))
		}
		if r.announcer.HasAnnounced(node.ID) && slices.ContainsFunc(node.View.Members, func(m cluster.Member) bool { return m.Flags.Has(cluster.FlagHandshake) }) {
			return method.Retryf("%s is in a handshake", node)
		}
		if node.IsMaster() && node.Info.Int("cluster_slot_migration_active_trim_running") > 0 {
			return method.Retryf("%s is still deleting the keys that it gave away", node)
		}
	}
	if past := r.ledger.read(); past.started.Minus(past.closed).IsZero() {
		return nil
	}
	jobs, err := atomicmigration.Active(ctx, r.mover.client, r.snapshot)
	if len(jobs) > 0 {
		return method.Retryf("the atomic migration of %s has not ended", phrase.Slots(jobs[0].Slots))
	}
	return err
}
