package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/inspect"
	"github.com/rcm-cli/rcm/internal/inspect/top"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func (a *app) newInfoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "info ADDR",
		Short: "Show the shards, and who owns which slots",
		Long: `Prints each master with its replicas under it, and a map of the 16384 slots.
The short IDs work wherever a NODE is asked for; --verbose prints whole ones.

It exits 0 even if the cluster is broken. Use 'rcm check' for a verdict.`,
		Example: `  rcm info 10.0.0.1:6379
  rcm info 10.0.0.1:6379 --json`,
		RunE: a.observing(func(ctx context.Context, c *ops.Cluster, _ []string) error {
			a.console.Result(view.NewInfo(c.CheckTopology(ctx)))
			return nil
		}),
	}
}

func (a *app) newLocateCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "locate ADDR KEY...",
		Short: "Show the slot, master and replicas of keys",
		Long: `Prints each key's slot, the hash tag that decides it, and the nodes that serve
it. The keys need not exist. Put "--" before a key that starts with a dash.`,
		Example: `  rcm locate 10.0.0.1:6379 username
  rcm locate 10.0.0.1:6379 '{user:7}:cart' '{user:7}:orders'`,
		RunE: a.observing(func(_ context.Context, c *ops.Cluster, args []string) error {
			s, keys := c.Snapshot, args[1:]
			a.console.Result(view.NewLocations(s, keys))
			if unowned := list.Filter(list.Map(keys, cluster.KeySlot), func(slot cluster.Slot) bool { return s.Owner(slot) == nil }); unowned != nil {
				return advice.Errorf("no master owns %s; run: %s", phrase.Slots(cluster.SlotsOf(unowned...)), advice.Run("fix", s.Entry.Address))
			}
			return nil
		}),
	}
}

func (a *app) newSlowlogCommand() *cobra.Command {
	count := 20
	cmd := &cobra.Command{
		Use:   "slowlog ADDR",
		Short: "Show the slow commands of all nodes",
		Long: `Merges the slow logs of all masters and replicas, newest first. Times come from
each node's own clock. Passwords are masked.

At a terminal, long commands are shortened to fit; --verbose prints all that the
server kept. It exits 1 if a node's log could not be read.`,
		Example: `  rcm slowlog 10.0.0.1:6379
  rcm slowlog 10.0.0.1:6379 --count 500 --json`,
		RunE: a.observing(func(ctx context.Context, c *ops.Cluster, _ []string) error {
			logs, err := c.ReadSlowLogs(ctx, count+1) // one more shows whether there are older entries
			if err != nil {
				return err
			}
			result := view.NewSlowlog(logs, count)
			if a.console.Result(result); result.More {
				a.console.Notef("There are older entries; raise --count to see them.")
			}
			if len(result.Failed) == 0 {
				return nil
			}
			heading := fmt.Sprintf("could not read the slow log of %d of %s:", len(result.Failed), phrase.Count(len(logs), "node"))
			return advice.List(heading, result.Failed).Err(nil)
		}),
	}
	cmd.Flags().Var(usage.Positive(&count), "count", "show the newest `N` entries")
	return cmd
}

// Each sample costs every node a CLUSTER NODES and an INFO.
const shortestTopInterval = 100 * time.Millisecond

func (a *app) newTopCommand() *cobra.Command {
	interval := time.Second
	cmd := &cobra.Command{
		Use:   "top ADDR",
		Short: "Watch the load on each node",
		Long: `Shows operations, network traffic, memory against its limit, hit rate, clients,
evictions and replication lag for each node, and any move under way. The arrow
keys scroll, and q quits.

Rates are measured between two readings, --interval apart. In a pipe or with
--json, it takes two readings, prints one sample and ends. A figure that is not
known is "-", or null in JSON.

It exits 0 even if nodes are down. Use 'rcm check' for a verdict.`,
		Example: `  rcm top 10.0.0.1:6379
  rcm top 10.0.0.1:6379 --interval 10s --json`,
		PreRunE: func(*cobra.Command, []string) error {
			if interval < shortestTopInterval {
				return usage.Errorf("--interval must be at least %v, to keep the load on the nodes low", shortestTopInterval)
			}
			return nil
		},
		RunE: a.onCluster(func(ctx context.Context, c *ops.Cluster, _ []string) error {
			ctx, stop := context.WithCancel(ctx)
			defer stop()
			samples, err := c.Samples(ctx, interval)
			if err != nil {
				return err
			}
			if !a.console.HasScreen() {
				readings := 0
				for sample := range samples {
					if readings++; readings == 2 {
						a.console.Result(view.NewTop(sample, interval))
						return nil
					}
				}
				return context.Cause(ctx)
			}
			err = a.console.FullScreen(ctx, func(show func(console.ScreenView) bool) {
				samples(func(sample top.Sample) bool { return show(view.NewTop(sample, interval)) })
			})
			if errors.Is(err, console.ErrInterrupted) {
				return shownError{err} // Ctrl-C is an ordinary way to leave
			}
			return err
		}),
	}
	cmd.Flags().Var(usage.Seconds(&interval), "interval", "the time between two readings")
	return cmd
}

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
