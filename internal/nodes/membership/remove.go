package membership

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// ErrOwnsSlots is wrapped by the error about removing a node that has slots.
var ErrOwnsSlots = errors.New("is not empty")

// RemoveOptions say how a node is to leave.
type RemoveOptions struct {
	// Drained says that the node's slots will have moved before the plan is run.
	Drained bool
	// Replaced says that another node joins its shard first.
	Replaced bool
	ShutDown bool
	Zones    placement.Zones
}

// RemovePlan is the plan to remove one node.
type RemovePlan struct {
	Node *cluster.Node
	// Adoptions give its replicas new masters.
	Adoptions []gate.Following
	ShutDown  bool
	// NewID says that the reset changes the node's ID. From Redis 7.2 on, peers ban
	// the old ID for a minute, which would keep the node from joining again.
	NewID    bool
	Risks    []risk.Risk
	Warnings []string
}

// PlanRemove plans the removal of a node, dead or alive.
func PlanRemove(s *cluster.Snapshot, id cluster.NodeID, options RemoveOptions, facts gate.Facts) (*RemovePlan, error) {
	if err := removable(s, id, options.Drained); err != nil {
		return nil, err
	}
	node := s.Node(id)
	plan := &RemovePlan{Node: node, ShutDown: options.ShutDown, NewID: !options.ShutDown && slices.ContainsFunc(s.Nodes, compat.GossipsForget.On)}
	shards := eligibleShards(s, node.ID, options.Zones)
	for _, replica := range liveReplicas(s, node) {
		// A replica that could not sync before must not block the removal.
		adoption, err := neediestFit(s, shards, gate.Following{Node: replica, AllowLockedOut: true, Drained: options.Drained}, options.Zones, facts)
		if err != nil {
			return nil, fmt.Errorf("no other master can take over %s, a replica of %s, so remove that replica first: %w", replica, node, err)
		}
		plan.Adoptions, plan.Risks = append(plan.Adoptions, adoption), append(plan.Risks, adoption.Risks...)
	}
	if options.Drained {
		return plan, nil
	}
	erasure, err := gate.Erase(s, gate.Erasure{Node: node, Final: true, Replaced: options.Replaced}, facts)
	if err != nil {
		return nil, err
	}
	plan.Risks = append(plan.Risks, erasure.Risks...)
	if master := s.Node(node.MasterID); node.Reachable() && master != nil && ownsSlots(master) && !options.Replaced && len(liveReplicas(s, master)) == 1 {
		plan.Warnings = append(plan.Warnings, fmt.Sprintf("%s will have no replica", master))
	}
	return plan, nil
}

// Drainable reports whether a node has slots, or parts of them, that can be moved away.
func Drainable(node *cluster.Node) bool {
	return node.Reachable() && node.IsMaster() && !node.Slots.Union(node.View.Open()).IsZero()
}

// removable refuses a removal that would lose slots or data. For drained, see [RemoveOptions].
func removable(s *cluster.Snapshot, id cluster.NodeID, drained bool) error {
	node := s.Node(id)
	if node == nil {
		return leftError(id)
	}
	others := s.Filter(func(n *cluster.Node) bool { return n.Reachable() && n != node })
	master := s.Node(node.MasterID)
	switch {
	case nodestate.Of(node).Unusable() && !nodestate.MayBeGone(node):
		return &nodestate.UnusableError{Node: node}
	case len(others) == 0:
		return fmt.Errorf("%s is the only node that answers, so there is no cluster to remove it from", node)
	case !node.Reachable():
		// A peer that forgets the owner of some slots is left with no owner for them.
		for _, other := range others {
			if entry := other.View.Member(node.ID); entry != nil && !entry.Slots.IsZero() {
				return advice.Errorf("%s %w: it owns %s and cannot be reached; first give them a new owner: %s",
					node, ErrOwnsSlots, phrase.Slots(entry.Slots), advice.Run("fix", other))
			}
		}
	case master != nil && !master.Reachable() && !master.Slots.IsZero():
		return advice.Errorf("%s may hold the last copy of the data of its master %s, which cannot be reached; first mend that: %s", node, master, advice.Run("fix", others[0]))
	case drained:
	case !node.Slots.IsZero():
		return fmt.Errorf("%s %w: it owns %s; add --drain to move them to the other masters first", node, ErrOwnsSlots, phrase.Slots(node.Slots))
	case node.IsReplica():
	case !node.View.Open().IsZero():
		return advice.Errorf("%s %w: a move of %s is unfinished; run: %s", node, ErrOwnsSlots, phrase.Slots(node.View.Open()), advice.Run("fix", others[0]))
	case node.Info.Keys() > 0:
		return advice.Errorf("%s %w: it owns no slot but holds %s; bring them home with: %s",
			node, ErrOwnsSlots, phrase.Count(node.Info.Keys(), "key"), advice.Run("fix", others[0], "--search-multiple-owners"))
	}
	return nil
}

