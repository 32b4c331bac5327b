package repair

import (
	"context"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/census"
	"github.com/rcm-cli/rcm/internal/migrate"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// carry takes keys from a node that does not own their slots, to the owner or to
// the target of its move.
func (m *Mender) carry(ctx context.Context, step Step) error {
	// A node whose cluster is down runs no MIGRATE.
	s, err := m.await(ctx, "the cluster is up", func(n *cluster.Node) bool {
		return n.ID != step.Node.ID && n.ID != step.Peer.ID || n.Info["cluster_state"] != "fail"
	}, nil)
	if err != nil {
		return err
	}
	var ends [2]migrate.End
	for i, node := range []*cluster.Node{step.Node, step.Peer} {
		if node = s.Node(node.ID); node == nil || !node.Reachable() || !node.IsMaster() {
			return fmt.Errorf("%s or %s is no longer a live master", step.Node, step.Peer)
		}
		if ends[i], err = migrate.NewEnd(ctx, m.Client, node); err != nil {
			return err
		}
	}
	source, target := ends[0], ends[1]
	room := migrate.RoomIn(s, target.Node, m.Move.AllowEviction)
	rule := migrate.TargetWins
	if step.Served {
		rule = migrate.SourceWins
	}
	const slotsAtOnce = 128
	carrier := m.carrier(source, target)
	for chunk := range slices.Chunk(slices.Collect(step.Slots.All()), slotsAtOnce) {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		ctx, slots := context.WithoutCancel(ctx), cluster.SlotsOf(chunk...)
		if err := m.open(ctx, s, slots, source.Node, target.Node); err != nil {
			return err
		}
		// After a failure the markers stay, and show a later run where to go on.
		if err := m.checkFit(ctx, source, target, slots, &room); err != nil {
			return err
		}
		if err := carrier.Drain(ctx, slots, rule); err != nil {
			return err
		}
		if err := m.forEachSlot(ctx, source.Node, slots, stable()); err != nil {
			return err
		}
	}
	return nil
}

// open marks slots as importing on the nodes that do not own them, which lets
// those send and take keys. The marker must name the real owner: Valkey seizes a
// slot that it imports from any other node.
func (m *Mender) open(ctx context.Context, s *cluster.Snapshot, slots cluster.SlotSet, nodes ...*cluster.Node) error {
	for _, owner := range s.Masters() {
		for _, node := range keep(nodes, func(n *cluster.Node) bool { return n != owner }) {
			if err := m.forEachSlot(ctx, node, slots.Intersect(owner.Slots), importFrom(owner)); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkFit applies the mover's limits to the keys of open slots, and takes their
// size from the room.
func (m *Mender) checkFit(ctx context.Context, source, target migrate.End, slots cluster.SlotSet, room *migrate.Room) error {
	limit, reason := migrate.KeyLimit(source, target)
	if room.Bytes >= migrate.Padded(source.DataBytes()) && (source.DataBytes() < limit || m.Move.AllowBigKeys) {
		return nil
	}
	counts, err := census.Count(ctx, source.Conn, census.Databases(source.Node), slots)
	if err != nil {
		return err
	}
	var bytes int64
	var big reshard.BigKeyError
	err = census.Measure(ctx, source.Conn, census.Databases(source.Node), counts, func(key census.Key) {
		if bytes += key.Bytes; key.Bytes > limit && !m.Move.AllowBigKeys {
			big.Keys = append(big.Keys, reshard.BigKey{Name: key.Name, Slot: key.Slot, Bytes: key.Bytes, Reason: reason})
		}
	})
	switch needed := migrate.Padded(bytes); {
	case err != nil:
		return fmt.Errorf("cannot tell whether the keys fit on %s: %w", target, err)
	case big.Keys != nil:
		return &big
	case needed > max(room.Bytes, 0):
		return room.Refuse(needed)
	default:
		room.Bytes -= needed
		return nil
	}
}

func (m *Mender) carrier(source, target migrate.End) *migrate.Carrier {
	if m.session == nil {
		m.session = migrate.NewSession(m.Client, migrate.Options{
			MaxStall: m.Move.MaxStall, KeysPerCommand: m.Move.KeysPerCommand, BytesPerSecond: m.Move.BytesPerSecond,
			Timeout: m.Move.Timeout, RescueDir: m.Move.RescueDir, Alert: m.Alert, Carried: func(int) {},
		})
	}
	return m.session.Carrier(source, target)
}
