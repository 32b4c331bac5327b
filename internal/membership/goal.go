package membership

import (
	"slices"

	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// role is the place that a node must take.
type role struct {
	node   *cluster.Node
	master *cluster.Node // nil for a master
	// joining marks a node that may not know the others yet, and must learn them all.
	joining bool
	// unlinked excuses a replica from having a link to its master.
	unlinked bool
}

// goal is a state of the cluster to wait for: some nodes have their roles, and
// every node knows it.
type goal struct {
	roles []role
	// witnesses are the other nodes. One that stops answering is not waited for.
	witnesses []*cluster.Node
	// serving requires every node to report cluster_state:ok.
	serving bool
}

// goalIn returns the goal of giving roles to nodes of a running cluster.
func goalIn(s *cluster.Snapshot, roles ...role) goal {
	return goal{roles: roles, witnesses: s.Filter(func(n *cluster.Node) bool {
		return n.Reachable() && !slices.ContainsFunc(roles, func(r role) bool { return r.node.ID == n.ID })
	})}
}

// reading is what a node said in one round of a wait.
type reading struct {
	role
	witness bool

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

// hasRole reports whether the node, by its own word, is what it should be.
func (r *reading) hasRole() bool {
	switch {
	case r.err != nil:
		return false
	case r.witness:
		return true
	case r.master == nil:
		return r.own.IsMaster()
	}
	return r.own.IsReplica() && r.own.MasterID == r.master.ID
}

// isLeftBehind reports whether a replica still follows a former master, which now
// follows the right one. Redis 8 stays so if it hears of the demotion first.
func (r *reading) isLeftBehind() bool {
	if r.err != nil || r.master == nil || !r.own.IsReplica() {
		return false
	}
	former := r.members[r.own.MasterID]
	return former != nil && former.IsReplica() && former.MasterID == r.master.ID
}

// isQueued reports whether a replica's master has yet to start a snapshot for it,
// which only the master shows.
func (r *reading) isQueued(readings []*reading) bool {
	i := slices.IndexFunc(readings, func(other *reading) bool { return other.node.ID == r.master.ID })
	if i < 0 {
		return false
	}
	for name := range readings[i].replication {
		if readings[i].replication.Part(name, "state") == "wait_bgsave" {
			return true
		}
	}
	return false
}

// gapKind is a way in which a node falls short of a goal. Causes come before
// their effects.
type gapKind int

const (
	silent     gapKind = iota // it gives no view
	misplaced                 // it does not have its role
	blind                     // it has no link to the peer
	misled                    // it has the peer's role, slots or epoch wrong
	unlinked                  // it is a replica without a link to its master
	syncing                   // it is a replica that copies its master's data
	notServing                // its cluster_state is not ok
	greeting                  // it has a handshake under way
	relinking                 // it is a member that has lost its link to the peer
)

type gap struct {
	kind       gapKind
	node, peer *reading
}

// gaps lists what the readings lack of the goal, node by node.
func (g goal) gaps(readings []*reading) []gap {
	var gaps []gap
	busPorts := map[int]bool{}
	for _, r := range readings {
		busPorts[r.node.BusPort] = true
	}
	for _, r := range readings {
		if kind, found := g.ownGap(r, readings); found {
			gaps = append(gaps, gap{kind: kind, node: r})
		}
		if r.err != nil {
			continue
		}
		// A handshake that is left over would show in the next command's check.
		if slices.ContainsFunc(r.handshakes, func(port int) bool { return busPorts[port] }) {
			gaps = append(gaps, gap{kind: greeting, node: r})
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
	down := r.master != nil && !r.unlinked && r.replication["master_link_status"] != "up"
	switch {
	case r.witness && nodestate.OfError(r.err) == nodestate.Down:
		return 0, false
	case nodestate.OfError(r.err) == nodestate.Loading:
		return syncing, true
	case r.err != nil:
		return silent, true
	case !r.hasRole():
		return misplaced, true
	case down && (r.replication["master_sync_in_progress"] == "1" || r.isQueued(readings)):
		return syncing, true
	case down:
		return unlinked, true
	}
	return notServing, g.serving && !r.serving
}

// peerGap compares what a node believes of a peer with the peer's own word. What
// two witnesses think of each other is no part of the goal.
func peerGap(r, peer *reading) (kind gapKind, found bool) {
	if r == peer || !peer.hasRole() || peer.witness && r.witness {
		return 0, false
	}
	belief := r.members[peer.node.ID]
	linked := belief != nil && belief.Linked
	known := peer.witness && !r.joining || peer.isKnownTo(r)
	switch {
	case linked:
		return misled, !known
	case known && !r.joining && !peer.joining:
		return relinking, true
	}
	return blind, true
}

// isKnownTo reports whether a viewer has the node's role, slots and epoch right.
func (r *reading) isKnownTo(viewer *reading) bool {
	belief, truth := viewer.members[r.node.ID], r.own
	return belief != nil && belief.IsMaster() == truth.IsMaster() && belief.MasterID == truth.MasterID &&
		belief.Slots.Equal(truth.Slots) && (!truth.IsMaster() || belief.Epoch == truth.Epoch)
}