// Removal is how a removal ended.
type Removal struct {
	Told int // the nodes that no longer know the removed one
	// Untold are the peers that did not answer, and may still know it.
	Untold []*cluster.Node
	// Reset and Stopped are false for a node that did not answer.
	Reset, Stopped bool
}

// Remove takes a node out of the cluster. It needs a snapshot, since a drain outdates that of the plan.
func (o Operator) Remove(ctx context.Context, s *cluster.Snapshot, plan *RemovePlan) (Removal, error) {
	if err := o.detach(ctx, s, plan); err != nil {
		return Removal{}, err
	}
	// Detaching can take long, and the node's master may have failed meanwhile.
	s, err := o.Client.Observe(ctx)
	if err == nil {
		err = removable(s, plan.Node.ID, false)
	}
	if err != nil {
		return Removal{}, err
	}
	node := s.Node(plan.Node.ID)
	facts, err := o.ReadRemoveFacts(ctx, s, node)
	if err != nil {
		return Removal{}, err
	}
	erasure, err := gate.Erase(s, gate.Erasure{Node: node, Final: true}, facts)
	if err = cmp.Or(err, erasure.Admit(o.Consent)); err != nil {
		return Removal{}, err
	}
	// Do not stop from here on: once the node is forgotten, a second run could not find it to reset it.
	ctx = context.WithoutCancel(ctx)
	o.report(Step{Action: Forget, Node: node})
	removal, err := o.Forget(ctx, s.Filter(func(n *cluster.Node) bool { return n != node }), node.ID)
	if err != nil {
		return removal, fmt.Errorf("%w; so it was not reset", err)
	}
	if !node.Reachable() {
		return removal, nil
	}
	o.report(Step{Action: Reset, Node: node})
	// Reset even before a shutdown, or a supervisor could restart the node with its old view of the cluster.
	if err = o.reset(ctx, erasure, plan.NewID); err == nil && plan.ShutDown {
		o.report(Step{Action: ShutDown, Node: node})
		err = o.shutDown(ctx, erasure)
	}
	if err != nil {
		return removal, fmt.Errorf("the cluster has forgotten %s, but: %w", node, err)
	}
	removal.Reset, removal.Stopped = true, plan.ShutDown
	return removal, nil
}

// detach returns when nothing depends on the node, not even its replicas.
func (o Operator) detach(ctx context.Context, s *cluster.Snapshot, plan *RemovePlan) error {
	if err := removable(s, plan.Node.ID, false); err != nil {
		return err
	}
	if err := o.repoint(ctx, s, plan.Adoptions); err != nil {
		return err
	}
	return o.awaitUnused(ctx, s, s.Node(plan.Node.ID), plan.ShutDown, "add --shutdown if they read from replicas")
}

// awaitUnused returns when no peer lists a node as a slot owner, and clients have stopped calling it.
// forReaders is the remedy if they read from it as a replica.
func (o Operator) awaitUnused(ctx context.Context, s *cluster.Snapshot, node *cluster.Node, shutDown bool, forReaders string) error {
	if err := forAll(ctx, s.Reachable(), func(peer *cluster.Node) error { return o.awaitSlotsGone(ctx, peer, node) }); err != nil {
		return err
	}
	return o.awaitLastClient(ctx, node, shutDown, forReaders)
}

func (o Operator) awaitSlotsGone(ctx context.Context, peer, node *cluster.Node) error {
	return retry(ctx, o.settleTimeout(), func() (bool, error) {
		view, err := o.Client.Conn(peer).View(ctx)
		if err != nil {
			return false, nil //nolint:nilerr // Forget waits for such a peer, or names it
		}
		if entry := view.Member(node.ID); entry != nil && !entry.Slots.IsZero() {
			return true, advice.Errorf("%s still believes that %s owns %s; run: %s", peer, node, phrase.Slots(entry.Slots), advice.Run("fix", peer))
		}
		return false, nil
	})
}

// briefWait limits a wait after which the operation goes on in any case.
const briefWait = 5 * time.Second

// quietTime is how long a node must have had no call before it is reset.
const quietTime = 3 * time.Second

var readOnlyClient = regexp.MustCompile(`\bflags=\w*r`)

