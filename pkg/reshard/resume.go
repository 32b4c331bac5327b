package reshard

import (
	"context"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Resume returns the plan that finishes the moves that were cut short, and
// nothing else. Other plans start from it. It leaves out an open slot that is
// in a state that no single move passes through; that needs a repair.
// It goes by the markers alone, and [Mover.Check] looks for proof.
func Resume(s *cluster.Snapshot) Plan {
	masters := s.LiveMasters()
	var plan Plan
	for slot := range openSlots(s).All() {
		from, to := endsOfMove(s, masters, slot)
		if from == nil || to == nil || from == to {
			continue
		}
		i := slices.IndexFunc(plan.Unfinished, func(m Move) bool { return m.From == from.ID && m.To == to.ID })
		if i < 0 {
			i, plan.Unfinished = len(plan.Unfinished), append(plan.Unfinished, Move{From: from.ID, To: to.ID})
		}
		plan.Unfinished[i].Slots = plan.Unfinished[i].Slots.Union(cluster.SlotsOf(slot))
	}
	return plan
}

func endsOfMove(s *cluster.Snapshot, masters []*cluster.Node, slot cluster.Slot) (from, to *cluster.Node) {
	var claimants, senders, receivers []*cluster.Node
	for _, master := range masters {
		if master.Slots.Has(slot) {
			claimants = append(claimants, master)
		}
		if master.View.Migrating[slot] != "" {
			senders = append(senders, master)
		}
		if master.View.Importing[slot] != "" {
			receivers = append(receivers, master)
		}
	}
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

// liveMasterOf follows a node that has since become a replica.
func liveMasterOf(s *cluster.Snapshot, id cluster.NodeID) *cluster.Node {
	node := s.Node(id)
	if node != nil && node.IsReplica() {
		node = s.Node(node.MasterID)
	}
	if node == nil || !node.IsMaster() || !node.Reachable() {
		return nil
	}
	return node
}

// checkWasMoving refuses to finish slots that only the target has marked, unless it
// can show that a move did that. A move that is cut short leaves such markers, and so
// does a former owner that starts from an old file.
func checkWasMoving(ctx context.Context, r route, slots cluster.SlotSet) error {
	unmarked := slots.Intersect(r.source.Slots).Minus(r.source.View.Open())
	if unmarked.IsZero() {
		return nil
	}
	held, err := slotstats.Count(ctx, r.target.Conn, slotstats.Databases(r.target.Node), unmarked)
	if err != nil {
		return err
	}
	// A target that has restarted has no counters, but the source shows what was going on.
	if slotstats.Total(held) == 0 && !marked(r.source.View.Migrating, r.target.ID).IsZero() {
		return nil
	}
	if proven, err := slotstats.WasMoveTarget(ctx, r.target.Conn, unmarked.Len(), slotstats.Total(held)); err != nil || proven {
		return err
	}
	return fmt.Errorf("%w: %s is importing %s with %s, but %s is not migrating them, and nothing shows that a move began; "+
		"a node marks slots so when it starts from an old file", ErrUnprovenMove, r.target, phrase.Slots(unmarked), phrase.Count(slotstats.Total(held), "key"), r.source)
}
