package gate

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Following makes a node, a member or a newcomer, the replica of a master.
type Following struct {
	Node, Master *cluster.Node
	// AllowLockedOut accepts a node that lacks the password to sync.
	AllowLockedOut bool
	// Drained says that the node's present master will have given its keys away by then.
	Drained bool

	// LockedOut says that the node cannot sync until it gets a masterauth.
	LockedOut bool
	Verdict
}

// Follow is the gate of a new master for a node. The servers may promote that node at any time,
// so it must be fit to serve. It returns the request with its verdict.
func Follow(s *cluster.Snapshot, f Following, facts Facts) (Following, error) {
	node, master := f.Node, f.Master
	f.Verdict = Verdict{passed: true}
	f.LockedOut = facts.lockedOut(node, master)
	if f.LockedOut && !f.AllowLockedOut {
		return f, fmt.Errorf("%s could never sync: its master %s has a password, and it has no masterauth; set that first", node, master)
	}
	if node.MasterID == master.ID {
		return f, nil
	}
	if !f.Drained {
		f.add(onlyCopy(s, node, nil, facts)...)
	}
	// A node that stays in its shard holds the same data as before, so the checks below do not apply.
	if root := health.RootMaster(s, node); node.IsReplica() && root != nil && (root == health.RootMaster(s, master) || root.ID == master.MasterID) {
		return f, nil
	}
	if err := facts.loads(node, master); err != nil {
		return f, fmt.Errorf("%w; as its replica, it would ask for full syncs without end", err)
	}
	if err := checkNotExposed(node, master, facts); err != nil {
		return f, err
	}
	if !f.Drained {
		f.add(leavesEnoughReplicas(s, node, nil, facts)...)
	}
	f.add(room(s, node, master)...)
	f.matchUsers(node, master, facts)
	return f, nil
}

func (f Facts) loads(node, master *cluster.Node) error {
	return compat.CheckLoads(node, master, f[node.ID].Abilities, f[master.ID].Abilities)
}

// Join is the gate of a server that meets the members of a cluster. A new replica must pass [Follow]
// too. A new master gets the ACL users of the first member.
func Join(node *cluster.Node, members []*cluster.Node, asMaster bool, facts Facts) (Verdict, error) {
	v := Verdict{passed: true}
	own := facts[node.ID].Settings
	members = list.Filter(members, func(n *cluster.Node) bool { return n.ID != node.ID })
	for _, member := range members {
		switch theirs := facts[member.ID].Settings; {
		case own["tls-cluster"] != "" && theirs["tls-cluster"] != "" && own["tls-cluster"] != theirs["tls-cluster"]:
			return v, fmt.Errorf("%s has tls-cluster %s and %s has %s, so their cluster bus could not connect; make them alike", node, own["tls-cluster"], member, theirs["tls-cluster"])
		case isLoopback(own["cluster-announce-ip"]) && theirs["cluster-announce-ip"] != "" && !isLoopback(theirs["cluster-announce-ip"]):
			return v, fmt.Errorf("%s announces %s, at which the clients of %s cannot reach it; correct its cluster-announce-ip", node, own["cluster-announce-ip"], member)
		}
		v.add(slices.Concat(hostname(member, node, facts), hostname(node, member, facts))...)
	}
	if asMaster && len(members) > 0 {
		var users Verdict // its risks are left to TakeSlots, since a master without slots has no clients
		users.matchUsers(node, members[0], facts)
		v.Copies = users.Copies
	}
	return v, nil
}

func isLoopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return err == nil && ip.IsLoopback()
}

// TakeSlots is the gate of a master that gets slots from others. It checks that their clients can
// use the target's shard. Whether the target can load the keys, has room for them and takes writes
// is checked by the mover, which must do so again for each window of slots.
func TakeSlots(s *cluster.Snapshot, target *cluster.Node, sources []*cluster.Node, facts Facts) (Verdict, error) {
	v, shard := Verdict{passed: true}, shardOf(s, target.ID)
	libraries := maps.Clone(facts[target.ID].Libraries) // and those that earlier sources add
	for _, source := range sources {
		for _, node := range shard {
			if err := checkNotExposed(node, source, facts); err != nil {
				return v, err
			}
			v.matchUsers(node, source, facts)
		}
		v.add(hostname(source, target, facts)...)

		switch missing := MissingLibraries(libraries, facts[source.ID].Libraries); {
		case missing == nil:
		case target.Slots.IsZero():
			v.Copies = append(v.Copies, Copy{To: target, From: source, Libraries: missing})
			maps.Copy(libraries, facts[source.ID].Libraries)
		default: // both masters serve clients, and rcm cannot tell which has the right libraries
			v.add(riskOf(missingFunctions, risk.Downtime, target,
				fmt.Sprintf("%s lacks function libraries of %s (%s), so FCALL would fail in the slots that it takes", target, source, phrase.List(missing)),
				"load them there")...)
		}
		if !v.has(LessPersistence, "") {
			v.add(KeepsPersistence(source, shard, facts)...)
		}
	}
	return v, nil
}
