package membership

import (
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// reading is what a node said in one round of a wait.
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

// hasRole reports whether the node's own view shows it in its role.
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

// isQueued reports whether a replica waits for its master to start a snapshot. Only the master shows that.
func (r *reading) isQueued(readings []*reading) bool {
	return slices.ContainsFunc(readings, func(other *reading) bool { return other.node.ID == r.master.ID && awaitsSnapshot(other.replication) })
}

// awaitsSnapshot reports whether a master has a replica whose full sync has not begun to send.
func awaitsSnapshot(master cluster.Info) bool {
	for i := range master.Int("connected_slaves") {
		if master.Part(fmt.Sprint("slave", i), "state") == "wait_bgsave" {
			return true
		}
	}
	return false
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

// gaps lists what the readings lack of the goal, node by node.
func (g goal) gaps(readings []*reading) (gaps []gap) {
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
	switch {
	case r.observer && nodestate.OfError(r.err) == nodestate.Down:
		return 0, false
	case nodestate.OfError(r.err) == nodestate.Loading:
		return syncing, true
	case r.err != nil:
		return noView, true
	case !r.hasRole():
		return wrongRole, true
	case down && (r.replication["master_sync_in_progress"] == "1" || r.isQueued(readings)):
		return syncing, true
	case down:
		return replicationDown, true
	}
	return notServing, g.serving && !r.serving
}

// peerGap compares what a node knows of a peer with what the peer says of itself. What two
// observers know of each other is not part of the goal.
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

// isKnownTo reports whether a viewer has the node's role, slots and epoch right.
func (r *reading) isKnownTo(viewer *reading) bool {
	entry, own := viewer.members[r.node.ID], r.own
	// Gossip leaves out a node that has no address, so a new node never learns of such a master.
	master := r.members[own.MasterID]
	unknowable := master != nil && master.Flags.Has(cluster.FlagNoAddress)
	return entry != nil && entry.IsMaster() == own.IsMaster() && (entry.MasterID == own.MasterID || unknowable) &&
		entry.Slots.Equal(own.Slots) && (!own.IsMaster() || entry.Epoch == own.Epoch)
}