// awaitLastClient waits until a node without slots has redirected no call for a few seconds. After
// its reset, it could only answer such a call with CLUSTERDOWN.
func (o Operator) awaitLastClient(ctx context.Context, node *cluster.Node, shutDown bool, forReaders string) error {
	called := risk.Risk{Code: stillCalled, Flag: risk.Downtime, Subject: string(node.ID), Remedy: "take it out of their configuration and run this again"}
	// READONLY clients keep reading from a replica while it is a member, so their reads count as calls.
	// That is needless before a shutdown, since clients recover at once from a closed port.
	reads := !shutDown && node.Reachable() && node.IsReplica() && readOnlyClient.MatchString(o.Client.Conn(node).Do(ctx, "CLIENT", "LIST", "TYPE", "normal").Text())
	if reads {
		called.Remedy = forReaders
	}
	limit := o.settleTimeout()
	if o.Consent.Accepts(called) {
		limit = min(limit, briefWait)
	}
	calls, err := o.awaitQuiet(ctx, node, reads, quietTime, limit)
	if err != nil || calls == 0 {
		return err
	}
	called.Message = fmt.Sprintf("clients still call %s, which has had %s in %v. It stays in the cluster without slots, since they would get CLUSTERDOWN after its reset",
		node, phrase.Count(calls, "call"), limit)
	return o.Consent.Require(called)
}

// awaitQuiet waits until a node has redirected no call for the quiet period, and returns 0. If calls
// still come after the limit, it returns their number. With reads, it counts key lookups as calls too.
func (o Operator) awaitQuiet(ctx context.Context, node *cluster.Node, reads bool, quiet, limit time.Duration) (calls int64, err error) {
	if !node.Reachable() {
		return 0, context.Cause(ctx)
	}
	redirects := func() (int64, error) {
		// Servers before Redis 6.2 do not count redirections, so they are taken to be quiet.
		info, err := o.Client.Conn(node).Info(ctx, "errorstats", "stats")
		if cluster.Refused(err) {
			err = nil
		}
		count := info.IntPart("errorstat_MOVED", "count") + info.IntPart("errorstat_ASK", "count")
		if reads {
			count += info.Int("keyspace_hits") + info.Int("keyspace_misses")
		}
		return count, err
	}
	first, err := redirects()
	if err != nil {
		return 0, err
	}
	start := time.Now()
	last, lastCall := first, start
	if first == 0 { // it has never redirected a call, so a replica has been quiet for the age of its link
		age, _ := o.linkAge(ctx, node)
		lastCall = start.Add(-age)
	}
	err = poll.Schedule{Interval: 2 * pollInterval}.Retry(ctx, func(time.Duration) (bool, error) {
		count, err := redirects()
		if err != nil {
			return false, err
		}
		if count != last {
			last, lastCall = count, time.Now()
			o.report(Waiting{Nodes: 1, For: "clients to stop calling " + node.String()})
		}
		if lastCall.Sub(start) > limit {
			calls = max(last-first, 1)
		}
		return calls == 0 && time.Since(lastCall) < quiet, nil
	})
	return calls, cmp.Or(err, context.Cause(ctx))
}

// ReadRemoveFacts reads the facts of a replica's shard, or of a master's replicas and their possible adopters.
func (o Operator) ReadRemoveFacts(ctx context.Context, s *cluster.Snapshot, node *cluster.Node) (gate.Facts, error) {
	orphans := s.Replicas(node.ID)
	facts, err := o.ReadFacts(ctx, s.Filter(func(n *cluster.Node) bool {
		return node.IsReplica() && (n.ID == node.MasterID || n.MasterID == node.MasterID) || orphans != nil && (n.IsMaster() || n.MasterID == node.ID)
	})...)
	if node.IsReplica() {
		o.compareKeys(ctx, s, facts, briefWait, node)
	}
	return facts, err
}

// Forget sends FORGET to all peers at once. Before Redis 7.2, a peer that is not
// told within a minute gossips the node back to the others.
func (o Operator) Forget(ctx context.Context, peers []*cluster.Node, id cluster.NodeID) (removal Removal, err error) {
	var refusals []error
	for i, err := range cluster.AskAll(peers, func(peer *cluster.Node) error { return o.forget(ctx, peer, id) }) {
		if err == nil {
			removal.Told++
			continue
		}
		removal.Untold = append(removal.Untold, peers[i])
		if nodestate.OfError(err) != nodestate.Down && !nodestate.MayBeGone(peers[i]) {
			refusals = append(refusals, err)
		}
	}
	if refusals != nil {
		return removal, fmt.Errorf("%s refused to forget the node: %w", phrase.Count(len(refusals), "node"), refusals[0])
	}
	return removal, nil
}

func (o Operator) forget(ctx context.Context, peer *cluster.Node, id cluster.NodeID) error {
	conn := o.Client.Conn(peer)
	return retry(ctx, o.settleTimeout(), func() (bool, error) {
		if err := conn.Do(ctx, "CLUSTER", "FORGET", string(id)).Err; err != nil && !compat.Is(err, compat.UnknownNode) {
			return isBusy(err), err
		}
		view, err := conn.View(ctx)
		if err == nil && view.Member(id) != nil {
			return true, fmt.Errorf("%s still knows it", peer)
		}
		return isBusy(err), err
	})
}
