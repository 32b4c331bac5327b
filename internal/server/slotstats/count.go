// Package slotstats measures what slots hold, in pipelines short enough that
// clients do not notice.
package slotstats

import (
	"context"
	"maps"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// A server answers this many COUNTKEYSINSLOT in about a millisecond.
const slotsPerPipeline = 1024

// Counts holds the number of keys in each slot that has any.
type Counts = map[cluster.Slot]int64

// Slots returns the slots that have keys.
func Slots(counts Counts) cluster.SlotSet {
	return cluster.SlotsOf(slices.Collect(maps.Keys(counts))...)
}

// Within returns the counts of some slots.
func Within(counts Counts, slots cluster.SlotSet) Counts {
	subset := Counts{}
	for slot := range slots.All() {
		if count := counts[slot]; count > 0 {
			subset[slot] = count
		}
	}
	return subset
}

// Count counts a node's keys in the given slots, over the given databases.
func Count(ctx context.Context, conn cluster.Conn, databases []int, slots cluster.SlotSet) (Counts, error) {
	counts := Counts{}
	for _, database := range databases {
		for chunk := range slices.Chunk(slices.Collect(slots.All()), slotsPerPipeline) {
			replies := conn.Database(database).Pipeline(ctx, list.Map(chunk, countCommand)...)
			if err := replies.Err(); err != nil {
				return nil, err
			}
			for i, reply := range replies {
				if count := reply.Int(); count > 0 {
					counts[chunk[i]] += count
				}
			}
		}
	}
	return counts, nil
}

func countCommand(slot cluster.Slot) cluster.Command {
	return cluster.Command{"CLUSTER", "COUNTKEYSINSLOT", strconv.Itoa(int(slot))}
}

// ListCommand returns the command that lists up to count keys of a slot.
func ListCommand(slot cluster.Slot, count int) cluster.Command {
	return cluster.Command{"CLUSTER", "GETKEYSINSLOT", strconv.Itoa(int(slot)), strconv.Itoa(count)}
}

// List returns names of keys in the slots, up to a limit for each slot.
func List(ctx context.Context, conn cluster.Conn, slots []cluster.Slot, limit func(cluster.Slot) int) ([]string, error) {
	replies := conn.Pipeline(ctx, list.Map(slots, func(slot cluster.Slot) cluster.Command { return ListCommand(slot, limit(slot)) })...)
	return list.FlatMap(replies, cluster.Reply.Strings), replies.Err()
}

// BytesPerKey returns the average memory of a node's keys.
func BytesPerKey(node *cluster.Node) int64 {
	return nodestate.DataBytes(node.Info) / max(node.Info.Keys(), 1)
}

// Databases returns the databases in which a node had keys when it was observed.
// If it was not permitted to say, that is database 0.
func Databases(node *cluster.Node) []int {
	if !compat.Known(node.Info.Version()) {
		return []int{0}
	}
	return node.Info.Databases()
}

// Foreign counts, on every reachable master, the keys in slots that it does not claim.
func Foreign(ctx context.Context, client *cluster.Client, s *cluster.Snapshot) (map[cluster.NodeID]Counts, error) {
	masters := s.LiveMasters()
	counts, err := each.Map(masters, func(master *cluster.Node) (Counts, error) {
		conn := client.Conn(master)
		suspect := slices.DeleteFunc(Databases(master), func(database int) bool {
			return allKeysWithin(ctx, conn.Database(database), master.Slots)
		})
		return Count(ctx, conn, suspect, cluster.AllSlots().Minus(master.Slots))
	})
	if err != nil {
		return nil, err
	}
	foreign := map[cluster.NodeID]Counts{}
	for i, master := range masters {
		if len(counts[i]) > 0 {
			foreign[master.ID] = counts[i]
		}
	}
	return foreign, nil
}

// allKeysWithin is a fast path for a node with few slots: if their keys add up to its total
// at one instant, no other slot has any. False does not prove that another slot has keys.
func allKeysWithin(ctx context.Context, conn cluster.Conn, slots cluster.SlotSet) bool {
	if slots.Len() > 2*slotsPerPipeline {
		return false
	}
	keys, err := keysOutside(ctx, conn, slots)
	return err == nil && keys == 0
}

// keysOutside returns a node's total less its keys in the slots, at one instant.
func keysOutside(ctx context.Context, conn cluster.Conn, slots cluster.SlotSet) (int64, error) {
	inSlots, size, err := countWith(ctx, conn, slots, cluster.Command{"DBSIZE"})
	return size.Int() - inSlots, err
}

// countWith counts the keys in the slots and runs one more command, in one transaction.
func countWith(ctx context.Context, conn cluster.Conn, slots cluster.SlotSet, last cluster.Command) (keys int64, reply cluster.Reply, err error) {
	results, err := pipeline.Transact(ctx, conn, append(list.Map(slices.Collect(slots.All()), countCommand), last)...)
	if err != nil {
		return 0, cluster.Reply{}, err
	}
	return list.Sum(results[:len(results)-1], cluster.Reply.Int), results[len(results)-1], nil
}

// Sizes holds one measure of each slot that has any.
type Sizes = map[cluster.Slot]int64

// Total adds up sizes.
func Total(sizes Sizes) (total int64) {
	for _, size := range sizes {
		total += size
	}
	return total
}
