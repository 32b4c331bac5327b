package repair

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/arrival"
	"github.com/rcm-cli/rcm/internal/census"
	"github.com/rcm-cli/rcm/internal/compat"
	"github.com/rcm-cli/rcm/internal/migrate"
	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/replicas"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

const slotsAtOnce = 128

// carry takes keys from a node that does not own their slots, to the owner or to
// the target of its move.
func (m *Mender) carry(ctx context.Context, step Step) error {
	s, ends, err := m.awaitEnds(ctx, step.Node, step.Peer)
	if err != nil {
		return err
	}
	source, target := ends[0], ends[1]
	if err := m.checkRoute(ctx, s, source, target); err != nil {
		return err
	}
	room := migrate.RoomIn(s, target.Node, m.Move.AllowEviction)
	rule := migrate.TargetWins
	if step.Served {
		rule = migrate.SourceWins
	}
	watch := replicas.NewWatch(ctx, m.Client, s, target.Node, replicas.Notes{Waiting: m.Note, Skipped: m.Alert})
	carrier := m.migration().Carrier(source, target)
	carrier.MaxBurstBytes = watch.Budget() / 8
	carrier.BeforeBurst = func() { _ = watch.Pace(ctx) } // the slots get finished, and CatchUp reports
	for chunk := range slices.Chunk(slices.Collect(step.Slots.All()), slotsAtOnce) {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		steady, slots := context.WithoutCancel(ctx), cluster.SlotsOf(chunk...)
		if err := m.open(steady, s, slots, source.Node, target.Node); err != nil {
			return err
		}
		// After a failure the markers stay, and show a later run where to go on.
		if err := m.checkFit(steady, source, target, slots, &room); err != nil {
			return err
		}
		manifest, err := arrival.Take(steady, source, target, slots, false)
		if err != nil {
			return err
		}
		if err := watch.CatchUp(ctx); err != nil {
			return err
		}
		if err := carrier.Drain(steady, slots, rule); err != nil {
			return err
		}
		if err := m.forEachSlot(steady, source.Node, slots, stable()); err != nil {
			return err
		}
		found, err := arrival.Verify(steady, target, slots, manifest)
		if err != nil {
			return err
		}
		if found.Doubt != "" {
			m.Alert(found.Doubt)
		}
	}
	return watch.Confirm(ctx, step.Slots)
}

// awaitEnds waits until some masters serve: a node whose cluster is down runs no
// command on a key.
func (m *Mender) awaitEnds(ctx context.Context, masters ...*cluster.Node) (*cluster.Snapshot, []migrate.End, error) {
	s, err := m.await(ctx, "the cluster is up", func(n *cluster.Node) bool {
		return n.Info["cluster_state"] != "fail" || !slices.ContainsFunc(masters, func(master *cluster.Node) bool { return master.ID == n.ID })
	}, nil)
	if err != nil {
		return nil, nil, err
	}
	ends := make([]migrate.End, len(masters))
	for i, master := range masters {
		node := s.Node(master.ID)
		if node == nil || !node.Reachable() || !node.IsMaster() {
			return nil, nil, fmt.Errorf("%s is no longer a live master", master)
		}
		if ends[i], err = migrate.NewEnd(ctx, m.Client, node); err != nil {
			return nil, nil, err
		}
	}
	return s, ends, nil
}

// checkRoute refuses, before any slot is marked, a target that could not keep the keys.
func (m *Mender) checkRoute(ctx context.Context, s *cluster.Snapshot, source, target migrate.End) error {
	if err := compat.NewChecker(m.Client).Keys(ctx, source.Node, target.Node, keep(s.Replicas(target.ID), (*cluster.Node).Reachable)); err != nil {
		return err
	}
	err := migrate.CheckWritable(ctx, m.Client, source.Node, target.Node)
	if refusal, refuses := errors.AsType[*nodestate.WriteRefusal](err); refuses {
		return fmt.Errorf("%w; %s", err, refusal.Cure(s.Entry))
	}
	return err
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

func (m *Mender) migration() *migrate.Session {
	if m.session == nil {
		m.session = migrate.NewSession(m.Client, migrate.Options{
			MaxStall: m.Move.MaxStall, KeysPerCommand: m.Move.KeysPerCommand, BytesPerSecond: m.Move.BytesPerSecond,
			Timeout: m.Move.Timeout, RescueDir: m.Move.RescueDir, Alert: m.Alert, Warn: m.Alert, Carried: func(int) {},
		})
	}
	return m.session
}
