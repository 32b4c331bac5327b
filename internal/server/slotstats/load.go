package slotstats

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Source says how sizes were found.
type Source string

// The sources.
const (
	SlotStats Source = "slot-stats" // CLUSTER SLOT-STATS
	Counted   Source = "counted"    // CLUSTER COUNTKEYSINSLOT
	Sampled   Source = "sampled"    // MEMORY USAGE
)

// Sizes holds one measure of each slot that has any.
type Sizes = map[cluster.Slot]int64

// Total adds up sizes.
func Total(sizes Sizes) (total int64) {
	for _, size := range sizes {
		total += size
	}
	return total
}

// errNoMetric means that a node's CLUSTER SLOT-STATS lacks a metric, or that it
// lacks the command.
var errNoMetric = errors.New("no such slot statistic")

// Keys counts the keys in every slot, over all databases.
func Keys(ctx context.Context, client *cluster.Client, s *cluster.Snapshot) (Sizes, Source, error) {
	if sizes, err := statistic(ctx, client, s, "key-count"); !errors.Is(err, errNoMetric) {
		return sizes, SlotStats, err
	}
	sizes, err := fromOwners(s, func(owner *cluster.Node) (Sizes, error) {
		return Count(ctx, client.Conn(owner), Databases(owner), owner.Slots)
	})
	return sizes, Counted, err
}

// Memory returns the bytes that the keys of every slot take. All masters are
// measured in the same way, since the two ways count different overheads.
func Memory(ctx context.Context, client *cluster.Client, s *cluster.Snapshot) (Sizes, Source, error) {
	if sizes, err := statistic(ctx, client, s, "memory-bytes"); !errors.Is(err, errNoMetric) {
		return sizes, SlotStats, err
	}
	sizes, err := fromOwners(s, func(owner *cluster.Node) (Sizes, error) { return sampleMemory(ctx, client.Conn(owner), owner) })
	return sizes, Sampled, err
}

// AverageMemory is a cheap guess at [Memory]: all keys of a master count the same.
func AverageMemory(ctx context.Context, client *cluster.Client, s *cluster.Snapshot) (Sizes, error) {
	return fromOwners(s, func(owner *cluster.Node) (Sizes, error) {
		sizes, err := Count(ctx, client.Conn(owner), Databases(owner), owner.Slots)
		average := max(nodestate.DataBytes(owner.Info)/max(owner.Info.Keys(), 1), 1)
		for slot := range sizes {
			sizes[slot] *= average
		}
		return sizes, err
	})
}

// CPU returns the microseconds a second that commands spend on every slot, over
// the given time from now.
func CPU(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, window time.Duration) (Sizes, error) {
	start := time.Now()
	before, err := cpuTotals(ctx, client, s)
	if err != nil {
		return nil, err
	}
	if err := poll.Sleep(ctx, window); err != nil {
		return nil, err
	}
	seconds := time.Since(start).Seconds()
	after, err := cpuTotals(ctx, client, s)
	rates := Sizes{}
	for slot, total := range after {
		if total < before[slot] {
			return nil, fmt.Errorf("the statistics of %s were reset meanwhile; run this again", s.Owner(slot))
		}
		if total > before[slot] {
			rates[slot] = max(int64(float64(total-before[slot])/seconds+0.5), 1)
		}
	}
	return rates, err
}

func cpuTotals(ctx context.Context, client *cluster.Client, s *cluster.Snapshot) (Sizes, error) {
	return fromOwners(s, func(owner *cluster.Node) (Sizes, error) {
		totals, err := slotStats(ctx, client.Conn(owner), owner, "cpu-usec")
		switch {
		case !errors.Is(err, errNoMetric) || compat.Is(err, compat.Denied):
			return totals, err
		case lacksSlotStats(owner.Info.Version()):
			return nil, fmt.Errorf("%s runs %s, and only Valkey 8 and Redis 8.2 or later count CPU time by slot; use --by keys or --by memory", owner, owner.Info.Version())
		case cluster.Unavailable(err):
			return nil, err
		}
		return nil, fmt.Errorf("%s does not count CPU time by slot; set cluster-slot-stats-enabled to yes on every node (on Redis, to cpu unless it restarts)", owner)
	})
}

// lacksSlotStats is false for an unknown version, which is worth asking.
func lacksSlotStats(version cluster.Version) bool {
	return compat.Known(version) && !compat.SlotStats.In(version)
}

func statistic(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, metric string) (Sizes, error) {
	return fromOwners(s, func(owner *cluster.Node) (Sizes, error) { return slotStats(ctx, client.Conn(owner), owner, metric) })
}

func slotStats(ctx context.Context, conn cluster.Conn, owner *cluster.Node, metric string) (Sizes, error) {
	if lacksSlotStats(owner.Info.Version()) {
		return nil, errNoMetric
	}
	sizes := Sizes{}
	for chunk := range slices.Chunk(slices.Collect(owner.Slots.All()), slotsPerPipeline) {
		reply := conn.Do(ctx, "CLUSTER", "SLOT-STATS", "SLOTSRANGE", strconv.Itoa(int(chunk[0])), strconv.Itoa(int(chunk[len(chunk)-1])))
		if cluster.Unavailable(reply.Err) {
			return nil, fmt.Errorf("%w: %w", errNoMetric, reply.Err)
		}
		if reply.Err != nil {
			return nil, reply.Err
		}
		for _, entry := range reply.Items() {
			parts := entry.Items()
			if len(parts) != 2 {
				return nil, errNoMetric
			}
			value, has := parts[1].Fields()[metric]
			if !has {
				return nil, errNoMetric
			}
			if value.Int() > 0 {
				sizes[cluster.Slot(parts[0].Int())] = value.Int()
			}
		}
	}
	return sizes, nil
}

// fromOwners measures all masters with slots at once.
func fromOwners(s *cluster.Snapshot, measure func(owner *cluster.Node) (Sizes, error)) (Sizes, error) {
	byOwner, err := each.Map(s.Filter(func(n *cluster.Node) bool { return n.IsMaster() && !n.Slots.IsZero() }), measure)
	if err != nil {
		return nil, err
	}
	all := Sizes{}
	for _, sizes := range byOwner {
		maps.Copy(all, sizes)
	}
	return all, nil
}
