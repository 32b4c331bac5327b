package cli

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/inspect/keyscan"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/compat"
)

const longestCapture = time.Hour

type keysFlags struct {
	keyscan.Filter
	database, biggest, hottest int
	capture                    time.Duration
}

func (a *app) newKeysCommand() *cobra.Command {
	f := keysFlags{capture: 5 * time.Second}
	cmd := &cobra.Command{
		Use:   "keys ADDR",
		Short: "List keys, or find the biggest or the hottest",
		Long: `Scans every master, with rests in between, and prints one name a line. A name
that is not plain text is quoted. As with SCAN, one can come twice.

--biggest ranks keys by MEMORY USAGE. --hottest ranks them by CPU time where the
server has HOTKEYS, and otherwise by the counters of an LFU maxmemory-policy.

It exits 1, and names the slots, if keys may be missing: when a master is down,
or a move or a failover comes in between.`,
		Example: `  rcm keys 10.0.0.1:6379 --match 'session:*' --type hash
  rcm keys 10.0.0.1:6379 --biggest 20
  rcm keys 10.0.0.1:6379 --hottest 10`,
		PreRunE: func(cmd *cobra.Command, _ []string) error { return f.explain(f.finish(cmd.Flags())) },
		RunE: a.observing(func(ctx context.Context, c *ops.Cluster, _ []string) error {
			if f.biggest > 0 || f.hottest > 0 {
				return f.explain(a.rankKeys(ctx, c.ScanKeys(f.Filter), f))
			}
			return f.explain(a.listKeys(ctx, c.ScanKeys(f.Filter)))
		}),
	}
	flags := cmd.Flags()
	flags.StringVar(&f.Match, "match", "", "take only keys that match the glob `PATTERN`")
	flags.StringVar(&f.Type, "type", "", "take only keys of this `TYPE`, such as hash or zset")
	flags.Var(usage.Whole(&f.database), "db", "take only database `N`")
	flags.Var(usage.Positive(&f.biggest), "biggest", "rank the `N` keys that take the most memory")
	flags.Var(usage.Positive(&f.hottest), "hottest", "rank the `N` busiest keys")
	flags.Var(usage.Seconds(&f.capture), "duration", "how long --hottest measures CPU time")
	_ = cmd.RegisterFlagCompletionFunc("type", cobra.FixedCompletions(compat.CoreTypes, cobra.ShellCompDirectiveNoFileComp)) // the flag is there
	return cmd
}

func (f *keysFlags) finish(flags *pflag.FlagSet) error {
	if flags.Changed("db") {
		f.Database = &f.database
	}
	switch {
	case flags.Changed("duration") && f.hottest == 0:
		return usage.Errorf("--duration is only for --hottest")
	case f.capture > longestCapture:
		return usage.Errorf("--duration can be an hour at most")
	case flags.Changed("type"):
		return keyscan.CheckType(f.Type)
	}
	return nil
}

func (f *keysFlags) explain(err error) error {
	switch {
	case is[*keyscan.TypeError](err):
		return usage.Errorf("--type %w", err)
	case errors.Is(err, keyscan.ErrNoDatabase):
		return usage.Errorf("--db %d: %w", f.database, err)
	}
	return err
}

func (a *app) listKeys(ctx context.Context, scan *keyscan.Scan) error {
	list := a.console.List("keys")
	gaps, err := scan.List(ctx, func(keys []keyscan.Key) error { return list.Add(view.ListedKeys(keys, scan.Filter.Database != nil)) })
	switch list.End(view.CoverageOf(gaps, err == nil)); {
	case errors.Is(err, console.ErrReaderGone): // it has all that it wants
		return nil
	case err == nil && list.Count == 0:
		if a.console.Result(view.NewKeys(nil, gaps, 0)); len(gaps) == 0 && a.console.Interactive() {
			a.console.Notef("No key was found.")
		}
	}
	return cmp.Or(err, gaps.Err())
}

func (a *app) rankKeys(ctx context.Context, scan *keyscan.Scan, f keysFlags) (err error) {
	progress := a.console.StartProgress()
	progress.Set(0, 0, "Measuring keys")
	scan.Progress = func(keys int64) { progress.Set(0, 0, "Measuring keys: "+humanize.Comma(keys)+" so far") }
	var gaps keyscan.Gaps
	rankings := make([]keyscan.Ranking, 1)
	if f.biggest > 0 {
		rankings[0], gaps, err = scan.Biggest(ctx, f.biggest)
	} else {
		rankings, gaps, err = scan.Hottest(ctx, f.hottest, f.capture)
	}
	progress.Stop()
	if err != nil {
		return err
	}
	a.console.Result(view.NewKeys(rankings, gaps, f.capture))
	return gaps.Err()
}
