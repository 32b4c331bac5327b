package membership

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type reading struct {
	role

	err         error
	own         *cluster.Member
	members     map[cluster.NodeID]*cluster.Member
	serving     bool
	replication cluster.Info
	// handshakes are the bus ports with which it has a handshake under way.
	handshakes []int
}

func (r *reading) take(view *cluster.View) {
	r.own, r.members = view.Own(), make(map[cluster.NodeID]*cluster.Member, len(view.Members))
	for i := range view.Members {
		if member := &view.Members[i]; member.Flags.Has(cluster.FlagHandshake) {
			r.handshakes = append(r.handshakes, member.BusPort)
		} else {
			r.members[member.ID] = member
		}
	}
}

func (r *reading) hasRole() bool {
	switch {
	case r.err != nil:
		return false
	case r.observer:
		return true
	case r.master == nil:
		return r.own.IsMaster()
	}
	return r.own.IsReplica() && r.own.MasterID == r.master.ID
}

// followsDemotedMaster reports whether a replica still follows its old master, which now follows the new
// one. Redis 8 stays in that state if it hears of the demotion before the promotion.
func (r *reading) followsDemotedMaster() bool {
	if r.err != nil || r.master == nil || !r.own.IsReplica() {
		return false
	}
	former := r.members[r.own.MasterID]
	return former != nil && former.IsReplica() && former.MasterID == r.master.ID
}

// awaitsSnapshot reports whether a master has a replica whose full sync has not begun to send.
func awaitsSnapshot(master cluster.Info) bool {
	return slices.Contains(nodestate.ReplicaStates(master), "wait_bgsave")
}

// gapKind is a way in which a node falls short of a goal. A kind can be the cause of the later ones.
type gapKind int

const (
	noView          gapKind = iota // it does not answer CLUSTER NODES
	wrongRole                      // it does not have its role
	noLink                         // it has no link to the peer
	staleView                      // it has the peer's role, slots or epoch wrong
	replicationDown                // it is a replica without a link to its master
	syncing                        // it is a replica that copies its master's data
	notServing                     // its cluster_state is not ok
	inHandshake                    // it has a handshake under way
	relinking                      // it is a member that has lost its link to the peer
)

type gap struct {
	kind       gapKind
	node, peer *reading
}

func (g goal) gaps(readings []*reading) (gaps []gap) {
	busPorts := list.Map(readings, func(r *reading) int { return r.node.BusPort })
	for _, r := range readings {
		if kind, found := g.ownGap(r, readings); found {
			gaps = append(gaps, gap{kind: kind, node: r})
		}
		if r.err != nil {
			continue
		}
		// A handshake that is left over would show in the next command's check.
		if slices.ContainsFunc(r.handshakes, func(port int) bool { return slices.Contains(busPorts, port) }) {
			gaps = append(gaps, gap{kind: inHandshake, node: r})
		}
		for _, peer := range readings {
			if kind, found := peerGap(r, peer); found {
				gaps = append(gaps, gap{kind, r, peer})
			}
		}
	}
	return gaps
}

func (g goal) ownGap(r *reading, readings []*reading) (kind gapKind, found bool) {
	down := r.master != nil && !r.linkOptional && !linkIsUp(r.replication)
	// Only the master shows that a replica waits for it to start a snapshot.
	hasQueue := func(other *reading) bool { return other.node.ID == r.master.ID && awaitsSnapshot(other.replication) }
	switch {
	case r.observer && nodestate.OfError(r.err) == nodestate.Down:
		return 0, false
	case nodestate.OfError(r.err) == nodestate.Loading:
		return syncing, true
	case r.err != nil:
		return noView, true
	case !r.hasRole():
		return wrongRole, true
	case down && (r.replication["master_sync_in_progress"] == "1" || slices.ContainsFunc(readings, hasQueue)):
		return syncing, true
	case down:
		return replicationDown, true
	}
	return notServing, g.serving && !r.serving
}

