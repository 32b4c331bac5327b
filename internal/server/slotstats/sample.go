package slotstats

import (
	"cmp"
	"context"
	"hash/crc32"
	"maps"
	"math"
	"math/bits"
	"slices"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// A slot with more than twice this many keys has a sample of them measured.
const keysPerSample = 32

// tally is the measured keys of one slot.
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
