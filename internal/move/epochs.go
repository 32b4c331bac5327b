package move

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/move/setslot"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// When two masters claim a slot, the one with the higher epoch wins, and the other
// deletes its keys in it. Between the target's closing of a slot and the source's,
// both claim it. So a target needs a higher epoch than its source before a slot
// opens, and still when it closes.

// raiseEpochs returns nil once every target has a higher epoch than its sources.
func (a *attempt) raiseEpochs(ctx context.Context) error {
	routes, byTarget := a.routes, list.GroupBy(a.routes, routeTarget)
	// A lone target that has the highest epoch and has claimed nothing yet need not be heard
	// by a majority first: its first claim raises nothing, and announces that epoch.
	alone, first, past := len(byTarget) == 1, routes[0].target, a.ledger.read()
	isHighest := int64(first.Epoch) >= first.Info.Int("cluster_current_epoch") && first.Epoch > highestSource(routes).Epoch
	if !alone || !isHighest || !past.claimed.Union(past.started).IsZero() {
		if err := a.requireHeard(ctx, targetsOf(routes)...); err != nil {
			return err
		}
	}
	// A higher epoch would win the node every slot that it claims, so none may have two owners.
	if _, contested := health.Coverage(a.snapshot); !contested.IsZero() {
		return method.Retryf("several masters claim %s", phrase.Slots(contested))
	}
	masters := a.snapshot.LiveMasters()
	for _, route := range routes {
		for _, node := range []*cluster.Node{route.source.Node, route.target.Node} {
			if node.Info["cluster_state"] == "fail" && !route.slots.Intersect(route.source.Slots).IsZero() {
				return method.Retryf("%s reports that the cluster is down", node)
			}
		}
		// When two masters with one epoch hear of each other, one of them raises its epoch.
		if i := slices.IndexFunc(masters, func(n *cluster.Node) bool { return n.Epoch == route.source.Epoch && n.ID != route.source.ID }); i >= 0 {
			a.announcer.Announce(ctx, route.source.Node, masters[i:i+1])
			return method.Retryf("%s and %s have the same epoch", route.source, masters[i])
		}
	}
	return list.DoAtOnce(byTarget, func(routes []route) error { return a.raiseEpoch(ctx, routes, alone) })
}

func highestSource(routes []route) endpoint.Endpoint {
	return slices.MaxFunc(routes, func(a, b route) int { return cmp.Compare(a.source.Epoch, b.source.Epoch) }).source
}

func targetsOf(routes []route) []endpoint.Endpoint {
	return list.Map(list.GroupBy(routes, routeTarget), func(routes []route) endpoint.Endpoint { return routes[0].target })
}

// unaware returns the viewers that do not list a node, or do not show it as they should.
func unaware(viewers []*cluster.Node, id cluster.NodeID, shows func(*cluster.Member) bool) []*cluster.Node {
	return list.Filter(viewers, func(n *cluster.Node) bool { return n.View.Member(id) == nil || !shows(n.View.Member(id)) })
}

// requireKnown returns nil if all the viewers know that a node has at least the given epoch.
func (r *run) requireKnown(ctx context.Context, viewers []*cluster.Node, node *cluster.Node, epoch uint64) error {
	behind := unaware(viewers, node.ID, func(m *cluster.Member) bool { return m.Epoch >= epoch })
	if len(behind) == 0 {
		return nil
	}
	r.announcer.Announce(ctx, node, behind)
	return method.Retryf("%s has not heard the epoch of %s", behind[0], node)
}

// raiseEpoch gives one target a higher epoch than its sources.
func (a *attempt) raiseEpoch(ctx context.Context, routes []route, alone bool) error {
	target, shard, highest := routes[0].target, routes[0].to, highestSource(routes)
	// A replica of a source that has not heard of this epoch could be elected with the same one.
	// If it won that tie after a claim, the target would delete the slots' keys.
	var viewers []*cluster.Node
	if !a.isAtomic() { // a failover of the source ends an atomic job
		viewers = list.FlatMap(routes, func(r route) []*cluster.Node { return endpoint.Nodes(r.source.Successors()) })
	}
	switch {
	case target.Epoch <= highest.Epoch:
		if err := a.requireKnown(ctx, append(endpoint.Nodes(target.Successors()), target.Node), highest.Node, highest.Epoch); err != nil {
			return err
		}
		if err := sendEpochRaising(ctx, a.mover.client, target, func() error { return target.Conn.Do(ctx, "CLUSTER", "BUMPEPOCH").Err }); err != nil {
			shard.pendingEpoch = uint64(max(target.Info.Int("cluster_current_epoch"), 0)) + 2 // one for its own bump, and one for its replicas'
			return err
		}
		if !alone { // its first claim may raise the epoch again
			a.announcer.Announce(ctx, target.Node, append(viewers, voters(a.snapshot)...))
			return notHeard(target.Node)
		}
	case target.Epoch <= shard.pendingEpoch:
		if behind := unheardBy(a.snapshot, highest.Node); behind != nil {
			a.announcer.Announce(ctx, highest.Node, behind)
			return notHeard(highest.Node)
		}
		// Another node of the shard may have this epoch too: see sendEpochRaising. BUMPEPOCH does
		// nothing on the node with the highest epoch, so the source is raised first.
		return cmp.Or(highest.Conn.Do(ctx, "CLUSTER", "BUMPEPOCH").Err, method.Retryf("%s must outrank the other nodes of its shard", target))
	}
	switch {
	case !compat.BroadcastsClaims.On(target.Node):
		// Those replicas learn late that a slot has moved. Masters that know the epoch refuse to elect them.
		viewers = append(viewers, a.snapshot.LiveMasters()...)
	case target.Slots.IsZero() && setslot.WaitsForReplicas(target.Node):
		// Otherwise they prefer the source's claim to the first slot: see claimFirst.
		viewers = append(viewers, endpoint.Nodes(target.Successors())...)
	}
	return a.requireKnown(ctx, list.Distinct(viewers), target.Node, max(target.Epoch, highest.Epoch+1))
}

// sendEpochRaising sends a command that can raise the epoch of a target.
//
// A target that hangs runs the command when it wakes, and then takes the same epoch with
// which its replica was elected meanwhile. The servers break that tie by raising one of
// the two, so the old master can win its shard back with old data. If the reply is late,
// the replicas therefore take that epoch first, so that their election gets a higher one.
func sendEpochRaising(ctx context.Context, client *cluster.Client, target endpoint.Endpoint, send func() error) error {
	useUp := sync.OnceFunc(func() {
		cluster.AskAll(target.Successors(), func(replica endpoint.Endpoint) error {
			return replica.Conn.Do(ctx, "CLUSTER", "BUMPEPOCH").Err // a failure leaves the risk as it was
		})
	})
	late := time.AfterFunc(min(target.NodeTimeout(), client.Options().Timeout)/2, useUp)
	err := send()
	if !late.Stop() {
		useUp() // waits for the timer's call
	}
	return err
}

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
