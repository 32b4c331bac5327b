// Package load measures what the slots of a running cluster hold or cost, for
// [rebalance.PlanLoad].
package load

import (
	"cmp"
	"context"
	"time"

	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// Metric is what is to be even.
type Metric string

// The metrics.
const (
	Keys Metric = "keys"
	// Memory is in bytes. It is sampled where the servers do not count it.
	Memory Metric = "memory"
	// CPU is in microseconds a second. It needs Valkey 8 or Redis 8.2, with
	// cluster-slot-stats-enabled. A cluster that is nearly idle has no load.
	CPU Metric = "cpu"
)

// Options say what to measure.
type Options struct {
	By Metric
	// CPUWindow is how long the masters are watched for [CPU]. The default is 5 seconds.
	CPUWindow time.Duration
	// AllowEviction must be the same as in [reshard.Options].
	AllowEviction bool
}

// Measure fills every field of a load, as "rcm rebalance --by" does. It changes nothing.
// The snapshot is the one from [reshard.Mover.Prepare].
func Measure(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, options Options) (rebalance.Load, error) {
	load, err := slotstats.MeasureLoad(ctx, client, s, slotstats.Metric(options.By), cmp.Or(options.CPUWindow, slotstats.DefaultCPUWindow))
	if err == nil {
		err = load.AddMemory(ctx, client, s, reshard.NewMover(client, reshard.Options{AllowEviction: options.AllowEviction}).Room(s))
	}
	return rebalance.Load(load.Figures), err
}
