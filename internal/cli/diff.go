package cli

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"runtime/debug"
	"slices"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/inspect/diff"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/source"
)

type diffFlags struct {
	sourceFlags
	database int
	server   string
}

func (a *app) newDiffCommand() *cobra.Command {
	f, d := &diffFlags{}, &diff.Diff{Timeout: defaultTransferTimeout, Consent: &a.consent}
	cmd := &cobra.Command{
		Use:   "diff A B",
		Short: "Compare the data of two deployments",
		Long: `Compares every key's type, value and expiry, and the function libraries, and
changes neither side. It exits 0 if they are equal. Otherwise it prints a line
for each difference, and then their counts, and exits 1. On a live side, a key
that differs is read again before it is reported. Expiries may be 5 s apart, so
a key with less time left may be missing on one side.

A and B are each one of:
  host:port, a URL, or @PROFILE            a server, replica or whole cluster
  redis-sentinel://host:port[,...]/NAME    the master that Sentinels name
  FILE                                     an RDB file or AOF, also gzipped
  FILE.yml                                 a pool in twemproxy's configuration
  DIR                                      a backup, or an AOF directory

The --from- flags log in to A, and the usual connection flags to B. The
--sentinel- flags are for the first side that has Sentinels.`,
		Example: `  rcm diff 10.0.0.9:6379 10.0.0.1:7001
  rcm diff /backups/monday @prod --match 'user:*' --exclude 'user:*:cache'
  rcm diff redis://10.0.0.9:6379/3 10.0.0.1:7001 --from-askpass --rate 20MB`,
		RunE: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("db") {
				d.Database = &f.database
			}
			return a.runDiff(a.traced(cmd.Context()), d, f, args)
		},
	}
	flags := cmd.Flags()
	registerPatterns(flags, &d.Patterns)
	flags.Var(usage.Whole(&f.database), "db", "take only database `N`")
	flags.Var(usage.ByteRate(&d.Rate), "rate", "limit to `BYTES` a second, such as 20MB")
	flags.Var(usage.Milliseconds(&d.Timeout), "timeout", "wait for a silent server or a move: `MS`, or such as 90s")
	flags.StringVar(&f.server, "server", "", "`PATH` of the server that loads RDB and AOF files")
	f.registerSource(flags)
	registerRisks(flags, risk.Eviction, risk.Partial)
	return cmd
}

func (a *app) runDiff(ctx context.Context, d *diff.Diff, f *diffFlags, args []string) (err error) {
	f.login.Prompt = "Please input the password of A: "
	sides := []*diff.Side{&d.A, &d.B}
	openings := []opening{{name: "A", login: &f.login}, {name: "B", login: &a.connection.Login}}
	for i, side := range sides { // a mistake in B must not wait until A is loaded
		o := &openings[i]
		o.server, o.timeout, o.noTouch = f.server, d.Timeout, true
		if o.origin, side.Database, err = a.connection.Origin(o.name, args[i], d.Database); err != nil {
			return err
		}
		if side.Database == d.Database { // its address names none
			side.Database = nil
		}
	}
	a.source = &sourceLogin{&f.login, func(address string) bool {
		return d.A.Source == nil || slices.ContainsFunc(d.A.Parts, func(part source.Part) bool { return part.Name == address })
	}}
	for i, side := range sides {
		o, flags := openings[i], f.sourceFlags
		if i > 0 && openings[0].origin.Master != "" { // the Sentinels' login was for A
			flags = sourceFlags{proxy: f.proxy}
		}
		if o.origin.File && slices.Contains([]string{".yml", ".yaml"}, filepath.Ext(o.origin.Name)) {
			o.origin.File, flags.proxy.Path, flags.proxy.Database = false, o.origin.Name, d.Database
		}
		if side.Source, err = a.openSource(ctx, flags, o); err != nil {
			return err
		}
		defer side.Close()
		// What a side lacks is simply a difference.
		for _, warning := range append(side.Warnings, list.Map(side.Risks, func(r risk.Risk) string { return r.Message })...) {
			a.console.Warnf("%s", warning)
		}
	}
	return a.showDiff(ctx, d)
}

func (a *app) showDiff(ctx context.Context, d *diff.Diff) error {
	defer debug.SetGCPercent(debug.SetGCPercent(50)) // the default lets garbage grow as large as the copiers' buffers
	start, lines, progress := time.Now(), a.console.List("differences"), a.console.StartProgress()
	d.Take = func(found []diff.Difference) error { return lines.Add(view.Differences(found, d.Picked() != nil)) }
	d.Warn, d.Note = func(text string) { a.console.Warnf("%s", text) }, func(text string) { a.console.Notef("%s", text) }
	d.Progress = func(done, all int64) {
		progress.Set(done, all, fmt.Sprintf("%s read, %s/s", phrase.Count(done, "key"), humanize.Comma(progress.Rate(done))))
	}
	found, err := d.Run(ctx)
	progress.Stop()
	result := view.DiffResultOf(d, found, err == nil, time.Since(start))
	lines.End(result.DiffSummary)
	different := shownError{errors.New("the two sides differ")}
	switch {
	case errors.Is(err, console.ErrReaderGone):
		return different
	case lines.Count == 0:
		a.console.Result(result)
	default:
		a.console.Show(result)
	}
	switch {
	case layout.IsChanged(err):
		return fmt.Errorf("%w, so the comparison is not whole; run it again", err)
	case err == nil && lines.Count > 0:
		return different
	}
	return err
}
