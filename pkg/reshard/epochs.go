package reshard

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/gossip"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// When two masters claim a slot, the one with the higher epoch wins, and the other
// deletes its keys in it. Between the target's closing of a slot and the source's,
// both claim it. So a target must outrank its source before a slot opens, and
// still do so when it closes.

// outrank returns nil once every route's target is safely above its source.
func (r *run) outrank(ctx context.Context, routes []route) error {
	// An epoch strengthens all of a node's claims, so none may be in dispute.
	if _, contested := health.Coverage(r.snapshot); !contested.IsZero() {
		return notYetf("several masters claim %s", phrase.Slots(contested))
	}
	masters := r.snapshot.LiveMasters()
	for _, route := range routes {
		for _, node := range []*cluster.Node{route.source.Node, route.target.Node} {
			if node.Info["cluster_state"] == "fail" && !route.slots.Intersect(route.source.Slots).IsZero() {
				return notYetf("%s reports that the cluster is down", node)
			}
		}
		// Of two equal epochs, one soon rises by itself.
		if i := slices.IndexFunc(masters, func(n *cluster.Node) bool { return n.Epoch == route.source.Epoch && n.ID != route.source.ID }); i >= 0 {
			r.hurry(ctx, []telling{{route.source.Node, masters[i : i+1]}})
			return notYetf("%s and %s have the same epoch", route.source, masters[i])
		}
	}
	return firstError(groupBy(routes, func(r route) cluster.NodeID { return r.target.ID }), func(routes []route) error {
		return r.raise(ctx, routes)
	})
}

// raise lifts one target above its sources.
func (r *run) raise(ctx context.Context, routes []route) error {
	target, shard := routes[0].target, routes[0].to
	highest := slices.MaxFunc(routes, func(a, b route) int { return cmp.Compare(a.source.Epoch, b.source.Epoch) }).source
	switch {
	case target.Epoch <= highest.Epoch:
		if known := target.View.Member(highest.ID); known == nil || known.Epoch < highest.Epoch {
			r.hurry(ctx, []telling{{highest.Node, []*cluster.Node{target.Node}}})
			return notYetf("%s has not heard the epoch of %s", target, highest)
		}
		if err := target.Conn.Do(ctx, "CLUSTER", "BUMPEPOCH").Err; err != nil {
			shard.latentEpoch = uint64(max(target.Info.Int("cluster_current_epoch"), 0)) + 1
			return err
		}
	case target.Epoch <= shard.latentEpoch:
		// A master that hung and was replaced could wake, tie with its heir, and win
		// the shard back with old data. The heir can only rise by passing another node.
		return cmp.Or(highest.Conn.Do(ctx, "CLUSTER", "BUMPEPOCH").Err, notYetf("%s must outrank its former master", target))
	}
	var mustKnow []*cluster.Node
	switch {
	case !gossip.Broadcasts(target.Node):
		// Here the source's replicas learn late that a slot has gone. The masters must
		// know enough to deny them their votes until then.
		mustKnow = r.snapshot.LiveMasters()
	case target.Slots.IsZero() && waitsForReplicas(target):
		// Otherwise they prefer the source's claim to the first slot: see claimFirst.
		mustKnow = r.snapshot.Filter(func(n *cluster.Node) bool {
			return n.MasterID == target.ID && n.Reachable() && !n.Flags.Has(cluster.FlagFailed)
		})
	}
	behind := slices.DeleteFunc(mustKnow, func(n *cluster.Node) bool {
		known := n.View.Member(target.ID)
		return known != nil && known.Epoch > highest.Epoch
	})
	if len(behind) == 0 {
		return nil
	}
	r.hurry(ctx, []telling{{target.Node, behind}})
	return notYetf("%s has not heard the epoch of %s", behind[0], target)
}

// checkUnchanged is the last look before slots close. It fails if a failover has
// begun, or if the slots have been anything but open on both nodes. It returns the
// target as it sees itself.
func checkUnchanged(ctx context.Context, w route) (*cluster.Member, error) {
	// A manual failover starts by pausing writes, and this one, of no key, waits for its end.
	if err := nodestate.TryWrite(ctx, w.source.Conn); err != nil && !cluster.Refused(err) {
		return nil, err
	}
	type look struct {
		view *cluster.View
		err  error
	}
	looks := cluster.AskAll([]cluster.Conn{w.source.Conn, w.target.Conn}, func(conn cluster.Conn) look {
		view, err := conn.View(ctx)
		return look{view, err}
	})
	for _, look := range looks {
		if look.err != nil {
			return nil, look.err
		}
		for _, sh := range []*shard{w.from, w.to} {
			if heir := sh.usurper(look.view); heir != nil {
				return nil, notYetf("%s has taken over from its master", heir.Address)
			}
		}
	}
	source, target := looks[0].view, looks[1].view
	if source.Own().Epoch != w.source.Epoch || target.Own().Epoch <= w.source.Epoch {
		return nil, notYetf("the epoch of %s has changed", w.source)
	}
	for slot := range w.slots.All() {
		if target.Importing[slot] != w.source.ID || w.source.Slots.Has(slot) && source.Migrating[slot] != w.target.ID {
			return nil, notYetf("slot %d is no longer open between %s and %s", slot, w.source, w.target)
		}
	}
	return target.Own(), nil
}

// telling is a node with news, and the peers that lack it.
type telling struct {
	node  *cluster.Node
	peers []*cluster.Node
}

// hurry spreads news, and then leaves it the time to arrive.
func (r *run) hurry(ctx context.Context, tellings []telling) {
	const repeatAfter = 500 * time.Millisecond
	r.mu.Lock()
	tellings = slices.DeleteFunc(tellings, func(t telling) bool { return time.Since(r.toldAt[t.node.ID]) < repeatAfter })
	for _, t := range tellings {
		r.toldAt[t.node.ID] = time.Now()
	}
	r.mu.Unlock()
	cluster.AskAll(tellings, func(t telling) struct{} {
		gossip.Tell(ctx, r.mover.client, t.node, t.peers)
		return struct{}{}
	})
}
