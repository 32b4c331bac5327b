package cluster

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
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
	ID      NodeID
	Address Address // as announced; the host may be empty
	BusPort int
	// BusHost is the IP at which peers reach it, if it announces another to clients, as Valkey can. Only a [Client] finds that out.
	BusHost  string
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

const (
	maxMembers = SlotCount
	// A node that owns every other slot and has all of them open prints 0.9 MB.
	maxLineBytes = 1 << 20
	nodeIDLength = 40
)

// ParseView reads CLUSTER NODES or a nodes.conf file, of any Redis since 5.0 and any Valkey.
func ParseView(text string) (*View, error) {
	lines := strings.Count(strings.TrimSpace(text), "\n") + 1
	view := &View{Members: make([]Member, 0, min(lines, maxMembers))}
	number := 0
	for line := range strings.Lines(text) {
		number++
		line = strings.TrimSpace(line)
		switch {
		case line == "" || strings.HasPrefix(line, "vars "):
			continue
		case len(view.Members) == maxMembers:
			return nil, fmt.Errorf("the node list has more than %d nodes, which no cluster can have", maxMembers)
		}
		if err := view.addLine(line); err != nil {
			return nil, fmt.Errorf("line %d of the node list: %w", number, err)
		}
	}
	if view.Self == "" {
		return nil, errors.New(`the node list has no line flagged "myself"`)
	}
	return view, nil
}

func (v *View) addLine(line string) error {
	if len(line) > maxLineBytes {
		return fmt.Errorf("it is %d bytes long, more than any node can print", len(line))
	}
	var fields [8]string
	for i := range fields {
		if fields[i], line, _ = strings.Cut(line, " "); fields[i] == "" {
			return fmt.Errorf("it has %d fields where at least %d belong", i, len(fields))
		}
	}
	id, address, flags, masterID, epoch, link := fields[0], fields[1], fields[2], fields[3], fields[6], fields[7]

	member := Member{Linked: link == "connected"}
	var err error
	if member.ID, err = parseNodeID(id); err != nil {
		return err
	}
	if masterID != "-" {
		if member.MasterID, err = parseNodeID(masterID); err != nil {
			return err
		}
	}
	if !member.setAddress(address) {
		return fmt.Errorf("%.80q is not a node's address", address)
	}
	if member.Epoch, err = strconv.ParseUint(epoch, 10, 64); err != nil {
		return fmt.Errorf("%.40q is not an epoch", epoch)
	}
	if member.setFlags(flags) {
		if v.Self != "" {
			return errors.New(`it is the second one flagged "myself"`)
		}
		v.Self = member.ID
	}

	ranges := make([]SlotRange, 0, min(len(line), strings.Count(line, " ")+1))
	for item := range strings.SplitSeq(line, " ") {
		if item == "" {
			continue
		}
		if item[0] == '[' {
			if err := v.addMarker(item); err != nil {
				return err
			}
			continue
		}
		r, err := parseSlotRange(item)
		if err != nil {
			return err
		}
		ranges = append(ranges, r)
	}
	member.Slots = merged(ranges)
	v.Members = append(v.Members, member)
	return nil
}

// inNodeID is a table because a branch on digit or letter is mispredicted half of the time.
// Servers make hexadecimal IDs, but take any letter from nodes.conf.
var inNodeID = func() (table [256]bool) {
	for _, c := range "0123456789abcdefghijklmnopqrstuvwxyz" {
		table[c] = true
	}
	return table
}()

func parseNodeID(text string) (NodeID, error) {
	valid := len(text) == nodeIDLength
	for i := 0; valid && i < len(text); i++ {
		valid = inNodeID[text[i]]
	}
	if !valid {
		return "", fmt.Errorf("%.50q is not a node ID", text)
	}
	return NodeID(text), nil
}

// setAddress reads ip:port@bus[,hostname[,key=value...]].
func (m *Member) setAddress(text string) bool {
	text, extras, _ := strings.Cut(text, ",")
	m.Hostname, _, _ = strings.Cut(extras, ",")
	hostPort, busPort, _ := strings.Cut(text, "@")
	var addressOK, busOK bool
	m.Address, addressOK = splitAddress(hostPort)
	m.BusPort, busOK = parsePort(busPort)
	return addressOK && busOK && printable(m.Address.Host) && printable(m.Hostname)
}

// printable keeps control characters out of names, which reach terminals.
func printable(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' })
}

func (m *Member) setFlags(text string) (myself bool) {
	for flag := range strings.SplitSeq(text, ",") {
		switch flag {
		case "myself":
			myself = true
		case "master", "primary":
			m.Flags |= FlagMaster
		case "slave", "replica":
			m.Flags |= FlagReplica
		case "fail?":
			m.Flags |= FlagSuspected
		case "fail":
			m.Flags |= FlagFailed
		case "handshake":
			m.Flags |= FlagHandshake
		case "noaddr":
			m.Flags |= FlagNoAddress
		case "nofailover":
			m.Flags |= FlagNoFailover
		}
	}
	return myself
}

// addMarker reads [slot->-id] or [slot-<-id].
func (v *View) addMarker(text string) error {
	body, closed := strings.CutSuffix(text[1:], "]")
	markers := &v.Migrating
	slotText, peerText, found := strings.Cut(body, "->-")
	if !found {
		markers = &v.Importing
		slotText, peerText, _ = strings.Cut(body, "-<-")
	}
	slot, slotOK := parseSlot(slotText)
	peer, err := parseNodeID(peerText)
	if !closed || !slotOK || err != nil {
		return fmt.Errorf("%.60q is not the marker of an open slot", text)
	}
	if *markers == nil {
		*markers = map[Slot]NodeID{}
	}
	(*markers)[slot] = peer
	return nil
}
