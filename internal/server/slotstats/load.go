package slotstats

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Metric is a kind of load.
type Metric string

// The metrics.
const (
	Keys   Metric = "keys"
	Memory Metric = "memory" // in bytes
	CPU    Metric = "cpu"    // in microseconds a second
)

// Source says how a load was found.
type Source string

const (
	fromSlotStats Source = "slot-stats" // CLUSTER SLOT-STATS
	fromCounts    Source = "counted"    // CLUSTER COUNTKEYSINSLOT
	fromSamples   Source = "sampled"    // MEMORY USAGE

	// DefaultCPUWindow is how long the masters are watched for [CPU].
	DefaultCPUWindow = 5 * time.Second
	// In percent. A key may take other memory once it has moved, and traffic varies.
	memoryNoise, cpuNoise = 1, 5
	// In microseconds a second, over all masters. Less is too few commands to judge by.
	leastCPU = 1000
)

// Load is the load of a cluster's slots, and how it was found.
type Load struct {
	Figures
	By     Metric
	Source Source
}

// Figures converts to the Load of package rebalance, which documents it.
type Figures struct {
	Sizes Sizes
	Noise float64
	Bytes Sizes
	Room  map[cluster.NodeID]int64
}

// MeasureLoad measures what is to be even. That is enough to tell whether any slot must move.
// All masters are measured in the same way, since the ways count different overheads.
func MeasureLoad(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, by Metric, cpuWindow time.Duration) (load Load, err error) {
	load = Load{By: by, Source: fromSlotStats}
	read := func(statistic string, fallback Source, measure func(context.Context, cluster.Conn, *cluster.Node) (Sizes, error)) {
		load.Sizes, err = fromOwners(s, func(owner *cluster.Node) (Sizes, error) { return slotStats(ctx, client.Conn(owner), owner, statistic) })
		if errors.Is(err, errNoMetric) {
			load.Source = fallback
			load.Sizes, err = fromOwners(s, func(owner *cluster.Node) (Sizes, error) { return measure(ctx, client.Conn(owner), owner) })
		}
	}
	switch by {
	case Keys:
		read("key-count", fromCounts, countOwn)
	case Memory:
		read("memory-bytes", fromSamples, sampleMemory)
		load.Bytes, load.Noise = load.Sizes, memoryNoise
	case CPU:
		load.Sizes, err = cpuRates(ctx, client, s, cpuWindow)
		if load.Noise = cpuNoise; Total(load.Sizes) < leastCPU {
			load.Sizes = nil
		}
	default:
		err = fmt.Errorf("there is no metric %q", by)
	}
	return load, err
}

func countOwn(ctx context.Context, conn cluster.Conn, owner *cluster.Node) (Counts, error) {
	return Count(ctx, conn, Databases(owner), owner.Slots)
}

// AddMemory adds what moving each slot would cost, and each master's room. It measures
// memory only if some master could not take all that another has. Otherwise all the keys of
// a master count the same.
func (l *Load) AddMemory(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, rooms map[cluster.NodeID]int64) (err error) {
	if l.Room = rooms; l.By == Memory {
		return nil
	}
	leastRoom := slices.Min(append(slices.Collect(maps.Values(rooms)), math.MaxInt64))
	if slices.ContainsFunc(s.Masters(), func(n *cluster.Node) bool { return nodestate.DataBytes(n.Info) > leastRoom }) {
		memory, err := MeasureLoad(ctx, client, s, Memory, 0)
		if l.Bytes = memory.Bytes; !cluster.Unavailable(err) {
			return err
		}
	}
	l.Bytes, err = fromOwners(s, func(owner *cluster.Node) (Sizes, error) {
		sizes, err := countOwn(ctx, client.Conn(owner), owner)
		average := max(BytesPerKey(owner), 1)
		for slot := range sizes {
			sizes[slot] *= average
		}
		return sizes, err
	})
	return err
}

var errNoMetric = errors.New("no such slot statistic")

// cpuRates returns the microseconds a second that commands spend on each slot during the window.
func cpuRates(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, window time.Duration) (Sizes, error) {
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

func slotStats(ctx context.Context, conn cluster.Conn, owner *cluster.Node, metric string) (Sizes, error) {
	if lacksSlotStats(owner.Info.Version()) {
		return nil, errNoMetric
	}
	sizes := Sizes{}
	for chunk := range slices.Chunk(slices.Collect(owner.Slots.All()), slotsPerPipeline) {
		reply := conn.Do(ctx, "CLUSTER", "SLOT-STATS", "SLOTSRANGE", strconv.Itoa(int(chunk[0])), strconv.Itoa(int(chunk[len(chunk)-1])))
		switch {
		case cluster.Unavailable(reply.Err):
			return nil, fmt.Errorf("%w: %w", errNoMetric, reply.Err)
		case reply.Err != nil:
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

func fromOwners(s *cluster.Snapshot, measure func(owner *cluster.Node) (Sizes, error)) (Sizes, error) {
	byOwner, err := list.MapAtOnce(s.Filter(func(n *cluster.Node) bool { return n.IsMaster() && !n.Slots.IsZero() }), measure)
	if err != nil {
		return nil, err
	}
	all := Sizes{}
	for _, sizes := range byOwner {
		maps.Copy(all, sizes)
	}
	return all, nil
}
