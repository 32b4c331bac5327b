package nodestate

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Link is the state of a replica's connection to its master.
type Link string

// The states of a link.
const (
	LinkUp      Link = "up"
	LinkSyncing Link = "syncing" // a full copy is being made, sent or loaded
	LinkDown    Link = "down"
	LinkUnknown Link = "unknown"
)

// LinkOf returns the state of a replica's link and, if it is up, by how many
// bytes the replica is behind its master.
func LinkOf(s *cluster.Snapshot, replica *cluster.Node) (link Link, lag int64) {
	master := s.Node(replica.MasterID)
	switch {
	case Of(replica) == Loading:
		return LinkSyncing, 0
	case replica.Info["role"] == "":
		return LinkUnknown, 0
	case replica.Info["master_link_status"] == "up":
		if master != nil {
			lag = master.Info.Int("master_repl_offset") - replica.Info.Int("slave_repl_offset")
		}
		return LinkUp, max(lag, 0)
	case replica.Info["master_sync_in_progress"] == "1" || master != nil && awaitsFullSync(s, master, replica):
		return LinkSyncing, 0
	}
	return LinkDown, 0
}

// awaitsFullSync reads the master's INFO, because a replica reports a sync only once the first byte arrives.
// It matches by port where it can: the master lists the IP that a replica connects from, not the announced one.
func awaitsFullSync(s *cluster.Snapshot, master, replica *cluster.Node) bool {
	port := replica.Info["tcp_port"]
	portIsShared := slices.ContainsFunc(s.Replicas(master.ID), func(n *cluster.Node) bool {
		return n != replica && n.Info["tcp_port"] == port
	})
	for i := range master.Info.Int("connected_slaves") {
		part := func(name string) string { return master.Info.Part(fmt.Sprint("slave", i), name) }
		samePort := part("port") == port || part("port") == strconv.Itoa(replica.Address.Port)
		if part("state") != "online" && samePort && (!portIsShared || part("ip") == replica.Address.Host) {
			return true
		}
	}
	return false
}
