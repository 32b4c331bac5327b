package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/server/sandbox"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/internal/transfer/source/twemproxy"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type importFlags struct {
	transferFlags
	from, twemproxy string
	pool, poolArch  string
	copy, move      bool
	following       followFlags
	login           loginFlags
	sentinel        struct{ user, password, passwordFile string }
}

func (a *app) newImportCommand() *cobra.Command {
	var f importFlags
	cmd := &cobra.Command{
		Use:     "import ADDR",
		GroupID: groupData,
		Short:   "Copy keys into the cluster from any Redis deployment",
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
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error { return a.runImport(cmd.Context(), args[0], &f) },
	}
	flags := cmd.Flags()
	flags.StringVar(&f.from, "from", "", "take keys from `SOURCE`")
	flags.StringVar(&f.twemproxy, "from-twemproxy", "", "take keys from a pool in twemproxy's `FILE`")
	flags.StringVar(&f.pool, "pool", "", "`NAME` of the pool, if the file has several")
	flags.StringVar(&f.poolArch, "pool-arch", string(twemproxy.X86), "twemproxy's `CPU`: x86 or arm")
	flags.BoolVar(&f.copy, "copy", false, "leave the source as it is (default)")
	flags.BoolVar(&f.move, "move", false, "delete each key from the source once it is copied")
	f.following.register(flags)
	f.register(flags)
	f.login.register(flags, "from-")
	inSection(flags, sectionSource, func(flags *pflag.FlagSet) {
		flags.StringVar(&f.sentinel.user, "sentinel-user", "", "the Sentinels' ACL user `NAME`")
		flags.StringVar(&f.sentinel.password, "sentinel-pass", "", "the Sentinels' `PASSWORD`, if not the master's")
		flags.StringVar(&f.sentinel.passwordFile, "sentinel-password-file", "", "read that password from `FILE`")
	})
	flags.SortFlags = false
	return cmd
}

func (f *importFlags) options() (transfer.Options, error) {
	options, err := f.transferFlags.options()
	options.Move, options.Follow = f.move, f.following.enabled || f.following.Cutover
	switch arch := twemproxy.Arch(f.poolArch); {
	case f.from == "" && f.twemproxy == "":
		return options, usagef("say where the keys come from, with --from or --from-twemproxy")
	case f.from != "" && f.twemproxy != "":
		return options, usagef("--from and --from-twemproxy exclude each other")
	case f.twemproxy == "" && (f.pool != "" || f.flags.Changed("pool-arch")):
		return options, usagef("--pool and --pool-arch need --from-twemproxy")
	case arch != twemproxy.X86 && arch != twemproxy.ARM:
		return options, usagef("--pool-arch must be x86 or arm")
	case f.copy && f.move:
		return options, usagef("--copy and --move exclude each other")
	case f.sentinel.password != "" && f.sentinel.passwordFile != "":
		return options, usagef("--sentinel-pass and --sentinel-password-file exclude each other")
	case f.move && isFile(f.from):
		return options, usagef("keys cannot be moved out of a file; copy them instead")
	}
	return options, cmp.Or(err, f.checkFollow(options))
}

func (a *app) runImport(ctx context.Context, addr string, f *importFlags) error {
	options, err := f.options()
	if err != nil {
		return err
	}
	from, err := f.parseSource(a, &options)
	if err != nil {
		return err
	}
	a.console.Reword = a.rewordEither
	c, err := a.observeReady(ctx, addr, needsOwners)
	if err != nil {
		return err
	}
	a.console.ClassicNotef("Importing data from %s to cluster %s", from.name, c.Snapshot.Entry)
	a.console.Show(ui.ClassicCheck{Snapshot: c.Snapshot, Listing: true})
	if a.policy.healthyTarget {
		if err := health.Require(c.Snapshot, health.UnreachableNode, health.FailedNode); err != nil {
			return err
		}
	}
	src, err := a.openSource(ctx, f, from, options)
	if err != nil {
		return sourceError(err, &f.login)
	}
	defer src.Close()
	if a.policy.noClusterSource && src.Kind == source.Cluster {
		return inClassic(errors.New("the source is a cluster node"), "[ERR] The source node should not be a cluster node.")
	}
	if options.Follow {
		return a.follow(ctx, c, src, options, f)
	}
	return a.transfer(ctx, c, src, options)
}

func (a *app) openSource(ctx context.Context, f *importFlags, from origin, wanted transfer.Options) (*source.Source, error) {
	if from.file {
		binary, err := sandbox.FindServer(f.server)
		if err != nil {
			return nil, err
		}
		a.console.Notef("Loading %s into a temporary server.", from.name)
		return source.OpenFile(ctx, binary, from.name)
	}
	options, err := a.connection.reach(ctx, a, &f.login, from.endpoints, from.saved)
	if err != nil {
		return nil, err
	}
	login := source.Login{Options: options, SentinelUser: f.sentinel.user, SentinelPassword: f.sentinel.password}
	if path := f.sentinel.passwordFile; path != "" {
		if login.SentinelPassword, err = readPasswordFile(ctx, "--sentinel-password-file", path); err != nil {
			return nil, err
		}
	}
	switch {
	case f.twemproxy != "":
		return source.OpenTwemproxy(ctx, login, source.Proxy{Path: f.twemproxy, Pool: f.pool, Arch: twemproxy.Arch(f.poolArch), Database: wanted.Database})
	case from.master != "":
		return source.OpenSentinel(ctx, login, source.Group{
			Name: from.master, Sentinels: from.addresses, MaxWait: wanted.Timeout,
			OnRestart: func(master cluster.Address, cause error) {
				a.console.Warnf("%v; reading again from the start, on %s", cause, master)
			},
		})
	}
	return source.OpenServer(ctx, login, from.addresses...)
}

// sourceError names the source's flags, and hides the cause from the hints that
// would name the cluster's.
func sourceError(err error, login *loginFlags) error {
	var hint string
	switch {
	case errors.Is(err, cluster.ErrNeedsTLS):
		hint = "add --from-tls, or use a rediss:// address"
	case errors.Is(err, cluster.ErrNotTLS):
		hint = login.tls.offHint()
	case errors.Is(err, cluster.ErrCredentials):
		hint = login.hint()
	case is[usageError](err):
		return err
	default:
		return fmt.Errorf("cannot read the source: %w", err)
	}
	return fmt.Errorf("cannot read the source: %s; %s", err.Error(), hint)
}