// peerGap compares what a node knows of a peer with the peer's own word, unless both are observers.
func peerGap(r, peer *reading) (kind gapKind, found bool) {
	if r == peer || !peer.hasRole() || peer.observer && r.observer {
		return 0, false
	}
	entry := r.members[peer.node.ID]
	linked := entry != nil && entry.Linked
	known := peer.observer && !r.joining || peer.isKnownTo(r)
	switch {
	case linked:
		return staleView, !known
	case known && !r.joining && !peer.joining:
		return relinking, true
	}
	return noLink, true
}

func (r *reading) isKnownTo(viewer *reading) bool {
	entry, own := viewer.members[r.node.ID], r.own
	// Gossip leaves out a node that has no address, so a new node never learns of such a master.
	master := r.members[own.MasterID]
	unknowable := master != nil && master.Flags.Has(cluster.FlagNoAddress)
	return entry != nil && entry.IsMaster() == own.IsMaster() && (entry.MasterID == own.MasterID || unknowable) &&
		entry.Slots.Equal(own.Slots) && (!own.IsMaster() || entry.Epoch == own.Epoch)
}

func firstCause(gaps []gap) gapKind {
	return slices.MinFunc(gaps, func(a, b gap) int { return cmp.Compare(a.kind, b.kind) }).kind
}

func waitingOf(readings []*reading, gaps []gap) Waiting {
	late := slices.Compact(list.Map(gaps, func(g gap) *reading { return g.node })) // the gaps of a node are consecutive
	subject := "the nodes to agree"
	switch firstCause(gaps) {
	case replicationDown, syncing:
		subject = "replicas to sync"
	case notServing:
		subject = "the nodes to serve"
	}
	return Waiting{Ready: len(readings) - len(late), Nodes: len(readings), For: subject}
}

// explain describes only the gaps of the earliest [gapKind], since the others may be their effects.
func explain(gaps []gap) []string {
	const shown = 8
	kind := firstCause(gaps)
	// One closed bus port leaves every other node without a link, so gaps are grouped by their peer.
	subjectOf := func(g gap) *reading { return cmp.Or(g.peer, g.node) }
	groups := list.GroupBy(list.Filter(gaps, func(g gap) bool { return g.kind == kind }), subjectOf)
	slices.SortStableFunc(groups, func(a, b []gap) int { return cmp.Compare(len(b), len(a)) })

	reasons := list.Map(groups[:min(len(groups), shown)], func(group []gap) string {
		return describe(kind, subjectOf(group[0]), list.Map(group, func(g gap) *cluster.Node { return g.node.node }))
	})
	if len(groups) > shown {
		reasons = append(reasons, fmt.Sprintf("and likewise for %d more", len(groups)-shown))
	}
	if kind == noLink || kind == inHandshake {
		reasons = append(reasons, busAdvice)
	}
	return reasons
}

const busAdvice = "every node must reach the bus port of every other; check firewalls, bind, cluster-announce-* and tls-cluster"

func describe(kind gapKind, r *reading, viewers []*cluster.Node) string {
	switch kind {
	case noView:
		return r.err.Error()
	case wrongRole:
		if r.master == nil {
			return fmt.Sprintf("%s is not a master", r.node)
		}
		return fmt.Sprintf("%s does not replicate %s; with cluster-allow-replica-migration, replicas move by themselves to a master that has none", r.node, r.master)
	case noLink, relinking:
		return cannotSee(viewers, r.node)
	case staleView:
		return fmt.Sprintf("the role or slots of %s have not reached %s", r.node, phrase.List(viewers))
	case replicationDown:
		return fmt.Sprintf("%s has no link to its master %s; see its log, and check masterauth and tls-replication", r.node, r.master)
	case syncing:
		return fmt.Sprintf("%s is still copying or loading data", r.node)
	case notServing:
		return fmt.Sprintf("%s reports cluster_state:fail", r.node)
	case inHandshake:
	}
	return fmt.Sprintf("%s has an unanswered handshake with bus port %s", r.node, phrase.List(r.handshakes))
}

func cannotSee(viewers []*cluster.Node, peer *cluster.Node) string {
	return fmt.Sprintf("%s cannot see %s, whose bus port is %d", phrase.List(viewers), peer, peer.BusPort)
}
