package move

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// A node raises its epoch without a vote whenever it takes a slot and knows of a higher one. If
// it is cut off from the majority, it can so outrank the replica that is elected in its place,
// and win its shard back with old data. So it raises its epoch only once a majority of masters
// has heard of its last raise.

// voters returns the masters whose majority elects a replica.
func voters(s *cluster.Snapshot) []*cluster.Node {
	return s.Filter(func(n *cluster.Node) bool { return n.IsMaster() && !n.Slots.IsZero() })
}

// hasHeard reports whether a view shows a master with that epoch, and does not doubt it.
func hasHeard(view *cluster.View, id cluster.NodeID, epoch uint64) bool {
	known := view.Member(id)
	return known != nil && known.IsMaster() && known.Epoch >= epoch && !known.Flags.Has(cluster.FlagSuspected|cluster.FlagFailed)
}

// unheardBy returns the voters that have not heard of a node's epoch, or nil if a majority has.
func unheardBy(s *cluster.Snapshot, node *cluster.Node) []*cluster.Node {
	all := voters(s)
	behind := list.Filter(all, func(n *cluster.Node) bool { return !n.Reachable() || !hasHeard(n.View, node.ID, node.Epoch) })
	if 2*len(behind) < len(all) {
		return nil
	}
	return behind
}

func notHeard(node *cluster.Node) error {
	return method.Retryf("a majority of masters has not heard the epoch of %s, which may be cut off from them", node)
}

// hearingTime is long for a broadcast, and short enough to act before an election.
func hearingTime(node endpoint.Endpoint) time.Duration { return min(node.NodeTimeout()/4, time.Second) }

// requireHeard returns nil if, in the latest snapshot, a majority has heard of each node's epoch.
func (r *run) requireHeard(ctx context.Context, nodes ...endpoint.Endpoint) (err error) {
	unheard := map[*cluster.Node][]*cluster.Node{}
	var overdue uint64
	for _, node := range nodes {
		behind := unheardBy(r.snapshot, node.Node)
		if behind == nil {
			delete(r.unheardSince, node.ID)
			continue
		}
		unheard[node.Node], err = behind, notHeard(node.Node)
		if r.unheardSince[node.ID] = cmp.Or(r.unheardSince[node.ID], time.Now()); time.Since(r.unheardSince[node.ID]) > hearingTime(node) {
			overdue = max(overdue, node.Epoch)
		}
	}
	r.useUpEpoch(ctx, overdue)
	r.announcer.AnnounceAll(ctx, unheard)
	return err
}

// useUpEpoch has the replicas that do not know of an epoch count one step toward it, so that an
// election on their side gets a higher one. That is harmless, as a replica's own epoch
// decides nothing. They take turns, since BUMPEPOCH does nothing on a node whose own epoch is
// the highest that it knows.
func (r *run) useUpEpoch(ctx context.Context, epoch uint64) {
	current := func(n *cluster.Node) int64 { return n.Info.Int("cluster_current_epoch") }
	behind := r.snapshot.Filter(func(n *cluster.Node) bool { return n.IsReplica() && n.Reachable() && current(n) < int64(epoch) })
	slices.SortStableFunc(behind, func(a, b *cluster.Node) int { return cmp.Compare(current(b), current(a)) })
	for _, replica := range behind {
		if current(replica) == current(behind[0]) && strings.HasPrefix(r.mover.client.Conn(replica).Do(ctx, "CLUSTER", "BUMPEPOCH").Text(), "BUMPED") {
			r.announcer.Forget(replica.ID) // the next step waits for this news
			r.announcer.Announce(ctx, replica, behind)
			return
		}
	}
}
