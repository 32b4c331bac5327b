package slotstats

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"sync"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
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
	hidden := map[cluster.NodeID]int64{}
	var mu sync.Mutex
	masters := s.LiveMasters()
	return hidden, errors.Join(cluster.AskAll(masters, func(master *cluster.Node) error {
		keys, err := hiddenOn(ctx, client.Conn(master), master)
		mu.Lock()
		defer mu.Unlock()
		if keys > 0 {
			hidden[master.ID] = keys
		}
		return err
	})...)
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
		revealed, err := countHidden(ctx, conn, master.ID, chunk)
		if err != nil {
			return nil, err
		}
		maps.Copy(counts, revealed)
	}
	return counts, nil
}

func countHidden(ctx context.Context, conn cluster.Conn, self cluster.NodeID, slots []cluster.Slot) (Counts, error) {
	var commands []cluster.Command
	for _, slot := range slots {
		number := strconv.Itoa(int(slot))
		commands = append(commands,
			cluster.Command{"CLUSTER", "SETSLOT", number, "IMPORTING", string(self)},
			cluster.Command{"CLUSTER", "COUNTKEYSINSLOT", number},
			cluster.Command{"CLUSTER", "SETSLOT", number, "STABLE"})
	}
	results, err := pipeline.Results(conn.Pipeline(ctx, pipeline.Transaction(commands...)...))
	counts := Counts{}
	for i := 1; i < len(results); i += 3 {
		if count := results[i].Int(); count > 0 {
			counts[slots[i/3]] = count
		}
	}
	return counts, err
}
