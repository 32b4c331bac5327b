package reshard

import (
	"context"
	"slices"

	"github.com/rcm-cli/rcm/internal/move/atomicmigration"
	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/move/setslot"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// verify returns nil once every node shows the slots that have moved, so that the
// next phase, or the next command, can start at once.
func (r *run) verify(ctx context.Context, all moveStates) error {
	// Gossip cannot reach a node that its peers have given up on.
	viewers := r.snapshot.Filter(func(n *cluster.Node) bool { return n.Reachable() && !n.Flags.Has(cluster.FlagFailed) })
	var announcements []announcement
	var lag error
	note := func(speaker *cluster.Node, knows func(*cluster.Member) bool, what string) {
		behind := slices.DeleteFunc(slices.Clone(viewers), func(viewer *cluster.Node) bool {
			member := viewer.View.Member(speaker.ID)
			return member != nil && knows(member)
		})
		if len(behind) > 0 {
			announcements, lag = append(announcements, announcement{speaker, behind}), retryablef("%s has not heard that %s %s", behind[0], speaker, what)
		}
	}
	for _, states := range groupBy(all, func(l moveState) cluster.NodeID { return l.target.ID }) {
		var done cluster.SlotSet
		for _, l := range states {
			done = done.Union(l.done)
		}
		note(states[0].target.Node, func(m *cluster.Member) bool { return done.Minus(m.Slots).IsZero() }, "owns "+phrase.Slots(done))
	}
	broadcastDue := lag != nil && !slices.ContainsFunc(announcements, func(t announcement) bool { return !compat.BroadcastsClaims.On(t.node) })

	// A source that is left without slots may turn into a replica, with its replicas.
	for _, states := range groupBy(all, func(l moveState) cluster.NodeID { return l.source.ID }) {
		for _, id := range states[0].from.members {
			if node := r.snapshot.Node(id); states[0].source.Slots.IsZero() && slices.Contains(viewers, node) {
				note(node, func(m *cluster.Member) bool { return m.MasterID == node.MasterID }, "has changed its role")
			}
		}
	}
	if lag != nil {
		// A broadcast is usually just a moment away, and a MEET takes longer to settle.
		if r.lags++; !broadcastDue || r.lags > 12 {
			r.broadcast(ctx, announcements)
		}
		return lag
	}
	// Those that rcm can reach may be a minority.
	if err := r.requireHeard(ctx, targetsOf(all.routes(func(l moveState) cluster.SlotSet { return l.done }))...); err != nil {
		return err
	}
	return r.checkQuiet(ctx, all, viewers)
}

// clearReplica has a master send STABLE to its replica. On Valkey, one that syncs during a
// move gets the markers with the data, and can miss the command that ends them.
func (r *run) clearReplica(ctx context.Context, node *cluster.Node, open cluster.SlotSet) {
	if master := r.snapshot.Node(node.MasterID); master != nil && master.Reachable() && master.View.Open().Intersect(open).IsZero() {
		_ = setslot.Apply(ctx, migrate.Endpoint{Node: master, Conn: r.mover.client.Conn(master)}, open, maxSetslotFanOut, setslot.Stable) // the next snapshot shows a failure
	}
}

// checkQuiet looks for what is left over from the run.
func (r *run) checkQuiet(ctx context.Context, all moveStates, viewers []*cluster.Node) error {
	var done cluster.SlotSet
	for _, l := range all {
		done = done.Union(l.done)
	}
	for _, node := range viewers {
		if open := node.View.Open().Intersect(done); !open.IsZero() {
			r.clearReplica(ctx, node, open)
			return retryablef("%s still has %s open", node, phrase.Slots(open))
		}
		_, told := r.broadcastAt[node.ID]
		if told && slices.ContainsFunc(node.View.Members, func(m cluster.Member) bool { return m.Flags.Has(cluster.FlagHandshake) }) {
			return retryablef("%s is in a handshake", node)
		}
		if node.IsMaster() && node.Info.Int("cluster_slot_migration_active_trim_running") > 0 {
			return retryablef("%s is still deleting the keys that it gave away", node)
		}
	}
	if r.started.Minus(r.closed).IsZero() {
		return nil
	}
	jobs, err := atomicmigration.Active(ctx, r.mover.client, r.snapshot)
	if len(jobs) > 0 {
		return retryablef("the atomic migration of %s has not ended", phrase.Slots(jobs[0].Slots))
	}
	return err
}
