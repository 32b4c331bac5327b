package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/move"
	"github.com/rcm-cli/rcm/internal/move/arrival"
	"github.com/rcm-cli/rcm/internal/move/copyswitch"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/move/rescue"
	"github.com/rcm-cli/rcm/internal/move/setslot"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// inBatches calls act with a few slots at a time. It stops between batches if ctx ends, and act
// gets a context that does not end, so that an interrupt leaves no batch half done.
func inBatches(ctx context.Context, slots cluster.SlotSet, act func(uncancelled context.Context, batch cluster.SlotSet) error) error {
	const batchSize = 128
	for batch := range slices.Chunk(slices.Collect(slots.All()), batchSize) {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if err := act(context.WithoutCancel(ctx), cluster.SlotsOf(batch...)); err != nil {
			return err
		}
	}
	return nil
}

func (r *Repairer) discard(ctx context.Context, step Step) error {
	s, err := r.awaitServing(ctx, step.Node, cmp.Or(step.Peer, step.Node))
	if err != nil {
		return err
	}
	found, err := copyswitch.FindStale(ctx, r.Client, s, step.Slots)
	return cmp.Or(err, found.Clear(ctx, r.Client))
}

// carry migrates stray keys to the owner of their slots, or to the target of the owner's move.
func (r *Repairer) carry(ctx context.Context, step Step) error {
	// If the cluster was down when the plan was made, the keys may be stale copies.
	if err := r.discard(ctx, step); err != nil {
		return err
	}
	s, endpoints, err := r.awaitEndpoints(ctx, step.Node, step.Peer)
	if err != nil {
		return err
	}
	source, target := endpoints[0], endpoints[1]
	if err := r.checkPair(ctx, s, source, target); err != nil {
		return err
	}
	var carried int64
	rule := migrate.TargetWins
	if step.Served {
		rule = migrate.SourceWins
	}
	watch := replicas.NewWatch(ctx, r.Client, s, target.Node, replicas.Notes{Waiting: r.Note, Skipped: r.Alert})
	route := method.Route{Source: source, Target: target, HasStrays: true}
	migrator := r.migration.Migrator(method.Task{Route: route, Interrupt: ctx, Replicas: watch}, rule)
	if err := inBatches(ctx, step.Slots, func(uncancelled context.Context, slots cluster.SlotSet) (err error) {
		if err := r.requireTwins(ctx, s, source.Node, slots.Intersect(step.Doubtful)); err != nil {
			return err
		}
		if err := r.markImporting(uncancelled, s, slots, source.Node, target.Node); err != nil {
			return err
		}
		// After a failure the markers stay, and show a later run where to go on.
		if carried, err = r.checkFit(uncancelled, s, source, target, slots, carried); err != nil {
			return err
		}
		manifest, err := arrival.Take(uncancelled, source, target, slots, false)
		if err != nil {
			return err
		}
		if err := watch.CatchUp(ctx); err != nil {
			return err
		}
		if err := migrator.Drain(uncancelled, slots); err != nil {
			return err
		}
		if err := r.applyToSlots(uncancelled, source.Node, slots, setslot.Stable); err != nil {
			return err
		}
		found, err := arrival.Verify(uncancelled, target, slots, manifest)
		if err == nil && found.Doubt != "" {
			r.Alert(found.Doubt)
		}
		return err
	}); err != nil {
		return err
	}
	return watch.Confirm(ctx, step.Slots)
}

// requireTwins refuses keys that would reappear, unless the user has accepted that.
// The plan has checked this too, but clients may have deleted keys since.
func (r *Repairer) requireTwins(ctx context.Context, s *cluster.Snapshot, holder *cluster.Node, slots cluster.SlotSet) error {
	if slots.IsZero() || r.Consent.Accepts(revival(holder, slots, 0)) {
		return nil
	}
	held, err := slotstats.Count(ctx, r.Client.Conn(holder), slotstats.Databases(holder), slots)
	if err != nil {
		return err
	}
	twins, err := r.countTwins(ctx, s, holder, slotstats.Slots(held))
	if keys := slotstats.Total(held) - slotstats.Total(twins); err == nil && keys > 0 {
		return r.Consent.Require(revival(holder, slots, keys))
	}
	return err
}

// awaitServing waits out cluster_state:fail on the masters, in which they refuse every command on a key.
func (r *Repairer) awaitServing(ctx context.Context, masters ...*cluster.Node) (*cluster.Snapshot, error) {
	return r.Client.Await(ctx, settleTimeout, func(s *cluster.Snapshot) error {
		for _, master := range masters {
			if now := s.Node(master.ID); now != nil && now.Info["cluster_state"] == "fail" {
				return fmt.Errorf("%s does not show that the cluster is up", now)
			}
		}
		return nil
	})
}

func (r *Repairer) awaitEndpoints(ctx context.Context, masters ...*cluster.Node) (*cluster.Snapshot, []endpoint.Endpoint, error) {
	s, err := r.awaitServing(ctx, masters...)
	if err != nil {
		return nil, nil, err
	}
	endpoints := make([]endpoint.Endpoint, len(masters))
	for i, master := range masters {
		node := s.Node(master.ID)
		if node == nil || !node.Reachable() || !node.IsMaster() {
			return nil, nil, fmt.Errorf("%s is no longer a live master", master)
		}
		if endpoints[i], err = endpoint.Read(ctx, r.Client, node); err != nil {
			return nil, nil, err
		}
	}
	return s, endpoints, nil
}

