package cli

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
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
		Args: subcommandsOnly,
		RunE: showHelp,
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
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.sandboxUp(cmd.Context(), cmp.Or(*dir, sandbox.DefaultDir()), o)
		},
	}
	flags := cmd.Flags()
	flags.Var((*whole)(&o.port), "port", "the first node's `PORT`")
	flags.Var((*whole)(&o.masters), "masters", "start `N` masters; 0 makes no cluster")
	flags.Var((*whole)(&o.replicas), "replicas", "give each master `N` replicas")
	flags.Var((*whole)(&o.spare), "spare", "also start `N` nodes that do not join")
	flags.StringVar(&o.server, "server", "", "run the server at `PATH` (default: the installed one)")
	return cmd
}

// addresses returns those of the masters, the replicas and the spares, in that order.
func (o sandboxOptions) addresses() ([]cluster.Address, error) {
	const most = 1000
	count := o.members() + o.spare
	if count == 0 || max(o.masters, o.replicas, o.spare, count) > most {
		return nil, usagef("a sandbox has 1 to %d nodes; check --masters, --replicas and --spare", most)
	}
	addresses, err := sandbox.Addresses(o.port, count)
	if err != nil {
		return nil, usagef("--port: %w", err)
	}
	return addresses, nil
}

func (o sandboxOptions) members() int { return o.masters * (1 + o.replicas) }

func (a *app) sandboxUp(ctx context.Context, dir string, o sandboxOptions) error {
	addresses, err := o.addresses()
	if err != nil {
		return err
	}
	binary, err := sandbox.FindServer(o.server)
	if err != nil {
		return err
	}
	if err := sandbox.Vacant(ctx, dir, addresses); err != nil {
		return err
	}
	members, spares := addresses[:o.members()], addresses[o.members():]
	if a.dryRun {
		_, err := a.approve(ctx, ui.SandboxPlan{Dir: dir, Server: binary, Masters: members[:o.masters], Replicas: members[o.masters:], Spares: spares}, ui.Question{})
		return err
	}

	a.console.Notef("Starting %s with %s.", phrase.Count(len(addresses), "server"), binary)
	if err := sandbox.Up(ctx, binary, dir, addresses); err != nil {
		return err
	}
	shards, err := a.formSandbox(ctx, members, o.replicas)
	if err != nil {
		_, cleanUp := sandbox.Down(context.WithoutCancel(ctx), dir)
		return errors.Join(err, cleanUp)
	}
	a.console.Result(ui.Sandbox{Dir: dir, Server: binary, Address: addresses[0], Shards: shards, Spares: spares, OwnDir: dir != sandbox.DefaultDir()})
	return nil
}

func (a *app) formSandbox(ctx context.Context, members []cluster.Address, replicas int) ([]ui.PlacedShard, error) {
	if len(members) == 0 {
		return []ui.PlacedShard{}, nil
	}
	// A password or an address map in the environment is meant for another cluster.
	c := a.newCluster(cluster.Options{Name: a.clientName, Timeout: time.Duration(a.connection.timeout)}, nil)
	candidates, err := c.InspectServers(ctx, members, membership.DefaultSettleTimeout)
	if err != nil {
		return nil, err
	}
	plan, err := membership.PlanCreate(candidates, membership.CreateOptions{Replicas: replicas})
	if err != nil {
		return nil, err
	}
	return ui.CreatePlanOf(plan, nil).Shards, c.Create(ctx, plan)
}

func (a *app) newSandboxDownCommand(dir *string) *cobra.Command {
	return &cobra.Command{
		Use:   "down",
		Short: "Stop a sandbox and delete its data",
		Long:  "Stops the servers that 'rcm sandbox up' started, and deletes their files.\nNo other process or file is touched.",
		Example: `  rcm sandbox down
  rcm sandbox down --dir ./cluster`,
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.sandboxDown(cmd.Context(), cmp.Or(*dir, sandbox.DefaultDir()))
		},
	}
}

func (a *app) sandboxDown(ctx context.Context, dir string) error {
	if a.dryRun {
		running, err := sandbox.Running(dir)
		if err != nil {
			return err
		}
		_, err = a.approve(ctx, ui.SandboxDown{Dir: dir, Servers: running, Planned: true}, ui.Question{})
		return err
	}
	stopped, err := sandbox.Down(ctx, dir)
	if err == nil {
		a.console.Result(ui.SandboxDown{Dir: dir, Servers: stopped})
	}
	return err
}
