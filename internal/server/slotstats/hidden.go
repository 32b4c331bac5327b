package slotstats

import (
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Redis 8.4 and later count and list no key in a slot that the node neither owns
// nor imports. Such keys show only in its total.
func hidesStrays(node *cluster.Node) bool {
	return compat.HidesStrays.On(node) && node.Info.Keys() > 0
}

// hiddenOn returns the number of keys that a master does not count by slot. It is
// 0 where transactions are denied.
func hiddenOn(ctx context.Context, conn cluster.Conn, master *cluster.Node) (keys int64, err error) {
	if !hidesStrays(master) {
		return 0, nil
	}
	if keys, err = keysOutside(ctx, conn, master.Slots); err == nil && keys > 0 {
		keys, err = keysOutside(ctx, conn, cluster.AllSlots()) // it may be importing some
	}
	if cluster.Refused(err) {
		return 0, nil
	}
	return keys, err
}

// HiddenKeys returns the number of stray keys that show only in the total, for
// each reachable master that has any.
func HiddenKeys(ctx context.Context, client *cluster.Client, s *cluster.Snapshot) (map[cluster.NodeID]int64, error) {
	masters, hidden := s.LiveMasters(), map[cluster.NodeID]int64{}
	keys, err := each.Map(masters, func(master *cluster.Node) (int64, error) { return hiddenOn(ctx, client.Conn(master), master) })
	for i, master := range masters {
		if keys[i] > 0 {
			hidden[master.ID] = keys[i]
		}
	}
	return hidden, err
}

// CountForeign is [Count] for slots that a master may not own, with hidden keys.
// To see those it opens and closes slots within a transaction, so nothing else
// may be moving slots.
func CountForeign(ctx context.Context, conn cluster.Conn, master *cluster.Node, slots cluster.SlotSet) (Counts, error) {
	counts, err := Count(ctx, conn, Databases(master), slots)
	if err != nil || slots.IsZero() {
		return counts, err
	}
	if keys, err := hiddenOn(ctx, conn, master); err != nil || keys == 0 {
		return counts, err
	}
	closed := slots.Minus(master.Slots).Minus(master.View.Open())
	for chunk := range slices.Chunk(slices.Collect(closed.All()), slotsPerPipeline/4) {
		if err := addHidden(ctx, conn, master.ID, chunk, counts); err != nil {
			return nil, err
		}
	}
	return counts, nil
}

func addHidden(ctx context.Context, conn cluster.Conn, self cluster.NodeID, slots []cluster.Slot, counts Counts) error {
	results, err := pipeline.Transact(ctx, conn, list.FlatMap(slots, func(slot cluster.Slot) []cluster.Command {
		number := strconv.Itoa(int(slot))
		return []cluster.Command{{"CLUSTER", "SETSLOT", number, "IMPORTING", string(self)}, countCommand(slot), {"CLUSTER", "SETSLOT", number, "STABLE"}}
	})...)
	for i := 1; i < len(results); i += 3 {
		if count := results[i].Int(); count > 0 {
			counts[slots[i/3]] = count
		}
	}
	return err
}

// All counts every key of a node. Own is its slots or, for a replica, its master's. Hidden is the number
// of keys that a replica does not count by slot. As for [CountForeign], nothing else may be moving slots.
func All(ctx context.Context, conn cluster.Conn, node *cluster.Node, own cluster.SlotSet) (counts Counts, hidden int64, err error) {
	databases, slots := Databases(node), own
	for _, database := range databases {
		if !allKeysWithin(ctx, conn.Database(database), own) {
			slots = cluster.AllSlots()
		}
	}
	if node.IsMaster() {
		counts, err = CountForeign(ctx, conn, node, slots)
		return counts, 0, err
	}
	if counts, err = Count(ctx, conn, databases, slots); err == nil && hidesStrays(node) {
		if hidden, err = hiddenOnReplica(ctx, conn, own); compat.Is(err, compat.Denied, compat.UnknownCommand) {
			hidden, err = max(node.Info.Keys()-Total(counts), 0), nil // less exact, if it takes writes
		}
	}
	return counts, hidden, err
}

// hiddenOnReplica reads the total from INFO, since a replica's DBSIZE leaves those keys out.
func hiddenOnReplica(ctx context.Context, conn cluster.Conn, own cluster.SlotSet) (int64, error) {
	inSlots, info, err := countWith(ctx, conn, own, cluster.Command{"INFO", "keyspace"})
	_, fields, _ := strings.Cut(info.Text(), "db0:")
	return cluster.Info{"db0": fields}.Keys() - inSlots, err
}