// checkPair refuses, before any slot is marked, a target that could not keep the keys.
func (r *Repairer) checkPair(ctx context.Context, s *cluster.Snapshot, source, target endpoint.Endpoint) error {
	if err := compat.NewChecker(r.Client).Keys(ctx, source.Node, target.Node, liveReplicas(s, target.Node)); err != nil {
		return err
	}
	err := endpoint.CheckWritable(ctx, r.Client, source.Node, target.Node)
	if refusal, refuses := errors.AsType[*nodestate.WriteRefusal](err); refuses {
		return advice.Errorf("%w; %s", err, refusal.Remedy(s.Entry))
	}
	return err
}

// markImporting marks slots as importing on the nodes that do not own them, so that those can
// send and receive keys. The marker must name the real owner, or Valkey claims the slot.
func (r *Repairer) markImporting(ctx context.Context, s *cluster.Snapshot, slots cluster.SlotSet, nodes ...*cluster.Node) error {
	for _, owner := range s.Masters() {
		for _, node := range list.Filter(nodes, func(n *cluster.Node) bool { return n != owner }) {
			if err := r.applyToSlots(ctx, node, slots.Intersect(owner.Slots), setslot.Importing(owner.ID)); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkFit checks the keys of a batch against the limits on key size and memory. bytes is what has been
// carried since the snapshot was taken, and the result adds this batch to it.
func (r *Repairer) checkFit(ctx context.Context, s *cluster.Snapshot, source, target endpoint.Endpoint, slots cluster.SlotSet, bytes int64) (int64, error) {
	limit, reason := migrate.KeyLimit(source, target)
	allFit := move.RoomIn(s, target.Node, r.Move.AllowEviction).Bytes >= move.Padded(source.DataBytes())
	if !allFit || source.DataBytes() >= limit && !r.Move.AllowBigKeys {
		counts, err := slotstats.Count(ctx, source.Conn, slotstats.Databases(source.Node), slots)
		if err != nil {
			return 0, err
		}
		var big reshard.BigKeyError
		if err := slotstats.Measure(ctx, source.Conn, slotstats.Databases(source.Node), counts, func(key slotstats.Key) {
			if bytes += key.Bytes; key.Bytes > limit && !r.Move.AllowBigKeys {
				big.Keys = append(big.Keys, reshard.BigKey{Name: key.Name, Slot: key.Slot, Bytes: key.Bytes, Reason: reason})
			}
		}); err != nil {
			return 0, fmt.Errorf("cannot tell whether the keys fit on %s: %w", target, err)
		}
		if big.Keys != nil {
			return 0, &risk.Error{Risks: []risk.Risk{{Code: move.BigKeys, Flag: risk.BigKeys, Message: big.Error()}}}
		}
	}
	risks, err := move.MemoryRisks(s, target.Node, move.Padded(bytes))
	return bytes, cmp.Or(err, r.Consent.Require(risks...))
}

func (r *Repairer) rescue(ctx context.Context, step Step) error {
	s, endpoints, err := r.awaitEndpoints(ctx, step.Node)
	if err != nil {
		return err
	}
	return inBatches(ctx, step.Slots, func(ctx context.Context, slots cluster.SlotSet) error {
		if err := r.markImporting(ctx, s, slots, endpoints[0].Node); err != nil {
			return err
		}
		if err := r.migration.Rescue.Evacuate(ctx, endpoints[0], slots); err != nil {
			return err
		}
		return r.applyToSlots(ctx, endpoints[0].Node, slots, setslot.Stable)
	})
}

func (r *Repairer) save(ctx context.Context, steps []Step) error {
	readers := map[*cluster.Node]*rescue.Reader{}
	for _, step := range steps {
		for _, node := range append([]*cluster.Node{step.Node}, step.Peers...) {
			reader, err := rescue.NewReader(ctx, r.Client, node)
			if err != nil {
				return err
			}
			readers[node] = &reader
		}
		if step.Node.IsReplica() {
			r.history.Saved = append(slices.Clip(r.history.Saved), step.Node.ID)
		}
	}
	steps = list.Filter(steps, func(s Step) bool { return !s.Slots.IsZero() })
	return list.DoAtOnce(steps, func(step Step) error { return r.saveNode(ctx, readers, step) })
}

func (r *Repairer) saveNode(ctx context.Context, readers map[*cluster.Node]*rescue.Reader, step Step) error {
	before, err := r.writesOn(ctx, step.Node)
	if err != nil {
		return err
	}
	left, total := step.Slots, 0
	for _, peer := range append(slices.Clip(step.Peers), nil) {
		slots := left // in the last pass, which has no peer to compare with
		if peer != nil {
			slots = left.Intersect(rescue.ReadableSlots(peer))
		}
		saved, err := r.migration.Rescue.SaveUnique(ctx, *readers[step.Node], readers[peer], slots)
		if err != nil {
			return err
		}
		left, total = left.Minus(slots), total+saved
	}
	if total > 0 {
		r.Alert(fmt.Sprintf("%s of %s went to the rescue file", phrase.Count(total, "key"), step.Node))
	}
	after, err := r.writesOn(ctx, step.Node)
	if err == nil && after != before && step.Node.IsMaster() {
		return fmt.Errorf("clients are still writing to %s, so its keys cannot all be saved; stop them, and run this again", step.Node)
	}
	return err
}

// writesOn returns a number that changes with every write of a client, and not when a key expires.
func (r *Repairer) writesOn(ctx context.Context, node *cluster.Node) (int64, error) {
	info, err := r.Client.Conn(node).Info(ctx, "persistence")
	return info.Int("rdb_changes_since_last_save"), err
}
