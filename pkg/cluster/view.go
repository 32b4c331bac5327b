package cluster

import (
	"maps"
	"slices"
)

// NodeID is the 40 hexadecimal digits that name a node for life.
type NodeID string

// Short returns the first eight digits, which commands accept as a prefix.
func (id NodeID) Short() string { return string(id[:min(len(id), 8)]) }

// Flags are the flags of a line of CLUSTER NODES.
type Flags uint16

// The flags that a node can have. Unknown ones are ignored.
const (
	FlagMaster     Flags = 1 << iota
	FlagReplica          // "slave"
	FlagSuspected        // "fail?": the viewer alone cannot reach it
	FlagFailed           // "fail": a majority of masters cannot reach it
	FlagHandshake        // it has not answered yet, and its ID is made up
	FlagNoAddress        // "noaddr"
	FlagNoFailover       // "nofailover": it is never promoted automatically
)

// Has reports whether any of the given flags is set.
func (f Flags) Has(flags Flags) bool { return f&flags != 0 }

// Member is what one node believes about a node: a line of CLUSTER NODES.
type Member struct {
	ID       NodeID
	Address  Address // as announced; the host may be empty
	BusPort  int
	Hostname string // as announced, if any
	MasterID NodeID // of a replica
	Epoch    uint64 // the config epoch; of two claims to a slot, the higher wins
	Slots    SlotSet
	Flags    Flags
	Linked   bool // the viewer has a bus connection to it
}

// IsMaster reports whether the node is a master, with or without slots.
func (m *Member) IsMaster() bool { return m.Flags.Has(FlagMaster) }

// IsReplica reports whether the node is a replica.
func (m *Member) IsReplica() bool { return m.Flags.Has(FlagReplica) }

// View is one node's picture of the cluster.
type View struct {
	Self    NodeID
	Members []Member // in no order, Self among them

	// The slots that Self has open, each with the node at the other end. Only
	// Self knows of them.
	Migrating, Importing map[Slot]NodeID
}

// Member returns the view's line for a node, or nil.
func (v *View) Member(id NodeID) *Member {
	for i := range v.Members {
		if v.Members[i].ID == id {
			return &v.Members[i]
		}
	}
	return nil
}

// Own returns the node's line about itself.
func (v *View) Own() *Member { return v.Member(v.Self) }

// Open returns the slots that the node is migrating or importing.
func (v *View) Open() SlotSet {
	migrating := slices.Collect(maps.Keys(v.Migrating))
	return SlotsOf(slices.AppendSeq(migrating, maps.Keys(v.Importing))...)
}
