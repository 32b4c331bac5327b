package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/inspect"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func (a *app) newCallCommand() *cobra.Command {
	var roles ops.Roles
	call := a.changing(func(ctx context.Context, c *ops.Cluster, args []string) (proposal, error) {
		return a.proposeCall(ctx, c, args[1:], roles)
	})
	cmd := &cobra.Command{
		Use:   "call ADDR COMMAND...",
		Short: "Run a command on every node",
		Long: `Runs a command on all nodes at once, and prints their replies by address. At a
terminal, nodes with equal replies are grouped, unless --verbose is given. It
exits 1 if any node fails or cannot be reached, except the node that a CLUSTER
FORGET names.

Flags may stand anywhere. Words such as -1, -inf and -@all are passed on, and so
is every word after "--". A slow command needs a longer --connect-timeout.`,
		Example: `  rcm call 10.0.0.1:6379 DBSIZE --only-masters
  rcm call 10.0.0.1:6379 CONFIG SET slowlog-log-slower-than -1
  rcm call 10.0.0.1:6379 -- ECHO --json`,
		Args: cobra.ArbitraryArgs, // they are checked once the flags among them are parsed
		RunE: func(cmd *cobra.Command, args []string) error {
			args, err := usage.ParseFlagsAmong(cmd, args)
			if help, _ := cmd.Flags().GetBool("help"); help && err == nil {
				return cmd.Help()
			}
			if err := cmp.Or(err, usage.ArgsAsInUse(cmd, args)); err != nil {
				return err
			}
			return call(cmd, args)
		},
	}
	cmd.Flags().SetInterspersed(false) // ParseFlagsAmong takes over at ADDR
	registerRoles(cmd.Flags(), &roles)
	return cmd
}

func (a *app) proposeCall(ctx context.Context, c *ops.Cluster, command cluster.Command, roles ops.Roles) (proposal, error) {
	if err := c.Observe(ctx, func(s *cluster.Snapshot, n *cluster.Node) bool {
		return roles.Needs(s, n) && !inspect.EndsScript(command) && !inspect.Forgets(command, n)
	}); err != nil {
		return proposal{}, err
	}
	nodes, none := roles.Nodes(c.Snapshot)
	plan := view.CallPlan{Command: inspect.Redacted(command), Nodes: view.NodesOf(nodes)}
	routine := !inspect.Destroys(command) || !a.console.Interactive()
	return proposal{plan: plan, question: "Run it?", routine: routine, run: func() (view.View, error) {
		if none != nil {
			a.console.Alertf("the cluster has no replica, so the command ran nowhere")
		}
		answers := inspect.Call(ctx, c.Client, nodes, command)
		a.console.Result(view.NewCall(plan.Command, answers))
		return nil, a.judgeCall(ctx, command, answers)
	}}, nil
}

func (a *app) judgeCall(ctx context.Context, command cluster.Command, answers []inspect.Answer) error {
	failed, hint := 0, ""
	for _, answer := range answers {
		switch {
		case answer.Err == nil:
			continue
		case inspect.Forgets(command, answer.Node) && len(answers) > 1:
			a.console.Warnf("%s is the node to be forgotten, so its failure does not count", answer.Node)
			continue
		case compat.Is(answer.Err, compat.ReadOnly):
			hint = "; replicas take no writes, so add --only-masters"
		case compat.Is(answer.Err, compat.ForgetsOwnMaster):
			hint = "; a replica cannot forget its master, so first give it another with CLUSTER REPLICATE"
		}
		failed++
	}
	if failed == 0 {
		return nil
	}
	return errors.Join(context.Cause(ctx), fmt.Errorf("the command failed on %d of %s%s", failed, phrase.Count(len(answers), "node"), hint))
}
