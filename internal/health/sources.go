package health

import (
	"errors"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// SyncedFromStranger reports whether a replica is linked to a server that has taken
// its master's address. Replication goes by address, not by node ID.
func SyncedFromStranger(s *cluster.Snapshot, replica *cluster.Node) bool {
	master := s.Node(replica.MasterID)
	if master == nil || master.Reachable() || replica.Info["master_link_status"] != "up" {
		return false
	}
	_, taken := errors.AsType[*cluster.StrangerError](master.Err)
	return taken || master.Address.Host == "" || replica.View.Member(master.ID).Flags.Has(cluster.FlagNoAddress)
}

// WhyIncomplete says why a dead master's replica may lack that master's data, as a
// clause to follow the replica's name. It returns "" if INFO shows no reason.
func WhyIncomplete(s *cluster.Snapshot, replica *cluster.Node) string {
	switch {
	case SyncedFromStranger(s, replica) && replica.Info.Keys() == 0:
		return "has no keys: it synced from a stranger at " + discover.ReplicationSource(replica).String()
	// A replica that starts without its master's address calls itself a master in INFO.
	case replica.Info["master_link_down_since_seconds"] == "-1", replica.Info["role"] == "master":
		return "has not synced since it started, so it may lack keys"
	}
	return ""
}

// RootMaster follows a chain of replicas up to the master at its top. It returns nil
// if the chain is a loop, or has an unknown node.
func RootMaster(s *cluster.Snapshot, node *cluster.Node) *cluster.Node {
	for seen := []*cluster.Node{}; node != nil && !slices.Contains(seen, node); node = s.Node(node.MasterID) {
		if !node.IsReplica() {
			return node
		}
		seen = append(seen, node)
	}
	return nil
}

// IsChained reports whether a live replica follows a replica.
func IsChained(s *cluster.Snapshot, replica *cluster.Node) bool {
	master := s.Node(replica.MasterID)
	return replica.Reachable() && master != nil && master.IsReplica()
}

// HasWrongSource reports whether a replica knows where its live master is, and yet
// copies from elsewhere. Redis does so when it learns a new address from a third node.
func HasWrongSource(s *cluster.Snapshot, replica *cluster.Node) bool {
	master := s.Node(replica.MasterID)
	if master == nil || !master.Reachable() || !hasInfo(master) || replica.Info["role"] != "slave" {
		return false
	}
	entry, source := replica.View.Member(master.ID), discover.ReplicationSource(replica)
	if entry == nil || !discover.HasLink(entry) || source == entry.Address {
		return false
	}
	if replica.Info["master_link_status"] == "up" {
		return replica.Info["master_replid"] != master.Info["master_replid"]
	}
	return source.Host != entry.Address.Host // with TLS, a correct source can have another port
}

func (c *checker) misdirectedReplicas() {
	chained := c.draft(Warning, ChainedReplica, "the master of {replicas} is itself a replica; such a node cannot take over in a failover")
	wrongSource := c.draft(Warning, WrongSource, "replication goes to an old address on {replicas}; a failover would lose data")
	chained.mend, wrongSource.mend = c.fix(), c.fix()
	for _, replica := range c.Filter((*cluster.Node).IsReplica) {
		switch {
		case IsChained(c.Snapshot, replica):
			chained.add(replica, "%s follows the replica %s", replica, c.Node(replica.MasterID))
		case HasWrongSource(c.Snapshot, replica):
			wrongSource.add(replica, "%s copies from %s, but its master is %s", replica, discover.ReplicationSource(replica), c.Node(replica.MasterID))
		}
	}
}
