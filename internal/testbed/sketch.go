package testbed

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Sketch is a cluster that exists only as data, for pure code and for sizes
// that one machine cannot run.
type Sketch []cluster.Member

// NewSketch returns masters with even ranges of slots, followed by their
// replicas. Each node has a host of its own, and the order is that by address.
func NewSketch(masters, replicasEach int) Sketch {
	sketch := make(Sketch, masters*(1+replicasEach))
	for i := range sketch {
		member := cluster.Member{
			ID:      cluster.NodeID(strings.Repeat(fmt.Sprintf("%08x", i+1), 5)),
			Address: cluster.Address{Host: fmt.Sprintf("10.0.%d.%d", i/250, 1+i%250), Port: 6379},
			BusPort: 16379, Epoch: uint64(1 + i%masters), Linked: true,
		}
		if i < masters {
			member.Flags = cluster.FlagMaster
			member.Slots = cluster.SlotsIn(cluster.SlotRange{
				First: cluster.Slot(i * cluster.SlotCount / masters), Last: cluster.Slot((i+1)*cluster.SlotCount/masters - 1),
			})
		} else {
			member.Flags, member.MasterID = cluster.FlagReplica, sketch[i%masters].ID
		}
		sketch[i] = member
	}
	return sketch
}

// Scattered deals the slots out to the masters one by one, which gives the
// longest node list that there is.
func (s Sketch) Scattered() Sketch {
	masters := len(slices.DeleteFunc(slices.Clone(s), func(m cluster.Member) bool { return !m.IsMaster() }))
	scattered := slices.Clone(s)
	for i := range masters {
		var slots []cluster.Slot
		for slot := i; slot < cluster.SlotCount; slot += masters {
			slots = append(slots, cluster.Slot(slot))
		}
		scattered[i].Slots = cluster.SlotsOf(slots...)
	}
	return scattered
}

// Views returns a view for each node. All agree, and each can be changed alone.
func (s Sketch) Views() []*cluster.View {
	views := make([]*cluster.View, len(s))
	for i, member := range s {
		views[i] = &cluster.View{Self: member.ID, Members: slices.Clone(s)}
	}
	return views
}

// Snapshot returns a snapshot in which every node has answered.
func (s Sketch) Snapshot() *cluster.Snapshot {
	views := s.Views()
	return cluster.NewSnapshot(views[0], views[1:]...)
}

// NodeList returns what a member would reply to CLUSTER NODES.
func (s Sketch) NodeList(self cluster.NodeID) string {
	var text strings.Builder
	for _, member := range s {
		flags := "master"
		if member.IsReplica() {
			flags = "slave"
		}
		if member.ID == self {
			flags = "myself," + flags
		}
		fmt.Fprintf(&text, "%s %s@%d %s %s 0 1700000000000 %d connected %s\n", member.ID, member.Address, member.BusPort,
			flags, cmp.Or(member.MasterID, "-"), member.Epoch, strings.ReplaceAll(member.Slots.String(), ",", " "))
	}
	return text.String()
}
