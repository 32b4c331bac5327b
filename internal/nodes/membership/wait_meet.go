package membership

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/server/gossip"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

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
		// A dropped link reconnects by itself. A MEET itself drops the link for a moment,
		// so answering that with another MEET would loop forever.
		if g.peer == nil || g.kind == relinking || g.peer.isKnownTo(g.node) {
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
		wraps := func(r *reading) int { return oneIf(r.node.ID <= from.node.ID) }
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
		return known, true
	}
	return &peer.node.Member, r.joining && gossip.CanAddress(r.node.Address, peer.node.Address)
}

// sendMeets sends the MEETs. A failure shows in the next reading, and ends the
// wait only if gossip does not make up for it.
func (o Operator) sendMeets(ctx context.Context, meets map[*cluster.Node][]cluster.Command) {
	cluster.AskAll(slices.Collect(maps.Keys(meets)), func(n *cluster.Node) cluster.Replies { return o.Client.Conn(n).Pipeline(ctx, meets[n]...) })
}
