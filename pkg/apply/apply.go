// Package apply takes whatever is there to a balanced cluster of exactly the given servers, as
// "rcm apply" does. It keeps no state and is safe to repeat, so it suits the reconcile loop of an operator.
package apply

import (
	"context"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/load"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// ErrUnlisted means that the cluster has members that are not among the servers, and Prune is not set.
var ErrUnlisted = membership.ErrUnlisted

// Options say what the cluster is to be.
type Options struct {
	Servers  []cluster.Address
	Replicas int
	// Via leads to the cluster if none of the servers is a member yet.
	Via []cluster.Address
	// Prune empties and removes the members that are not among the servers, and stops them unless NoShutdown
	// is set. A client that reads the slot map from an emptied server fails until it reads it from another.
	Prune, NoShutdown bool
	// Wait is for servers that are still starting, and for the lock. Run then fails with [cluster.ErrLocked].
	Wait time.Duration
	// DryRun changes nothing, and returns the result to expect.
	DryRun bool

	// Zones are by server or, with port 0, by host. Weights are by any server of a shard, and 1 by default.
	Zones   map[cluster.Address]string
	Weights map[cluster.Address]float64
	// By is what is to be even. The default is the number of slots.
	By load.Metric
	// Move says how slots move. What it allows is allowed in every step, and any other risk is an
	// error. Its Report is told only of notices.
	Move reshard.Options
}

// Result is what a run has done.
type Result struct {
	// Changed is false if the servers were that cluster already.
	Changed bool
	// Slots is the number that have a new owner.
	Slots int
	// Removed are the members that Prune has taken out.
	Removed []*cluster.Node
	// Snapshot is the cluster afterwards. It is nil in a dry run.
	Snapshot *cluster.Snapshot
}

// Run returns once every server shows the result. If it fails or ctx ends, another Run does what is left.
func Run(ctx context.Context, connection cluster.Options, o Options) (Result, error) {
	c := &ops.Cluster{
		Client: cluster.NewClient(connection, o.Servers...), Given: o.Servers, DryRun: o.DryRun, Consent: &risk.Consent{Flags: ops.AllowedBy(o.Move)},
		Report: func(event ops.Event) {
			if notice, ok := event.(ops.Notice); ok && o.Move.Report != nil {
				o.Move.Report(reshard.Notice{Level: notice.Level, Text: notice.Text.String()})
			}
		},
	}
	defer c.Close()
	ctx = c.Guard(ctx)
	plan, err := c.PlanApply(ctx, o.forOps())
	if err == nil {
		err = c.Consent.Require(plan.Review.Risks...)
	}
	if err != nil {
		return Result{}, err
	}
	result := Result{Changed: !plan.Review.Harmless, Slots: plan.Balance.Len(), Removed: plan.Pruned}
	if o.DryRun {
		return result, nil
	}
	if _, err := plan.Run(ctx); err != nil {
		return Result{}, err
	}
	result.Snapshot = c.Snapshot
	return result, nil
}

func (o Options) forOps() ops.ApplyOptions {
	options := ops.ApplyOptions{Servers: o.Servers, Via: o.Via, Replicas: o.Replicas, Prune: o.Prune, ShutDown: !o.NoShutdown, Wait: o.Wait}
	options.Balance = ops.RebalanceOptions{Threshold: ops.DefaultThreshold, By: slotstats.Metric(o.By), CPUWindow: slotstats.DefaultCPUWindow, Move: o.Move}
	for place, zone := range o.Zones {
		options.Zones = append(options.Zones, ops.Zone{Place: ops.Place(place), Name: zone})
	}
	for server, weight := range o.Weights {
		options.Balance.Weights = append(options.Balance.Weights, ops.Weight{Node: server.String(), Amount: weight})
	}
	return options
}
