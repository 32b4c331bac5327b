// Package setslot sends CLUSTER SETSLOT, ADDSLOTS and DELSLOTS for many slots.
package setslot

import (
	"context"
	"maps"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// A pipeline has one timeout, so it gets fewer slots where each waits for the replicas.
const slotsPerPipeline, slotsPerWaitingPipeline = 512, 16

// Action is a CLUSTER subcommand with the slot left out.
type Action []string

// The actions that name no node.
var (
	Stable = Action{"SETSLOT", "STABLE"}
	Add    = Action{"ADDSLOTS"}
	Delete = Action{"DELSLOTS"} // [Apply] ignores its error for a slot that has no owner
)

// Node names a slot's owner.
func Node(owner cluster.NodeID) Action { return Action{"SETSLOT", "NODE", string(owner)} }

// Importing opens a slot on the target of a move.
func Importing(from cluster.NodeID) Action { return Action{"SETSLOT", "IMPORTING", string(from)} }

// Migrating opens a slot on the source of a move.
func Migrating(to cluster.NodeID) Action { return Action{"SETSLOT", "MIGRATING", string(to)} }

// Commands returns all the actions for each slot in turn.
func Commands(slots cluster.SlotSet, actions ...Action) (commands []cluster.Command) {
	for slot := range slots.All() {
		for _, action := range actions {
			commands = append(commands, append(cluster.Command{"CLUSTER", action[0], strconv.Itoa(int(slot))}, action[1:]...))
		}
	}
	return commands
}

// WaitsForReplicas reports whether each SETSLOT on a master waits for its replicas, even in a pipeline.
func WaitsForReplicas(master *cluster.Node) bool {
	return compat.ReplicatesSetSlot.On(master) && master.Info.Int("connected_slaves") > 0
}

// Apply runs the actions, in order, on each slot. Where SETSLOT waits for the replicas, up
// to the given number of connections share the slots. It never uses MULTI, which crashes Valkey.
func Apply(ctx context.Context, node endpoint.Endpoint, slots cluster.SlotSet, connections int, actions ...Action) error {
	return send(ctx, node, Commands(slots, actions...), len(actions), connections)
}

// Send is [Apply] for commands that may run in any order.
func Send(ctx context.Context, node endpoint.Endpoint, commands []cluster.Command, connections int) error {
	return send(ctx, node, commands, 1, connections)
}

func send(ctx context.Context, node endpoint.Endpoint, commands []cluster.Command, perSlot, connections int) error {
	if len(commands) == 0 {
		return nil
	}
	// A replica that had no link when the node was observed may have one by now.
	mayWait := WaitsForReplicas(node.Node) || compat.ReplicatesSetSlot.On(node.Node) &&
		slices.ContainsFunc(node.View.Members, func(m cluster.Member) bool { return m.MasterID == node.ID })
	if !mayWait || !slices.ContainsFunc(commands, func(c cluster.Command) bool { return c[1] == "SETSLOT" }) {
		return pipelines(ctx, node.Conn, commands, slotsPerPipeline*perSlot)
	}
	slotsEach := (len(commands)/perSlot + connections - 1) / connections
	return list.DoAtOnce(slices.Collect(slices.Chunk(commands, slotsEach*perSlot)), func(share []cluster.Command) error {
		return pipelines(ctx, node.Conn, share, slotsPerWaitingPipeline*perSlot)
	})
}

func pipelines(ctx context.Context, conn cluster.Conn, commands []cluster.Command, size int) error {
	hasFailed := func(r cluster.Reply) bool { return r.Err != nil && !compat.Is(r.Err, compat.SlotUnassigned) }
	for chunk := range slices.Chunk(commands, size) {
		if reply, found := list.Find(conn.Pipeline(ctx, chunk...), hasFailed); found {
			return reply.Err
		}
	}
	return nil
}

// TellOwner tells a target who owns the slots that it is importing. Redis ignores gossip about those,
// so after a failover of the source it finds them without an owner, and serves no client.
func TellOwner(ctx context.Context, target endpoint.Endpoint, owner *cluster.Node, slots cluster.SlotSet) error {
	unheard := slots.Intersect(owner.Slots).Intersect(target.View.Open())
	if known := target.View.Member(owner.ID); known != nil {
		unheard = unheard.Minus(known.Slots)
	}
	return Apply(ctx, target, unheard, 1, Node(owner.ID))
}

// Marked returns the slots whose marker names a peer.
func Marked(markers map[cluster.Slot]cluster.NodeID, peer cluster.NodeID) cluster.SlotSet {
	return cluster.SlotsOf(list.Filter(slices.Collect(maps.Keys(markers)), func(slot cluster.Slot) bool { return markers[slot] == peer })...)
}
