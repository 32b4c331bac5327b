package slotstats

import (
	"cmp"
	"context"
	"hash/crc32"
	"maps"
	"math"
	"math/bits"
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
	// A slot with more than twice this many keys has a sample of them measured.
	keysPerSample = 32
	// The default of 5 misjudges a collection whose elements differ in size.
	elementsPerKey = "64"
)

// Key is a key and the memory that it takes.
type Key struct {
	Name  string
	Slot  cluster.Slot
	Bytes int64
}

// Measure calls visit for each key of the counted slots, perhaps twice, at a command for each key.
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
	// The biggest is left out: on a node with few keys, it may be the one that the caller looks for.
	return int64(max((mean-2*standardError)*float64(keys)-biggest, 0)), err
}

type tally struct{ keys, bytes, squares float64 }

// sampleMemory estimates the bytes in each of a master's slots.
//
// Every name is listed, because the first keys that a server gives are its newest
// or the first in the alphabet. A key is measured if its name hashes to the
// sample, so the same keys are measured on any node and in any run.
func sampleMemory(ctx context.Context, conn cluster.Conn, owner *cluster.Node) (Sizes, error) {
	counts, err := countOwn(ctx, conn, owner)
	if err != nil {
		return nil, err
	}
	stride := func(slot cluster.Slot) uint32 { return 1 << max(bits.Len64(uint64(counts[slot]/keysPerSample))-1, 0) }
	inSample := func(name string) bool { return mix(name)%stride(cluster.KeySlot(name)) == 0 }
	tallies, err := tallyKeys(ctx, conn, owner, counts, inSample)
	if err != nil {
		return nil, err
	}
	sizes := estimate(counts, tallies)

	sampled := maps.Clone(counts)
	maps.DeleteFunc(sampled, func(slot cluster.Slot, _ int64) bool { return stride(slot) == 1 })
	measureWhole := func(isUncertain func(cluster.Slot) bool) error {
		uncertain := maps.Clone(sampled)
		maps.DeleteFunc(uncertain, func(slot cluster.Slot, _ int64) bool { return !isUncertain(slot) })
		maps.DeleteFunc(sampled, func(slot cluster.Slot, _ int64) bool { return isUncertain(slot) })
		exact, err := tallyKeys(ctx, conn, owner, uncertain, everyKey)
		maps.Copy(sizes, estimate(uncertain, exact))
		return err
	}

	// A sample that includes a large key has a high standard error, so its slot is measured in full.
	const tolerated, unexplained = 0.0025, 0.05
	guess := float64(Total(sizes))
	if err := measureWhole(func(slot cluster.Slot) bool {
		return tallies[slot].standardError(counts[slot]) > guess*tolerated/math.Sqrt(float64(len(counts)))
	}); err != nil {
		return nil, err
	}
	// A sample may also miss a large key. Two signs of that call for measuring every
	// slot in full. The first estimate was too high: sampled large keys inflate it by
	// about what the missed ones take. Or INFO shows more data than was found.
	total := float64(Total(sizes))
	dataset := float64(owner.Info.Int("used_memory") - owner.Info.Int("used_memory_overhead"))
	missedBigKeys := guess > total*(1+2*tolerated) || dataset > total*(1+unexplained)
	return sizes, measureWhole(func(cluster.Slot) bool { return missedBigKeys })
}

// mix hashes a name so that the low bits are independent of its slot. A plain
// CRC32 is linear, like the slot's CRC16, so it is multiplied.
func mix(name string) uint32 { return crc32.ChecksumIEEE([]byte(name)) * 0x9e3779b1 >> 8 }

func tallyKeys(ctx context.Context, conn cluster.Conn, owner *cluster.Node, counts Counts, wanted func(name string) bool) (map[cluster.Slot]tally, error) {
	tallies := map[cluster.Slot]tally{}
	return tallies, measureSome(ctx, conn, Databases(owner), counts, wanted, func(key Key) {
		t, bytes := tallies[key.Slot], float64(key.Bytes)
		tallies[key.Slot] = tally{t.keys + 1, t.bytes + bytes, t.squares + bytes*bytes}
	})
}

func estimate(counts Counts, tallies map[cluster.Slot]tally) Sizes {
	sizes := Sizes{}
	for slot, t := range tallies {
		sizes[slot] = int64(math.Round(t.bytes / t.keys * float64(counts[slot])))
	}
	return sizes
}

// standardError is that of the estimate for a slot with count keys.
func (t tally) standardError(count int64) float64 {
	if t.keys < 2 {
		return math.Inf(1)
	}
	variance := max(t.squares-t.bytes*t.bytes/t.keys, 0) / (t.keys - 1)
	return float64(count) * math.Sqrt(variance/t.keys)
}

// Biggest returns up to limit of the keys in a master's slot, biggest first.
func Biggest(ctx context.Context, conn cluster.Conn, owner *cluster.Node, slot cluster.Slot, limit int) ([]Key, error) {
	counts, err := Count(ctx, conn, Databases(owner), cluster.SlotsOf(slot))
	if err != nil {
		return nil, err
	}
	var biggest []Key
	err = Measure(ctx, conn, Databases(owner), counts, func(key Key) {
		at, seen := slices.BinarySearchFunc(biggest, key, func(a, b Key) int { return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(a.Name, b.Name)) })
		if !seen && at < limit {
			biggest = slices.Insert(biggest, at, key)[:min(len(biggest)+1, limit)]
		}
	})
	return biggest, err
}
