package repair

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// words is a CLUSTER subcommand with the slot left out, such as {"SETSLOT", "STABLE"}.
type words []string

func assignTo(node *cluster.Node) words   { return words{"SETSLOT", "NODE", string(node.ID)} }
func importFrom(node *cluster.Node) words { return words{"SETSLOT", "IMPORTING", string(node.ID)} }
func stable() words                       { return words{"SETSLOT", "STABLE"} }
func unassign() words                     { return words{"DELSLOTS"} }
func claim() words                        { return words{"ADDSLOTS"} }

// forEachSlot sends a node the same commands for each slot.
func (m *Mender) forEachSlot(ctx context.Context, node *cluster.Node, slots cluster.SlotSet, each ...words) error {
	// On Valkey each SETSLOT waits for the replicas and a save of nodes.conf, and a
	// pipeline has one timeout.
	slotsPerPipeline := 256
	if node.Info.Version().Valkey && slices.ContainsFunc(each, func(w words) bool { return w[0] == "SETSLOT" }) {
		slotsPerPipeline = 16
	}
	for chunk := range slices.Chunk(slices.Collect(slots.All()), slotsPerPipeline) {
		var commands []cluster.Command
		for _, slot := range chunk {
			for _, w := range each {
				commands = append(commands, append(cluster.Command{"CLUSTER", w[0], strconv.Itoa(int(slot))}, w[1:]...))
			}
		}
		for _, reply := range m.Client.Conn(node).Pipeline(ctx, commands...) {
			if reply.Err != nil && !cluster.Refused(reply.Err, "already unassigned") {
				return reply.Err
			}
		}
	}
	return nil
}

// withdraw uses DELSLOTS, the one way to give up a slot and keep its keys. The
// marker lets a later run find them, if this one is cut short.
func (m *Mender) withdraw(ctx context.Context, step Step) error {
	return m.forEachSlot(ctx, step.Node, step.Slots, unassign(), stable(), assignTo(step.Peer), importFrom(step.Peer))
}

// correct makes a node's view of slots ready for their owner's claim. A replica
// cannot be told an owner, but accepts any for a slot that has none.
func (m *Mender) correct(ctx context.Context, viewer, owner *cluster.Node, slots cluster.SlotSet) error {
	if known := viewer.View.Member(owner.ID); known != nil {
		slots = slots.Minus(known.Slots)
		if viewer.IsMaster() && known.IsMaster() {
			return m.forEachSlot(ctx, viewer, slots, assignTo(owner))
		}
	}
	return m.forEachSlot(ctx, viewer, slots, unassign())
}

func (m *Mender) align(ctx context.Context, steps []Step) error {
	// All views first: a wrong one turns dangerous when the epoch behind it rises.
	if err := inTurn(ctx, steps, func(ctx context.Context, step Step) error {
		return atOnce(ctx, step.Peers, func(ctx context.Context, viewer *cluster.Node) error {
			return m.correct(ctx, viewer, step.Node, step.Slots)
		})
	}); err != nil {
		return err
	}
	return inTurn(ctx, steps, func(ctx context.Context, step Step) error {
		if step.Abandons { // the dead claimant may come back
			if err := m.outrankAll(ctx, step.Node); err != nil {
				return err
			}
		}
		return m.spread(ctx, step.Node, step.Slots)
	})
}

func (m *Mender) cover(ctx context.Context, steps []Step) error {
	return inTurn(ctx, steps, func(ctx context.Context, step Step) error {
		// With a lower epoch, a peer that names the old owner would take the slots
		// away again, and the keys with them.
		if err := m.outrankAll(ctx, step.Node); err != nil {
			return err
		}
		// Only SETSLOT also clears the markers on Valkey's replicas, but there it is
		// too slow for a whole shard.
		marked := step.Slots.Intersect(step.Node.View.Open())
		if err := m.forEachSlot(ctx, step.Node, marked, assignTo(step.Node)); err != nil {
			return err
		}
		if err := m.forEachSlot(ctx, step.Node, step.Slots.Minus(marked), unassign(), claim()); err != nil {
			return err
		}
		return m.spread(ctx, step.Node, step.Slots)
	})
}

// outrankAll gives a master the highest epoch. That strengthens all its claims,
// so it must have no rival.
func (m *Mender) outrankAll(ctx context.Context, master *cluster.Node) error {
	_, err := m.Client.Await(ctx, settleTimeout, func(s *cluster.Snapshot) error {
		now := s.Node(master.ID)
		if now == nil || !now.Reachable() {
			return fmt.Errorf("%s no longer answers", master)
		}
		// Live nodes break a tie by themselves. One with a dead node cannot be broken.
		higher := s.Filter(func(n *cluster.Node) bool {
			return n.IsMaster() && n != now && (n.Epoch > now.Epoch || n.Epoch == now.Epoch && n.Reachable())
		})
		if len(higher) == 0 {
			return nil
		}
		if err := m.Client.Conn(now).Do(ctx, "CLUSTER", "BUMPEPOCH").Err; err != nil {
			return err
		}
		return fmt.Errorf("%s does not outrank %s", master, higher[0])
	})
	return err
}

// spread returns when all live nodes name the owner of slots.
func (m *Mender) spread(ctx context.Context, owner *cluster.Node, slots cluster.SlotSet) error {
	return m.awaitNews(ctx, owner, "owns "+phrase.Slots(slots), func(entry *cluster.Member) bool {
		return entry.IsMaster() && slots.Minus(entry.Slots).IsZero()
	})
}

func (m *Mender) close(ctx context.Context, step Step) error {
	return m.forEachSlot(ctx, step.Node, step.Slots, stable())
}

func (m *Mender) finish(ctx context.Context, steps []Step) error {
	var plan reshard.Plan
	for _, step := range steps {
		plan.Unfinished = append(plan.Unfinished, reshard.Move{From: step.Node.ID, To: step.Peer.ID, Slots: step.Slots})
	}
	s, err := m.Client.Observe(ctx)
	if err != nil {
		return err
	}
	return m.Finish(ctx, s, plan)
}
