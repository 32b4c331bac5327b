package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/inspect/keyscan"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/phrase"
)

const (
	longestCapture = time.Hour
	keysMissing    = "keys may be missing from the result"
)

type keysFlags struct {
	ops.KeysOptions
	database, biggest, hottest int
	byPrefix, delete           bool
	capture                    time.Duration
}

func (a *app) newKeysCommand() *cobra.Command {
	f := &keysFlags{capture: 5 * time.Second}
	f.Timeout = defaultTransferTimeout
	cmd := &cobra.Command{
		Use:   "keys ADDR",
		Short: "List, measure or delete keys",
		Long: `Scans every master, with rests in between, and prints one name a line. A name
that is not plain text is quoted. One can come twice, as when its slot moves.

--by-prefix shows what uses the memory, from a sample if there are many keys.
--biggest ranks keys by MEMORY USAGE. --hottest ranks them by CPU time where the
server has HOTKEYS, and otherwise by the counters of an LFU maxmemory-policy.
--delete counts the keys that match, asks, and removes them with UNLINK.

Slots that move or fail over meanwhile are scanned again. It exits 1, and names
the slots, if keys may still have been missed, as when a master stays down.`,
		Example: `  rcm keys 10.0.0.1:6379 --match 'session:*' --type hash
  rcm keys 10.0.0.1:6379 --by-prefix
  rcm keys 10.0.0.1:6379 --biggest 20 --node 10.0.0.2:6379
  rcm keys 10.0.0.1:6379 --hottest 10
  rcm keys 10.0.0.1:6379 --delete --match 'tmp:*' --exclude 'tmp:lock:*'`,
		PreRunE: func(cmd *cobra.Command, _ []string) error { return f.explain(f.finish(cmd.Flags())) },
		RunE:    a.observing(func(ctx context.Context, c *ops.Cluster, _ []string) error { return f.explain(a.runKeys(ctx, c, f)) }),
	}
	flags := cmd.Flags()
	registerPatterns(flags, &f.Patterns)
	flags.StringVar(&f.Type, "type", "", "take only keys of this `TYPE`, such as hash or zset")
	flags.Var(usage.Whole(&f.database), "db", "take only database `N`")
	flags.StringVar(&f.Node, "node", "", "take only the shard of `NODE`")
	flags.BoolVar(&f.byPrefix, "by-prefix", false, "show the memory of each prefix")
	flags.Var(usage.Positive(&f.biggest), "biggest", "rank the `N` keys that take the most memory")
	flags.Var(usage.Positive(&f.hottest), "hottest", "rank the `N` busiest keys")
	flags.Var(usage.Seconds(&f.capture), "duration", "how long --hottest measures CPU time")
	flags.BoolVar(&f.delete, "delete", false, "delete the keys; needs --match")
	flags.Var(usage.KeyRate(&f.Rate), "rate", "list, measure or delete at most `N` keys a second")
	flags.Var(usage.Milliseconds(&f.Timeout), "timeout", "wait for a move or a failover: `MS`, or such as 90s")
	registerRisks(flags, risk.DataLoss)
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
	case f.delete && len(f.Match) == 0:
		return usage.Errorf("--delete needs --match; for every key, write --match '*'")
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

func (a *app) runKeys(ctx context.Context, c *ops.Cluster, f *keysFlags) error {
	if f.delete {
		return a.change(ctx, noLock, func() (proposal, error) { return proposeDeletion(ctx, c, f.KeysOptions) })
	}
	scan, err := c.ScanKeys(f.KeysOptions)
	if err != nil {
		return err
	}
	if !f.byPrefix && f.biggest+f.hottest == 0 {
		return a.listKeys(ctx, scan)
	}
	end := c.StartMeasuring(scan)
	result, gaps, err := measureKeys(ctx, scan, f)
	if end(); err != nil {
		return err
	}
	a.console.Result(result)
	return gaps.Err(keysMissing)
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
	return cmp.Or(err, gaps.Err(keysMissing))
}

func measureKeys(ctx context.Context, scan *keyscan.Scan, f *keysFlags) (view.View, keyscan.Gaps, error) {
	switch {
	case f.byPrefix:
		prefixes, gaps, err := scan.ByPrefix(ctx)
		return view.NewPrefixes(prefixes, gaps), gaps, err
	case f.biggest > 0:
		ranking, gaps, err := scan.Biggest(ctx, f.biggest)
		return view.NewKeys([]keyscan.Ranking{ranking}, gaps, 0), gaps, err
	}
	rankings, gaps, err := scan.Hottest(ctx, f.hottest, f.capture)
	return view.NewKeys(rankings, gaps, f.capture), gaps, err
}

func proposeDeletion(ctx context.Context, c *ops.Cluster, o ops.KeysOptions) (proposal, error) {
	deletion, err := c.PlanDeletion(ctx, o)
	if err != nil {
		return proposal{}, err
	}
	review, question := ops.Review{Risks: deletion.Risks, Harmless: deletion.Keys == 0}, "Delete "+phrase.Count(deletion.Keys, "key")+"?"
	return proposal{Review: review, plan: view.DeletionPlanOf(deletion, o.Node), question: question, needsYes: true, run: func() (view.View, error) {
		if deletion.Keys == 0 { // nobody was asked, so a key that has come since must stay
			return view.DeletionResultOf(0, nil, true, 0), nil
		}
		start := time.Now()
		deleted, gaps, err := deletion.Run(ctx)
		result := view.DeletionResultOf(deleted, gaps, err == nil, time.Since(start))
		if err != nil {
			return result, fmt.Errorf("%w after deleting %s; the same command deletes the rest", err, phrase.Count(deleted, "key"))
		}
		return result, gaps.Err("keys that match may be left")
	}}, nil
}
