package cli

import (
	"cmp"
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/sandbox"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func (a *app) newSandboxCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sandbox",
		Short: "Start or stop a throwaway cluster on this machine",
		Example: `  rcm sandbox up
  rcm sandbox down`,
	}
	dir := cmd.PersistentFlags().String("dir", "", "keep the servers' files in `DIR` (default: a temporary one)")
	cmd.AddCommand(a.newSandboxUpCommand(dir), a.newSandboxDownCommand(dir))
	return cmd
}

type sandboxOptions struct {
	port, masters, replicas, spare int
	server                         string
}

func (a *app) newSandboxUpCommand(dir *string) *cobra.Command {
	o := sandboxOptions{port: 7001, masters: 3, replicas: 1}
	cmd := &cobra.Command{
		Use:   "up",
		Short: "Start a cluster of real servers on 127.0.0.1",
		Long: `Starts redis-server or valkey-server processes on 127.0.0.1, makes a cluster of
them, and returns when it serves. Ports run from --port: masters first, then
replicas, then spares. The servers have no password and do not save their data.
They run until 'rcm sandbox down'.`,
		Example: `  rcm sandbox up
  rcm sandbox up --replicas 0 --spare 1
  rcm sandbox up --dir ./cluster --port 8001 --server valkey-server`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx := a.traced(cmd.Context())
			return a.change(ctx, noLock, func() (proposal, error) { return a.proposeSandbox(ctx, cmp.Or(*dir, sandbox.DefaultDir()), o) })
		},
	}
	flags := cmd.Flags()
	flags.Var(usage.Whole(&o.port), "port", "the first node's `PORT`")
	flags.Var(usage.Whole(&o.masters), "masters", "start `N` masters; 0 makes no cluster")
	flags.Var(usage.Whole(&o.replicas), "replicas", "give each master `N` replicas")
	flags.Var(usage.Whole(&o.spare), "spare", "also start `N` nodes that do not join")
	flags.StringVar(&o.server, "server", "", "run the server at `PATH` (default: the installed one)")
	return cmd
}

func (a *app) proposeSandbox(ctx context.Context, dir string, o sandboxOptions) (proposal, error) {
	const most = 1000
	joining := o.masters * (1 + o.replicas)
	if count := joining + o.spare; count == 0 || max(o.masters, o.replicas, o.spare, count) > most {
		return proposal{}, usage.Errorf("a sandbox has 1 to %d nodes; check --masters, --replicas and --spare", most)
	}
	addresses, err := sandbox.Addresses(o.port, joining+o.spare) // masters, then replicas, then spares
	if err != nil {
		return proposal{}, usage.Errorf("--port: %w", err)
	}
	binary, err := sandbox.FindServer(o.server)
	if err != nil {
		return proposal{}, err
	}
	members, spares := addresses[:joining], addresses[joining:]
	plan := view.SandboxPlan{Dir: dir, Server: binary, Masters: members[:o.masters], Replicas: members[o.masters:], Spares: spares}
	return proposal{plan: plan, routine: true, run: func() (view.View, error) {
		a.console.Notef("Starting %s with %s.", phrase.Count(len(addresses), "server"), binary)
		if err := sandbox.Up(ctx, binary, dir, addresses); err != nil {
			return nil, err
		}
		shards, err := a.formSandbox(ctx, members, o.replicas)
		if err != nil {
			_, cleanUp := sandbox.Down(context.WithoutCancel(ctx), dir)
			return nil, errors.Join(err, cleanUp)
		}
		return view.Sandbox{Dir: dir, Server: binary, Address: addresses[0], Shards: shards, Spares: spares, OwnDir: dir != sandbox.DefaultDir()}, nil
	}}, sandbox.Vacant(ctx, dir, addresses)
}

func (a *app) formSandbox(ctx context.Context, members []cluster.Address, replicas int) ([]view.PlacedShard, error) {
	if len(members) == 0 {
		return []view.PlacedShard{}, nil
	}
	c := a.newCluster(a.connection.Anonymous(), members)
	defer c.Close()
	ctx = c.Guard(ctx)
	create, err := c.PlanCreate(ctx, ops.CreateOptions{Replicas: replicas, Wait: membership.DefaultSettleTimeout})
	if err != nil {
		return nil, err
	}
	return view.CreatePlanOf(create.Plan, nil).Shards, create.Run(ctx)
}

func (a *app) newSandboxDownCommand(dir *string) *cobra.Command {
	return &cobra.Command{
		Use:   "down",
		Short: "Stop a sandbox and delete its data",
		Long:  "Stops the servers that 'rcm sandbox up' started, and deletes their files.\nNo other process or file is touched.",
		Example: `  rcm sandbox down
  rcm sandbox down --dir ./cluster`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, dir := cmd.Context(), cmp.Or(*dir, sandbox.DefaultDir())
			running, err := sandbox.Running(dir)
			if err != nil && a.console.DryRun { // a real run goes on, and stops the servers that it can
				return err
			}
			p := proposal{plan: view.SandboxDown{Dir: dir, Servers: running, Planned: true}, routine: true, run: func() (view.View, error) {
				stopped, err := sandbox.Down(ctx, dir)
				return ifDone(view.SandboxDown{Dir: dir, Servers: stopped}, err)
			}}
			return a.change(ctx, noLock, func() (proposal, error) { return p, nil })
		},
	}
}
