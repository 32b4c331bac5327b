package reshard

import (
	"context"
	"slices"

	"github.com/rcm-cli/rcm/internal/gossip"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/slotjob"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// verify returns nil once every node shows what the legs have done, so that the
// next phase, or the next command, can start at once.
func (r *run) verify(ctx context.Context, all legs) error {
	// Gossip cannot reach a node that its peers have given up on.
	viewers := r.snapshot.Filter(func(n *cluster.Node) bool { return n.Reachable() && !n.Flags.Has(cluster.FlagFailed) })
	var tellings []telling
	var lag error
	note := func(speaker *cluster.Node, knows func(*cluster.Member) bool, what string) {
		behind := slices.DeleteFunc(slices.Clone(viewers), func(viewer *cluster.Node) bool {
			member := viewer.View.Member(speaker.ID)
			return member != nil && knows(member)
		})
		if len(behind) > 0 {
			tellings, lag = append(tellings, telling{speaker, behind}), notYetf("%s has not heard that %s %s", behind[0], speaker, what)
		}
	}
	for _, legs := range groupBy(all, func(l leg) cluster.NodeID { return l.target.ID }) {
		var done cluster.SlotSet
		for _, l := range legs {
			done = done.Union(l.done)
		}
		note(legs[0].target.Node, func(m *cluster.Member) bool { return done.Minus(m.Slots).IsZero() }, "owns "+phrase.Slots(done))
	}
	broadcast := lag != nil && !slices.ContainsFunc(tellings, func(t telling) bool { return !gossip.Broadcasts(t.node) })

	// A source that is left without slots may turn into a replica, with its replicas.
	for _, legs := range groupBy(all, func(l leg) cluster.NodeID { return l.source.ID }) {
		for _, id := range legs[0].from.members {
			if node := r.snapshot.Node(id); legs[0].source.Slots.IsZero() && slices.Contains(viewers, node) {
				note(node, func(m *cluster.Member) bool { return m.MasterID == node.MasterID }, "has changed its role")
			}
		}
	}
	if lag != nil {
		// A broadcast is usually just a moment away, and a MEET takes longer to settle.
		if r.lags++; !broadcast || r.lags > 12 {
			r.hurry(ctx, tellings)
		}
		return lag
	}
	return r.checkQuiet(ctx, all, viewers)
}

// checkQuiet looks for what is left over from the run.
func (r *run) checkQuiet(ctx context.Context, all legs, viewers []*cluster.Node) error {
	var done cluster.SlotSet
	for _, l := range all {
		done = done.Union(l.done)
	}
	for _, node := range viewers {
		if open := node.View.Open().Intersect(done); !open.IsZero() {
			return notYetf("%s still has %s open", node, phrase.Slots(open))
		}
		_, told := r.toldAt[node.ID]
		if told && slices.ContainsFunc(node.View.Members, func(m cluster.Member) bool { return m.Flags.Has(cluster.FlagHandshake) }) {
			return notYetf("%s is in a handshake", node)
		}
		if node.IsMaster() && node.Info.Int("cluster_slot_migration_active_trim_running") > 0 {
			return notYetf("%s is still deleting the keys that it gave away", node)
		}
	}
	if r.started.Minus(r.closed).IsZero() {
		return nil
	}
	jobs, err := slotjob.Active(ctx, r.mover.client, r.snapshot)
	if len(jobs) > 0 {
		return notYetf("the atomic migration of %s has not ended", phrase.Slots(jobs[0].Slots))
	}
	return err
}
