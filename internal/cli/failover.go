package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type failoverOptions struct {
	force, takeover bool
}

func (a *app) newFailoverCommand() *cobra.Command {
	var o failoverOptions
	cmd := &cobra.Command{
		Use:     "failover ADDR NODE",
		GroupID: groupNodes,
		Short:   "Promote a replica in place of its master",
		Long: `Promotes the replica NODE or, if NODE is a master, its best replica, and waits
until every node agrees. No write is lost. A replica that is not in sync is
refused, and one that has diverged or has too little memory is a risk.

--force does without the master, and loses the writes that the replica lacks.
--takeover also does without the other masters' votes. If the old master lives
on behind a partition, the shard has two masters until that heals.`,
		Example: `  rcm failover 10.0.0.1:7000 10.0.0.2:7001
  rcm failover 10.0.0.1:7000 3fa1c2d9 --force`,
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error { return a.failover(cmd.Context(), args[0], args[1], o) },
	}
	cmd.Flags().BoolVar(&o.force, "force", false, "do not wait for the master; may lose writes")
	cmd.Flags().BoolVar(&o.takeover, "takeover", false, "also hold no election; may split the shard")
	a.limits.register(cmd.Flags())
	return cmd
}

func (a *app) failover(ctx context.Context, addr, name string, o failoverOptions) error {
	request := gate.Promotion{Mode: gate.Graceful}
	switch {
	case o.takeover:
		request.Mode, request.Asked = gate.Takeover, risk.Takeover
	case o.force:
		request.Mode, request.Asked = gate.Force, risk.Force
	}
	var needs func(*cluster.Snapshot, *cluster.Node) bool
	if request.Mode != gate.Graceful { // the master may be the very node that hangs
		needs = func(s *cluster.Snapshot, n *cluster.Node) bool {
			named, _ := s.Find(name) // a wrong name is reported below
			return named != nil && n.IsReplica() && (n == named || n.MasterID == named.ID)
		}
	}
	return a.change(ctx, addr, needs, func(ctx context.Context, c *ops.Cluster) (proposal, error) {
		node, err := c.Snapshot.Find(name)
		if err != nil {
			return proposal{}, err
		}
		request.Named = node.IsReplica()
		plan, err := c.PlanFailover(ctx, node, request)
		switch {
		case errors.Is(err, gate.ErrNotInSync):
			return proposal{}, fmt.Errorf("%w; --force promotes it anyway, and loses the writes that it lacks", err)
		case errors.Is(err, gate.ErrNoMajority):
			return proposal{}, fmt.Errorf("%w; --takeover does without one", err)
		case err != nil:
			return proposal{}, err
		}
		name = string(plan.Replica.ID) // under traffic, a second plan could prefer another replica
		view := ui.FailoverOf(plan)
		// A script that forces a failover expects to lose the last writes, and not the shard's data.
		question := ui.Question{Text: "Fail over?", Required: request.Asked != "" && plan.AbandonsData()}
		return proposal{plan: view, risks: plan.Risks, warnings: copyNotes(plan.Copies), question: question, run: func() error {
			if err := c.Failover(ctx, plan); err != nil {
				return err
			}
			view.Done = true
			a.console.Result(view)
			return nil
		}}, nil
	})
}
