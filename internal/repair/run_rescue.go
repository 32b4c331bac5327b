package repair

import (
	"context"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/move/rescue"
	"github.com/rcm-cli/rcm/internal/move/setslot"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// rescue moves stray keys from their node to the rescue file.
func (r *Repairer) rescue(ctx context.Context, step Step) error {
	s, endpoints, err := r.awaitEndpoints(ctx, step.Node)
	if err != nil {
		return err
	}
	return inBatches(ctx, step.Slots, func(ctx context.Context, slots cluster.SlotSet) error {
		if err := r.markImporting(ctx, s, slots, endpoints[0].Node); err != nil {
			return err
		}
		if err := r.migrateSession().Rescue.Evacuate(ctx, endpoints[0], slots); err != nil {
			return err
		}
		return r.applyToSlots(ctx, endpoints[0].Node, slots, setslot.Stable)
	})
}

// save copies to the rescue file the keys that only the nodes of the steps have.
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
	session := r.migrateSession()
	return each.Do(steps, func(step Step) error { return r.saveNode(ctx, session, readers, step) })
}

func (r *Repairer) saveNode(ctx context.Context, session *migrate.Session, readers map[*cluster.Node]*rescue.Reader, step Step) error {
	if step.Slots.IsZero() {
		return nil
	}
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
		saved, err := session.Rescue.SaveUnique(ctx, *readers[step.Node], readers[peer], slots)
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
