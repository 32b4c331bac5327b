package move

import (
	"errors"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Move takes slots from one shard to another. Each is named by its master when the plan was made.
type Move struct {
	From, To cluster.NodeID
	Slots    cluster.SlotSet
}

// Plan is the moves that were found half done, and those to make after them.
type Plan struct{ Unfinished, Moves []Move }

func (p Plan) all() []Move { return slices.Concat(p.Unfinished, p.Moves) }

// Len returns the number of slots that move.
func (p Plan) Len() int { return list.Sum(p.all(), func(m Move) int { return m.Slots.Len() }) }

// Outcome returns the slots that each master will own after the plan.
func (p Plan) Outcome(s *cluster.Snapshot) map[cluster.NodeID]cluster.SlotSet {
	owned := map[cluster.NodeID]cluster.SlotSet{}
	for _, master := range s.Masters() {
		owned[master.ID] = master.Slots
	}
	for _, move := range p.all() {
		move.apply(owned)
	}
	return owned
}

func (m Move) apply(owned map[cluster.NodeID]cluster.SlotSet) {
	owned[m.From] = owned[m.From].Minus(m.Slots)
	owned[m.To] = owned[m.To].Union(m.Slots)
}

// Validate checks what every planner must keep to, before the cluster is touched.
func Validate(p Plan, s *cluster.Snapshot) error {
	for _, move := range p.all() {
		if err := errors.Join(CheckMaster(s, move.From), CheckMaster(s, move.To)); err != nil {
			return err
		}
		if move.From == move.To {
			return fmt.Errorf("the plan moves slots from %s to itself", s.Node(move.From))
		}
	}
	owned := Plan{Unfinished: p.Unfinished}.Outcome(s)
	var moved cluster.SlotSet
	emptied := map[cluster.NodeID]bool{}
	for _, move := range slices.Concat(phases(p.Moves)...) {
		if twice := move.Slots.Intersect(moved); !twice.IsZero() {
			return fmt.Errorf("the plan moves %s twice", phrase.Slots(twice))
		}
		if foreign := move.Slots.Minus(owned[move.From]); !foreign.IsZero() {
			return fmt.Errorf("the plan takes %s from %s, which is not the owner", phrase.Slots(foreign), s.Node(move.From))
		}
		if emptied[move.To] {
			return fmt.Errorf("the plan empties %s, which may turn it into a replica, before it gives it slots", s.Node(move.To))
		}
		moved = moved.Union(move.Slots)
		move.apply(owned)
		emptied[move.From] = owned[move.From].IsZero()
	}
	return nil
}

// CheckMaster fails unless a node is a master that answers.
func CheckMaster(s *cluster.Snapshot, id cluster.NodeID) error {
	switch node := s.Node(id); {
	case node == nil:
		return fmt.Errorf("%w has the ID %s", cluster.ErrUnknownNode, id)
	case !node.IsMaster():
		return fmt.Errorf("%s is not a master, and only masters hold slots", node)
	default:
		return node.Err
	}
}

// phases groups moves so that no node is both a source and a target in one.
//
// Taking a slot raises a node's epoch, and that strengthens all of its claims.
// If it still claimed a slot that it had just given away, it would win the slot
// back, and the new owner would delete the keys.
func phases(moves []Move) (all [][]Move) {
	for len(moves) > 0 {
		var phase, later []Move
		sources, targets := map[cluster.NodeID]bool{}, map[cluster.NodeID]bool{}
		for _, move := range moves {
			if targets[move.From] || sources[move.To] {
				later = append(later, move)
				continue
			}
			phase, sources[move.From], targets[move.To] = append(phase, move), true, true
		}
		all, moves = append(all, phase), later
	}
	return all
}

func slotsOf(moves []Move) cluster.SlotSet {
	return cluster.SlotsIn(list.FlatMap(moves, func(m Move) []cluster.SlotRange { return m.Slots.Ranges() })...)
}

// Unfinished returns the moves that the markers show to be half done. It leaves out an open
// slot in a state that no single move passes through.
func Unfinished(s *cluster.Snapshot) (moves []Move) {
	masters := s.LiveMasters()
	for slot := range health.Open(s).All() {
		from, to := endsOfMove(s, masters, slot)
		if from == nil || to == nil || from == to {
			continue
		}
		i := slices.IndexFunc(moves, func(m Move) bool { return m.From == from.ID && m.To == to.ID })
		if i < 0 {
			i, moves = len(moves), append(moves, Move{From: from.ID, To: to.ID})
		}
		moves[i].Slots = moves[i].Slots.Union(cluster.SlotsOf(slot))
	}
	return moves
}

func endsOfMove(s *cluster.Snapshot, masters []*cluster.Node, slot cluster.Slot) (from, to *cluster.Node) {
	claimants := list.Filter(masters, func(n *cluster.Node) bool { return n.Slots.Has(slot) })
	senders := list.Filter(masters, func(n *cluster.Node) bool { return n.View.Migrating[slot] != "" })
	receivers := list.Filter(masters, func(n *cluster.Node) bool { return n.View.Importing[slot] != "" })
	switch {
	case len(claimants) == 0 || len(senders) > 1 || len(receivers) > 1:
		return nil, nil
	case len(senders) == 1:
		from, to = senders[0], liveMasterOf(s, senders[0].View.Migrating[slot])
		if to == nil && len(receivers) == 1 { // the target was replaced by its replica
			to = receivers[0]
		}
	default: // a failover drops a source's markers
		from, to = claimants[0], receivers[0]
	}
	isThirdParty := func(n *cluster.Node) bool { return n != from && n != to }
	if slices.ContainsFunc(claimants, isThirdParty) || len(receivers) == 1 && (receivers[0] != to || to.Slots.Has(slot)) {
		return nil, nil
	}
	return from, to
}

func isLiveMaster(n *cluster.Node) bool { return n != nil && n.IsMaster() && n.Reachable() }

// liveMasterOf follows a node that has since become a replica.
func liveMasterOf(s *cluster.Snapshot, id cluster.NodeID) *cluster.Node {
	node := s.Node(id)
	if node != nil && node.IsReplica() {
		node = s.Node(node.MasterID)
	}
	if !isLiveMaster(node) {
		return nil
	}
	return node
}
