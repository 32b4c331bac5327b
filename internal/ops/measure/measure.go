// Package measure finds the load of every slot, for a rebalance by load.
package measure

import (
	"context"
	"fmt"
	"time"

	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
)

// Metric is a kind of load.
type Metric string

// The metrics.
const (
	Keys   Metric = "keys"
	Memory Metric = "memory" // in bytes
	CPU    Metric = "cpu"    // in microseconds a second
)

const (
	// DefaultCPUWindow is how long the masters are watched for [CPU].
	DefaultCPUWindow = 5 * time.Second
	// In percent. A key may take other memory once it has moved, and traffic varies.
	memoryNoise, cpuNoise = 1, 5
	// In microseconds a second, over all masters. Less is too few commands to judge by.
	leastCPU = 1000
)

// Load is the load of a cluster's slots, and how it was found.
type Load struct {
	rebalance.Load
	By     Metric
	Source slotstats.Source
}

// Sizes measures what is to be even. That is enough to tell whether any slot must move.
func Sizes(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, by Metric, cpuWindow time.Duration) (load Load, err error) {
	switch load.By = by; by {
	case Keys:
		load.Sizes, load.Source, err = slotstats.Keys(ctx, client, s)
	case Memory:
		load.Sizes, load.Source, err = slotstats.Memory(ctx, client, s)
		load.Bytes, load.Noise = load.Sizes, memoryNoise
	case CPU:
		load.Sizes, err = slotstats.CPU(ctx, client, s, cpuWindow)
		if load.Source, load.Noise = slotstats.SlotStats, cpuNoise; slotstats.Total(load.Sizes) < leastCPU {
			load.Sizes = nil
		}
	default:
		err = fmt.Errorf("there is no metric %q", by)
	}
	return load, err
}

// AddMemory adds what moving each slot would cost, and each master's room. It measures
// memory only if some master could not take all that another has.
func (l *Load) AddMemory(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, rooms map[cluster.NodeID]int64) (err error) {
	if l.Room = rooms; l.By == Memory {
		return nil
	}
	var most int64
	for _, master := range s.Masters() {
		most = max(most, nodestate.DataBytes(master.Info))
	}
	for _, room := range rooms {
		if room < most {
			if l.Bytes, _, err = slotstats.Memory(ctx, client, s); !cluster.Unavailable(err) {
				return err
			}
			break
		}
	}
	l.Bytes, err = slotstats.AverageMemory(ctx, client, s)
	return err
}
