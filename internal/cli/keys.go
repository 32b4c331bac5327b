package cli

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/inspect/keyscan"
	"github.com/rcm-cli/rcm/internal/server/compat"
)

const longestCapture = time.Hour

type keysFlags struct {
	match, keyType   string
	database         whole
	biggest, hottest positive
	capture          seconds
}

func (a *app) newKeysCommand() *cobra.Command {
	f := keysFlags{capture: seconds(5 * time.Second)}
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
		GroupID: groupInspect,
		Args:    argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error {
			filter, err := f.filter(cmd.Flags())
			if err == nil {
				err = a.keys(cmd.Context(), args[0], filter, f)
			}
			if is[*keyscan.TypeError](err) {
				return usagef("--type %w", err)
			}
			if errors.Is(err, keyscan.ErrNoDatabase) {
				return usagef("--db %d: %w", f.database, err)
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&f.match, "match", "", "take only keys that match the glob `PATTERN`")
	flags.StringVar(&f.keyType, "type", "", "take only keys of this `TYPE`, such as hash or zset")
	flags.Var(&f.database, "db", "take only database `N`")
	flags.Var(&f.biggest, "biggest", "rank the `N` keys that take the most memory")
	flags.Var(&f.hottest, "hottest", "rank the `N` busiest keys")
	flags.Var(&f.capture, "duration", "how long --hottest measures CPU time")
	_ = cmd.RegisterFlagCompletionFunc("type", cobra.FixedCompletions(compat.CoreTypes, cobra.ShellCompDirectiveNoFileComp)) // the flag is there
	return cmd
}

// filter checks the flags.
func (f keysFlags) filter(flags *pflag.FlagSet) (keyscan.Filter, error) {
	filter := keyscan.Filter{Match: f.match, Type: f.keyType}
	switch {
	case f.biggest > 0 && f.hottest > 0:
		return filter, usagef("--biggest and --hottest exclude each other")
	case flags.Changed("duration") && f.hottest == 0:
		return filter, usagef("--duration is only for --hottest")
	case time.Duration(f.capture) > longestCapture:
		return filter, usagef("--duration can be an hour at most")
	}
	if flags.Changed("db") {
		filter.Database = new(int(f.database))
	}
	if flags.Changed("type") {
		return filter, keyscan.CheckType(f.keyType)
	}
	return filter, nil
}

func (a *app) keys(ctx context.Context, addr string, filter keyscan.Filter, f keysFlags) error {
	c, err := a.observe(ctx, addr)
	if err != nil {
		return err
	}
	if f.biggest > 0 || f.hottest > 0 {
		return a.rankKeys(ctx, c.ScanKeys(filter), f)
	}
	stream := a.console.StreamKeys()
	stream.OneDatabase = filter.Database != nil
	gaps, err := c.ScanKeys(filter).List(ctx, stream.Add)
	stream.End(gaps, err == nil)
	if errors.Is(err, ui.ErrReaderGone) { // it has all that it wants
		return nil
	}
	if err == nil && len(gaps) == 0 && stream.Count() == 0 && a.console.Interactive() {
		a.console.Notef("No key was found.")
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
		rankings[0], gaps, err = scan.Biggest(ctx, int(f.biggest))
	} else {
		rankings, gaps, err = scan.Hottest(ctx, int(f.hottest), time.Duration(f.capture))
	}
	progress.Stop()
	if err != nil {
		return err
	}
	a.console.Result(ui.NewKeys(rankings, gaps, time.Duration(f.capture)))
	return gaps.Err()
}
