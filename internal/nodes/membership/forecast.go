package membership

import (
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// SnapshotOf returns a snapshot of copies of the nodes, whatever their views say. The first is the
// entry. Of two nodes with one ID, the later counts.
func SnapshotOf(nodes ...*cluster.Node) *cluster.Snapshot {
	s := cluster.NewSnapshot(&cluster.View{Self: nodes[0].ID, Members: list.Map(nodes, func(n *cluster.Node) cluster.Member { return n.Member })})
	for _, node := range nodes {
		*s.Node(node.ID) = *node
	}
	return s
}

// Forecast returns the cluster as it will be once some nodes have joined or changed.
func Forecast(s *cluster.Snapshot, changed ...*cluster.Node) *cluster.Snapshot {
	return SnapshotOf(slices.Concat([]*cluster.Node{s.Entry}, s.Nodes, changed)...)
}

// afterMoves returns the cluster once no slot is open, and the moves have taken their shares of keys and memory.
func afterMoves(before *cluster.Snapshot, moves []reshard.Move) *cluster.Snapshot {
	s := Forecast(before, list.Map(before.Reachable(), func(node *cluster.Node) *cluster.Node {
		n := withRole(node, node.Flags, node.MasterID, node.Slots)
		n.View = &cluster.View{Self: n.ID, Members: n.View.Members}
		return n
	})...)
	for _, move := range moves {
		source := before.Node(move.From)
		share := float64(move.Slots.Len()) / float64(max(source.Slots.Len(), move.Slots.Len(), 1))
		for id, change := range map[cluster.NodeID]float64{move.From: -share, move.To: share} {
			info := s.Node(id).Info
			info["used_memory"] = strconv.FormatInt(info.Int("used_memory")+int64(change*float64(nodestate.DataBytes(source.Info))), 10)
			info["db0"] = fmt.Sprint("keys=", max(info.KeysIn(0)+int64(change*float64(source.Info.Keys())), 0))
		}
	}
	return s
}

// asReplica returns a node as it will be once it has synced from a master.
func asReplica(node, master *cluster.Node) *cluster.Node {
	n := withRole(node, cluster.FlagReplica, master.ID, cluster.SlotSet{})
	n.Info["role"], n.Info["master_link_status"], n.Info["master_sync_in_progress"] = "slave", "up", "0"
	n.Info["slave_repl_offset"], n.Info["used_memory"] = master.Info["master_repl_offset"], master.Info["used_memory"]
	return n
}

func asMaster(node *cluster.Node, slots cluster.SlotSet) *cluster.Node {
	return withRole(node, cluster.FlagMaster, "", slots)
}

// emptied returns a node in its role, but without slots or keys.
func emptied(node *cluster.Node) *cluster.Node {
	n := withRole(node, node.Flags, node.MasterID, cluster.SlotSet{})
	n.Info["used_memory"] = n.Info["used_memory_startup"]
	for _, database := range n.Info.Databases() {
		delete(n.Info, "db"+strconv.Itoa(database))
	}
	return n
}

func withRole(node *cluster.Node, role cluster.Flags, master cluster.NodeID, slots cluster.SlotSet) *cluster.Node {
	n := *node
	n.Flags, n.MasterID, n.Slots, n.Info = n.Flags&^(cluster.FlagMaster|cluster.FlagReplica)|role, master, slots, cluster.Info{}
	maps.Copy(n.Info, node.Info)
	return &n
}
