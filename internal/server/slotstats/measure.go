package slotstats

import (
	"context"
	"maps"
	"math"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	keysPerPipeline = 1024
	// GETKEYSINSLOT has no cursor, so a longer listing would stall the server.
	longestListing = 16 * keysPerPipeline
	sampledKeys    = 256
	// The default of 5 misjudges a collection whose elements differ in size.
	elementsPerKey = "64"
)

// Key is a key and the memory that it takes.
type Key struct {
	Name  string
	Slot  cluster.Slot
	Bytes int64
}

// Measure calls visit for each key of the counted slots, perhaps twice. It costs
// a command for each key.
func Measure(ctx context.Context, conn cluster.Conn, databases []int, counts Counts, visit func(Key)) error {
	return measureSome(ctx, conn, databases, counts, everyKey, visit)
}

func everyKey(string) bool { return true }

func measureSome(ctx context.Context, conn cluster.Conn, databases []int, counts Counts, wanted func(name string) bool, visit func(Key)) error {
	listable := list.Filter(slices.Sorted(maps.Keys(counts)), func(slot cluster.Slot) bool { return counts[slot] <= longestListing })
	for _, database := range databases {
		conn := conn.Database(database)
		first, listed := 0, int64(0)
		for i, slot := range listable {
			if listed += counts[slot]; listed < keysPerPipeline && i < len(listable)-1 {
				continue
			}
			names, err := List(ctx, conn, listable[first:i+1], func(cluster.Slot) int { return 2 * longestListing })
			if err != nil {
				return err
			}
			if err := measureKeys(ctx, conn, list.Filter(names, wanted), visit); err != nil {
				return err
			}
			first, listed = i+1, 0
		}
		if err := measureByScan(ctx, conn, Slots(counts).Minus(cluster.SlotsOf(listable...)), wanted, visit); err != nil {
			return err
		}
	}
	return nil
}

func measureByScan(ctx context.Context, conn cluster.Conn, slots cluster.SlotSet, wanted func(name string) bool, visit func(Key)) error {
	for cursor, more := "0", !slots.IsZero(); more; more = cursor != "0" {
		reply := conn.Do(ctx, "SCAN", cursor, "COUNT", strconv.Itoa(keysPerPipeline))
		page := reply.Items()
		if len(page) != 2 {
			return reply.Err
		}
		cursor = page[0].Text()
		names := slices.DeleteFunc(page[1].Strings(), func(name string) bool { return !slots.Has(cluster.KeySlot(name)) || !wanted(name) })
		if err := measureKeys(ctx, conn, names, visit); err != nil {
			return err
		}
	}
	return nil
}

// measureKeys passes over the keys that have gone since they were listed.
func measureKeys(ctx context.Context, conn cluster.Conn, names []string, visit func(Key)) error {
	for chunk := range slices.Chunk(names, keysPerPipeline) {
		commands := list.Map(chunk, func(name string) cluster.Command {
			return cluster.Command{"MEMORY", "USAGE", name, "SAMPLES", elementsPerKey}
		})
		replies := conn.Pipeline(ctx, commands...)
		if compat.Is(replies.Err(), compat.Moved) { // the node may be importing the slot
			replies, _ = pipeline.TryAsking(ctx, conn, commands...)
		}
		for i, reply := range replies {
			if reply.Err != nil && !compat.Is(reply.Err, compat.Ask, compat.Moved) {
				return reply.Err
			}
			if reply.Int() > 0 {
				visit(Key{chunk[i], cluster.KeySlot(chunk[i]), reply.Int()})
			}
		}
	}
	return nil
}

// OrdinaryBytes returns a lower bound on the memory that the typical keys of a database
// take, from a random sample. The rest of the node's memory may be in a few big keys.
func OrdinaryBytes(ctx context.Context, conn cluster.Conn, keys int64) (int64, error) {
	replies := conn.Pipeline(ctx, slices.Repeat([]cluster.Command{{"RANDOMKEY"}}, sampledKeys)...)
	if err := replies.Err(); err != nil {
		return 0, err
	}
	var sum, squares, biggest float64
	err := measureKeys(ctx, conn, list.Map(replies, cluster.Reply.Text), func(key Key) {
		bytes := float64(key.Bytes)
		sum, squares, biggest = sum+bytes, squares+bytes*bytes, max(biggest, bytes)
	})
	mean := sum / sampledKeys
	standardError := math.Sqrt(max(squares/sampledKeys-mean*mean, 0) / sampledKeys)
	// The biggest is left out, since on a node with few keys it may be the big key
	// that the caller is looking for.
	return int64(max((mean-2*standardError)*float64(keys)-biggest, 0)), err
}
