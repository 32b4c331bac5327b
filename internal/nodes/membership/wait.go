package membership

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/server/gossip"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// role is a node's part in a goal: to become a master or the replica of one, or to observe.
type role struct {
	node   *cluster.Node
	master *cluster.Node // nil for a master
	// observer marks a node that only has to learn the others' roles. It is not waited for if it stops answering.
	observer bool
	// joining marks a node that may not know the others yet, and must learn them all.
	joining bool
	// linkOptional accepts a replica whose link to its master is down.
	linkOptional bool
	// verdict is needed only if rcm is to send the node CLUSTER REPLICATE.
	verdict gate.Verdict
	// admission is needed only if the node is to join a cluster that exists.
	admission *gate.Verdict
}

func roleOf(f gate.Following, joining bool) role {
	return role{node: f.Node, master: f.Master, joining: joining, linkOptional: f.LockedOut, verdict: f.Verdict}
}

// goal is a state of the cluster to wait for: the nodes have their roles, and every node knows it.
type goal struct {
	roles []role
	// serving requires every node to report cluster_state:ok.
	serving bool
}

// withObservers leaves out a node that has been reset, since it hears nothing any more.
func withObservers(s *cluster.Snapshot, roles ...role) []role {
	others := answering(s.Nodes, func(n *cluster.Node) bool {
		return !isBlank(n) && !slices.ContainsFunc(roles, func(r role) bool { return r.node.ID == n.ID })
	})
	return slices.Concat(roles, list.Map(others, func(n *cluster.Node) role { return role{node: n, observer: true} }))
}

// ErrUnsettled means that a change was made, but that the nodes did not all show it in time.
var ErrUnsettled = errors.New("the nodes have not settled")

func unsettled(after time.Duration, reasons ...string) error {
	return advice.List(fmt.Sprintf("%v after %v:", ErrUnsettled, after), reasons).Err(ErrUnsettled)
}

// maxRelinkWait is how long members get to restore the links that a MEET has dropped. Without them, the
// next failover would miss votes. A link that stays down was broken before, and does not fail the wait.
const maxRelinkWait = time.Second

func (o Operator) awaitGoal(ctx context.Context, g goal) error {
	start := time.Now()
	deadline := start.Add(o.settleTimeout())
	scheduler, lastUnmet := meetScheduler{}, start
	return poll.Schedule{Interval: pollInterval, MaxInterval: time.Second, Gentle: true}.Retry(ctx, func(time.Duration) (bool, error) {
		readings := cluster.AskAll(g.roles, func(r role) *reading { return o.read(ctx, r) })
		if ctx.Err() != nil {
			return false, context.Cause(ctx)
		}
		gaps := g.gaps(readings)
		now := time.Now()
		if len(gaps) > 0 && firstCause(gaps) < relinking {
			lastUnmet = now
		} else if len(gaps) == 0 || now.Sub(lastUnmet) > maxRelinkWait || now.After(deadline) {
			return false, nil
		}
		o.report(waitingOf(readings, gaps))

		if firstCause(gaps) >= replicationDown && slices.ContainsFunc(gaps, func(g gap) bool { return g.kind == syncing }) {
			deadline = o.syncDeadline(start)
		}
		if now.After(deadline) {
			return false, unsettled(now.Sub(start).Round(time.Second), explain(gaps)...)
		}
		// A MEET that fails shows in the next reading, and ends the wait only if gossip does not make up for it.
		meets := scheduler.choose(gaps, now)
		cluster.AskAll(slices.Collect(maps.Keys(meets)), func(n *cluster.Node) cluster.Replies { return o.Client.Conn(n).Pipeline(ctx, meets[n]...) })
		for _, r := range readings {
			o.skipDemotedMaster(ctx, r)
		}
		return true, nil
	})
}

func (o Operator) read(ctx context.Context, role role) *reading {
	r, conn := &reading{role: role}, o.Client.Conn(role.node)
	replies := conn.Pipeline(ctx, cluster.Command{"CLUSTER", "NODES"}, cluster.Command{"CLUSTER", "INFO"})
	view, malformed := cluster.ParseView(replies[0].Text())
	if r.err = cmp.Or(replies.Err(), malformed); r.err == nil {
		r.take(view)
		r.serving = strings.Contains(replies[1].Text(), "cluster_state:ok")
		r.replication, r.err = conn.Info(ctx, "replication")
	}
	return r
}

const (
	// A round has about this many MEETs. Each costs both nodes a connection and a
	// rewrite of nodes.conf, and meanwhile gossip makes most others needless.
	meetsPerRound = 400
	minMeetsEach  = 3
	// repeatAfter is how long a MEET gets to take effect before it is sent again.
	repeatAfter = 300 * time.Millisecond
)

// meetScheduler decides who is to MEET whom.
//
// A node learns a peer's role and slots only from a packet that the peer itself
// sends after their handshake. Gossip about the peer counts as a sign of life and
// puts off the next ping, so in a large cluster that packet can take a minute.
// MEET is the one command that makes a node send one at once, even to a node
// that it knows already.
type meetScheduler map[meeting]time.Time // when each MEET was last sent

type meeting struct{ from, to cluster.NodeID }

// choose returns the MEETs that close gaps, by the node that must send them.
func (s meetScheduler) choose(gaps []gap, now time.Time) map[*cluster.Node][]cluster.Command {
	wanted := map[*reading][]*reading{}
	for _, g := range gaps {
		// A dropped link reconnects by itself. A MEET drops it for a moment too, so another would loop forever.
		if g.peer == nil || g.kind == relinking || g.peer.isKnownTo(g.node) {
			continue
		}
		// A node that hears of a demotion before the promotion takes the slots to have no owner, and answers CLUSTERDOWN.
		if entry := g.node.members[g.peer.node.ID]; entry != nil && !entry.Slots.IsZero() && g.peer.own.IsReplica() {
			continue
		}
		from, to := g.peer, g.node
		if _, ok := from.meetTarget(to); !ok {
			from, to = to, from
		}
		if now.Sub(s[meeting{from.node.ID, to.node.ID}]) >= repeatAfter && !slices.Contains(from.handshakes, to.node.BusPort) {
			wanted[from] = append(wanted[from], to)
		}
	}

	meets := map[*cluster.Node][]cluster.Command{}
	for from, targets := range wanted {
		// Each node starts at the ID after its own, so that the MEETs are spread over the targets.
		wraps := func(r *reading) int { return list.OneIf(r.node.ID <= from.node.ID) }
		slices.SortFunc(targets, func(a, b *reading) int { return cmp.Or(wraps(a)-wraps(b), cmp.Compare(a.node.ID, b.node.ID)) })
		allowance := max(minMeetsEach, meetsPerRound/len(wanted)) - len(from.handshakes)
		for _, to := range slices.Compact(targets) {
			if target, ok := from.meetTarget(to); ok && len(meets[from.node]) < max(allowance, 1) {
				meets[from.node] = append(meets[from.node], gossip.Meet(target))
				s[meeting{from.node.ID, to.node.ID}] = now
			}
		}
	}
	return meets
}

// meetTarget returns the address to which the node can send a MEET for a peer. A MEET joins whichever
// server answers there, so a member uses only an address that it is linked to. A joining node uses any,
// except a loopback address that would mean another machine to it.
func (r *reading) meetTarget(peer *reading) (target *cluster.Member, ok bool) {
	if known := r.members[peer.node.ID]; known != nil && known.Linked {
		known.BusHost = peer.node.BusHost
		return known, true
	}
	return &peer.node.Member, r.joining && gossip.CanAddress(r.node.Address, peer.node.Address)
}
