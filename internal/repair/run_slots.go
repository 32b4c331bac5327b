package repair

import (
	"context"
	"errors"
	"fmt"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/rescue"
	"github.com/rcm-cli/rcm/internal/move/setslot"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

func (r *Repairer) applyToSlots(ctx context.Context, node *cluster.Node, slots cluster.SlotSet, actions ...setslot.Action) error {
	return setslot.Apply(ctx, endpoint.Endpoint{Node: node, Conn: r.Client.Conn(node)}, slots, 1, actions...)
}

// withdraw uses DELSLOTS, the one way to give up a slot and keep its keys. An interrupt does not stop it.
func (r round) withdraw(ctx context.Context, steps []Step) error {
	ctx = context.WithoutCancel(ctx)
	if steps[0].Peer == nil {
		return inOrder(r.withdrawEverywhere)(ctx, steps)
	}
	return list.DoAtOnce(steps, func(step Step) error {
		// The importing marker lets a later run find the keys, if this one is cut short.
		return r.applyToSlots(ctx, step.Node, step.Slots, setslot.Delete, setslot.Stable, setslot.Node(step.Peer.ID), setslot.Importing(step.Peer.ID))
	})
}

// withdrawEverywhere withdraws a claim before a rejoin, from every view that has it. A replica that
// still listed the slots as its master's would follow their new owner, and drop its keys.
func (r round) withdrawEverywhere(ctx context.Context, step Step) error {
	r.history.Displaced[step.Node.ID] = cluster.SlotSet{}
	if err := r.applyToSlots(ctx, step.Node, step.Slots, setslot.Delete); err != nil || r.state.Node(step.Node.ID) == nil {
		return err
	}
	r.history.Displaced[step.Node.ID] = step.Slots
	// A second pass removes what a gossip packet in flight has put back.
	for range 2 {
		if err := list.DoAtOnce(r.state.Filter(isReady), func(viewer *cluster.Node) error {
			view, err := r.Client.Conn(viewer).View(ctx)
			if err != nil {
				return err
			}
			shard := list.Filter(view.Members, func(m cluster.Member) bool { return m.ID == step.Node.ID || m.ID == step.Node.MasterID })
			listed := list.Union(shard, func(m cluster.Member) cluster.SlotSet { return m.Slots })
			return r.applyToSlots(ctx, viewer, listed.Intersect(step.Slots), setslot.Delete)
		}); err != nil {
			return err
		}
	}
	return nil
}

func (r *Repairer) close(ctx context.Context, step Step) error {
	return r.applyToSlots(ctx, step.Node, step.Slots, setslot.Stable)
}

// correctView prepares a node's view of slots for their owner's claim. A replica refuses
// SETSLOT, but accepts any claim to an unassigned slot, so it gets DELSLOTS.
func (r *Repairer) correctView(ctx context.Context, viewer, owner *cluster.Node, slots cluster.SlotSet) error {
	if known := viewer.View.Member(owner.ID); known != nil {
		slots = slots.Minus(known.Slots)
		if viewer.IsMaster() && known.IsMaster() {
			return r.applyToSlots(ctx, viewer, slots, setslot.Node(owner.ID))
		}
	}
	return r.applyToSlots(ctx, viewer, slots, setslot.Delete)
}

func (r *Repairer) align(ctx context.Context, steps []Step) error {
	// Correct all views before any epoch rises. A wrong view spreads once the owner that it names has the higher epoch.
	for _, step := range steps {
		if err := list.DoAtOnce(step.Peers, func(viewer *cluster.Node) error { return r.correctView(ctx, viewer, step.Node, step.Slots) }); err != nil {
			return err
		}
	}
	return inOrder(func(ctx context.Context, step Step) error {
		if step.Abandons { // the dead claimant may come back, and must then lose
			if err := r.outrankAll(ctx, step.Node); err != nil {
				return err
			}
		}
		return r.awaitOwner(ctx, step.Node, step.Slots)
	})(ctx, steps)
}

func (r *Repairer) cover(ctx context.Context, step Step) error {
	if err := r.operator(step.gated.averted...).Admit(ctx, step.gated.admission); err != nil {
		return err
	}
	recovery, err := r.recoverDropped(ctx, step)
	if err != nil {
		return err
	}
	// With a lower epoch, a peer that names the old owner would take the slots and their keys away again.
	if err := r.outrankAll(ctx, step.Node); err != nil {
		return err
	}
	// Open slots get SETSLOT, which also clears the markers on Valkey's replicas. The others
	// get ADDSLOTS, since Valkey's SETSLOT waits for the replicas and is too slow for a whole shard.
	marked := step.Slots.Intersect(step.Node.View.Open())
	if err := r.applyToSlots(ctx, step.Node, marked, setslot.Node(step.Node.ID)); err != nil {
		return err
	}
	if err := r.applyToSlots(ctx, step.Node, step.Slots.Minus(marked), setslot.Delete, setslot.Add); err != nil {
		return err
	}
	return errors.Join(recovery.Failure, r.awaitOwner(ctx, step.Node, step.Slots))
}

// recoverDropped gives a master the keys that only its replicas have in the slots that it is to cover.
func (r *Repairer) recoverDropped(ctx context.Context, step Step) (rescue.Outcome, error) {
	s, err := r.Client.Observe(ctx)
	if err != nil {
		return rescue.Outcome{}, err
	}
	others := list.Filter(s.LiveMasters(), func(n *cluster.Node) bool { return n.ID != step.Node.ID })
	if len(others) == 0 {
		return rescue.Outcome{}, nil
	}
	unowned, _ := health.Coverage(s)
	return rescue.Recovery{
		Client: r.Client, Snapshot: s, File: r.migration.Rescue, Target: endpoint.Endpoint{Node: step.Node, Conn: r.Client.Conn(step.Node)},
		Unowned: map[cluster.NodeID]cluster.SlotSet{others[0].ID: unowned}, Warn: r.Alert,
	}.Run(ctx, step.Slots.Intersect(unowned))
}

// outrankAll gives a master the highest config epoch. It then wins every slot that it claims,
// so no other live master may still claim one of those.
func (r *Repairer) outrankAll(ctx context.Context, master *cluster.Node) error {
	_, err := r.Client.Await(ctx, settleTimeout, func(s *cluster.Snapshot) error {
		now := s.Node(master.ID)
		if now == nil || !now.Reachable() {
			return fmt.Errorf("%s no longer answers", master)
		}
		// Live nodes resolve an epoch collision by themselves. One with a dead node cannot be resolved.
		rival, found := list.Find(s.Masters(), func(n *cluster.Node) bool {
			return n != now && (n.Epoch > now.Epoch || n.Epoch == now.Epoch && n.Reachable())
		})
		if !found {
			return nil
		}
		if err := r.Client.Conn(now).Do(ctx, "CLUSTER", "BUMPEPOCH").Err; err != nil {
			return err
		}
		return fmt.Errorf("%s does not outrank %s", master, rival)
	})
	return err
}

func (r *Repairer) awaitOwner(ctx context.Context, owner *cluster.Node, slots cluster.SlotSet) error {
	return r.awaitGossip(ctx, owner, "owns "+phrase.Slots(slots), func(entry *cluster.Member) bool {
		return entry.IsMaster() && slots.Minus(entry.Slots).IsZero()
	})
}

// finish ends the moves that were cut short, and then returns slots to their masters.
func (r *Repairer) finish(ctx context.Context, steps []Step) error {
	var unfinished, returns reshard.Plan
	endpoints := list.FlatMap(steps, func(s Step) []*cluster.Node { return []*cluster.Node{s.Node, s.Peer} })
	for _, step := range steps {
		if move := (reshard.Move{From: step.Node.ID, To: step.Peer.ID, Slots: step.Slots}); step.Returns {
			returns.Moves = append(returns.Moves, move)
		} else {
			unfinished.Unfinished = append(unfinished.Unfinished, move)
		}
	}
	for _, plan := range []reshard.Plan{unfinished, returns} {
		if plan.Len() == 0 {
			continue
		}
		s, err := r.awaitServing(ctx, endpoints...)
		if err != nil {
			return err
		}
		options := r.Move
		if plan.Moves != nil {
			options.Replace, options.Atomic = true, reshard.AtomicNever
		}
		if err := r.Finish(ctx, s, plan, options); err != nil {
			return err
		}
	}
	return nil
}
