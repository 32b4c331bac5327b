package cli

import (
	"context"
	"time"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// open returns the cluster at the given ADDR arguments. It connects only when it is used.
func (a *app) open(ctx context.Context, args ...string) (*ops.Cluster, error) {
	options, addresses, err := a.connection.options(ctx, a, args...)
	if err != nil {
		return nil, err
	}
	return a.newCluster(options, addresses), nil
}

func (a *app) newCluster(options cluster.Options, addresses []cluster.Address) *ops.Cluster {
	c := &ops.Cluster{
		Client: cluster.NewClient(options, addresses...), Given: addresses, DryRun: a.dryRun, PreferIPv6: a.connection.ipv6,
		SettleTimeout: time.Duration(a.limits.settle), SyncTimeout: time.Duration(a.limits.sync), Consent: &a.consent, Report: a.console.Report,
	}
	a.atExit(c.Close)
	return c
}

// observe starts a command that reports on the nodes as they are.
func (a *app) observe(ctx context.Context, addr string) (*ops.Cluster, error) {
	c, err := a.open(ctx, addr)
	if err != nil {
		return nil, err
	}
	return c, c.ObserveNow(ctx)
}

// observeReady starts a command that needs the chosen nodes, if they are alive.
func (a *app) observeReady(ctx context.Context, addr string, needs func(*cluster.Snapshot, *cluster.Node) bool) (*ops.Cluster, error) {
	c, err := a.open(ctx, addr)
	if err != nil {
		return nil, err
	}
	return c, c.ObserveReady(ctx, nodestate.Wait{Needs: needs})
}

// needsOwners is for a command that works with the keys, and with no role.
func needsOwners(_ *cluster.Snapshot, node *cluster.Node) bool { return !node.Slots.IsZero() }

// prepareMove also shows the check that redis-cli prints before the given activity.
func (a *app) prepareMove(ctx context.Context, c *ops.Cluster, flags moveFlags, activity string, listing bool) (*ops.Mover, error) {
	mover, err := c.PrepareMove(ctx, flags.options)
	a.console.Show(ui.ClassicCheck{Snapshot: c.Snapshot, Listing: listing})
	if is[*health.UnhealthyError](err) {
		return nil, inClassic(err, "*** Please fix your cluster problems before %s", activity)
	}
	return mover, err
}
