package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/transfer/follow"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const defaultMaxPause = 2 * time.Second

type importFlags struct {
	transferFlags
	sourceFlags
	from   string
	origin connect.Origin
	follow follow.Options
}

func (a *app) newImportCommand() *cobra.Command {
	f := &importFlags{transferFlags: transferFlags{TransferOptions: &a.options.Transfer}}
	f.follow.MaxPause = defaultMaxPause
	cmd := &cobra.Command{
		Use:   "import ADDR",
		Short: "Copy keys into the cluster from any Redis deployment",
		Long: `Copies every key, with its TTL, and the function libraries into the cluster.
It exits 1 if something cannot be copied, unless --allow-partial is given.
--follow goes on to copy every change, and deletes keys that the source lacks;
if the cluster has keys of its own, that needs --replace.
--cutover does the same, then pauses writes for a moment and closes the source.

SOURCE is one of:
  host:port, a URL, or @PROFILE            a server, replica or whole cluster
  redis-sentinel://host:port[,...]/NAME    the master that Sentinels name
  FILE                                     an RDB file or AOF, also gzipped
  DIR                                      an AOF directory (appendonlydir)

A key that the cluster has with another value stops the import, unless --replace
or --skip-existing is given. An import that stopped can be run again.`,
		Example: `  rcm import 10.0.0.1:7001 --from 10.0.0.9:6379 --verify
  rcm import 10.0.0.1:7001 --from 10.0.0.9:6379 --cutover
  rcm import 10.0.0.1:7001 --from redis-sentinel://10.0.0.9:26379/cache
  rcm import 10.0.0.1:7001 --from-twemproxy nutcracker.yml --pool alpha
  rcm import 10.0.0.1:7001 --from dump.rdb --match 'user:*' --rate 20MB`,
		PreRunE: func(cmd *cobra.Command, _ []string) (err error) {
			f.finish(cmd.Flags())
			if f.from != "" {
				f.origin, f.Database, err = a.connection.Origin("--from", f.from, f.Database)
			}
			f.Follow = f.Follow || f.follow.Cutover
			return cmp.Or(err, f.check(cmd.Flags()))
		},
		RunE: a.onCluster(func(ctx context.Context, c *ops.Cluster, _ []string) error { return a.runImport(ctx, c, f) }),
	}
	flags := cmd.Flags()
	flags.StringVar(&f.from, "from", "", "take keys from `SOURCE`")
	flags.StringVar(&f.proxy.Path, "from-twemproxy", "", "take keys from a pool in twemproxy's `FILE`")
	flags.Bool("copy", false, "leave the source as it is (default)")
	flags.BoolVar(&f.Move, "move", false, "delete each key from the source once it is copied")
	flags.BoolVar(&f.Follow, "follow", false, "keep the cluster up to date until Ctrl-C")
	flags.BoolVar(&f.follow.Cutover, "cutover", false, "follow, and then close the source to writes")
	flags.Var(usage.Stall(&f.follow.MaxPause), "max-pause", "longest pause of writes in a cutover")
	flags.Bool(string(risk.WritersStopped), false, "cut over from a source that cannot be closed")
	f.register(flags)
	f.registerSource(flags)
	flags.SortFlags = false
	return cmd
}

func (f *importFlags) check(flags *pflag.FlagSet) error {
	switch {
	case f.from == "" && f.proxy.Path == "":
		return usage.Errorf("say where the keys come from, with --from or --from-twemproxy")
	case f.proxy.Path == "" && (f.proxy.Pool != "" || flags.Changed("pool-arch")):
		return usage.Errorf("--pool and --pool-arch need --from-twemproxy")
	case f.Move && f.origin.File:
		return usage.Errorf("keys cannot be moved out of a file; copy them instead")
	case flags.Changed("max-pause") && !f.follow.Cutover:
		return usage.Errorf("--max-pause needs --cutover")
	case flags.Changed(string(risk.WritersStopped)) && !f.follow.Cutover:
		return usage.Errorf("%s needs --cutover", risk.WritersStopped)
	case !f.Follow:
	case f.Move:
		return usage.Errorf("--move cannot go with --follow or --cutover, which would copy its deletions too")
	case f.skip:
		return usage.Errorf("--skip-existing cannot go with --follow or --cutover, which make the cluster equal to the source")
	case f.origin.File:
		return usage.Errorf("a file has no writes to follow")
	}
	return nil
}

func (a *app) runImport(ctx context.Context, c *ops.Cluster, f *importFlags) error {
	if err := c.ObserveOwners(ctx, *f.TransferOptions); err != nil {
		return err
	}
	targets := list.Map(c.Snapshot.Nodes, (*cluster.Node).String)
	a.source = &sourceLogin{&f.login, func(address string) bool { return !slices.Contains(targets, address) }}
	f.proxy.Database = f.Database
	src, err := a.openSource(ctx, f.sourceFlags, opening{name: "the source", origin: f.origin, login: &f.login, server: f.server, timeout: f.Timeout})
	if err != nil {
		return err
	}
	defer src.Close()
	if f.Follow {
		return a.change(ctx, noLock, func() (proposal, error) { return a.proposeFollow(ctx, c, src, f) })
	}
	return a.transfer(ctx, c, src, *f.TransferOptions)
}

func (a *app) proposeFollow(ctx context.Context, c *ops.Cluster, src *source.Source, f *importFlags) (proposal, error) {
	copying, err := c.PlanTransfer(ctx, src, *f.TransferOptions)
	if err != nil {
		return proposal{}, err
	}
	f.follow.CLI, f.follow.Attended = f.login.RedisCLI(src.Login.Password != ""), a.console.Interactive() && !a.console.Yes
	following, err := follow.Prepare(ctx, copying.Plan, f.follow)
	if err != nil {
		return proposal{}, err
	}
	review, plan := ops.Review{Risks: following.Risks}, view.FollowPlanOf(following, c.Snapshot.Entry)
	const question = "Copy these keys, and follow their changes?"
	return proposal{Review: review, plan: plan, question: question, needsYes: len(following.Configured) > 0, run: func() (view.View, error) {
		start := time.Now()
		done, err := copying.Follow(ctx, following, a.askCutover)
		if errors.Is(err, console.ErrInterrupted) && following.Cutover && len(done.Reopen) == 0 && !following.Closed {
			err = fmt.Errorf("%w before the cutover; the source still takes writes", err)
		}
		return view.FollowResultOf(done, time.Since(start)), err
	}}, nil
}

// askCutover has no default answer, so that a stray Enter does not end a run that has taken hours.
func (a *app) askCutover(ctx context.Context, manual bool, status func() follow.Status) error {
	question := "Cut over now?"
	if manual {
		question = "Stop the source's writers. Have they stopped?"
	}
	for {
		a.console.Insist(console.Func(func(p *console.Page) { p.Linef("Following: %s.", view.DescribeLag(status())) }))
		answer, err := a.console.Ask(ctx, question+" Type yes, no, or Enter for the status: ")
		switch answer = strings.ToLower(strings.TrimSpace(answer)); {
		case errors.Is(err, console.ErrNoAnswer), answer == "no", answer == "n":
			return advice.Textf("declined; the source still takes writes").Err(console.ErrDeclined)
		case err != nil:
			a.console.Notef("")
			return err
		case answer == "yes", answer == "y" && !manual:
			return nil
		}
	}
}
