package cli

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/internal/ui"
)

// transferFlags are what import and restore share.
type transferFlags struct {
	flags         *pflag.FlagSet
	replace, skip bool
	verify        bool
	match         string
	database      int
	rate          byteRate
	timeout       int
	server        string
}

func (f *transferFlags) register(flags *pflag.FlagSet) {
	f.flags = flags
	flags.BoolVar(&f.replace, "replace", false, "overwrite keys that exist with another value")
	flags.BoolVar(&f.skip, "skip-existing", false, "keep keys that exist with another value")
	flags.BoolVar(&f.verify, "verify", false, "compare both sides by content")
	flags.StringVar(&f.match, "match", "", "take only keys that match the glob `PATTERN`")
	flags.IntVar(&f.database, "db", 0, "take only database `N`")
	flags.Var(&f.rate, "rate", "limit to `BYTES` a second, such as 20MB")
	flags.IntVar(&f.timeout, "timeout", 60_000, "`MS` to wait for a silent server")
	flags.StringVar(&f.server, "server", "", "`PATH` of the server that loads RDB files")
}

func (f *transferFlags) options() (transfer.Options, error) {
	options := transfer.Options{Existing: transfer.Stop, Verify: f.verify, Match: f.match, Rate: int64(f.rate), Timeout: time.Duration(f.timeout) * time.Millisecond}
	switch {
	case f.replace && f.skip:
		return options, usagef("--replace and --skip-existing exclude each other")
	case f.database < 0:
		return options, usagef("--db must be a database's number")
	case options.Timeout <= 0:
		return options, usagef("--timeout must be a positive number of milliseconds")
	case f.flags.Changed("match") && f.match == "": // an unset shell variable must not mean all keys
		return options, usagef("--match is empty; leave it out to take all keys")
	case f.replace:
		options.Existing = transfer.Replace
	case f.skip:
		options.Existing = transfer.Skip
	}
	if f.flags.Changed("db") {
		options.Database = &f.database
	}
	return options, nil
}

// transfer takes keys from an open source into the cluster.
func (a *app) transfer(ctx context.Context, c *ops.Cluster, src *source.Source, options transfer.Options) error {
	plan, err := transfer.Prepare(ctx, c.Client, c.Snapshot, src, options)
	if err != nil {
		return err
	}
	view := ui.TransferPlanOf(plan, c.Snapshot.Entry)
	for _, warning := range view.Warnings {
		a.console.Warnf("%s", warning)
	}
	if proceed, err := a.approve(ctx, view, ui.Question{Text: view.Question()}); !proceed {
		return err
	}

	total, _ := plan.Keys()
	start, progress := time.Now(), a.console.StartProgress()
	if options.Match != "" { // nobody knows how many will match
		total = 0
	} else if options.Verify && !options.Move {
		total *= 2
	}
	observer := transfer.Observer{Progress: func(c transfer.Counts) {
		done, status := c.Read(), fmt.Sprintf("%s, %s/s", phrase.Count(c.Read(), "key"), humanize.Comma(progress.Rate(c.Read())))
		if c.Verified > 0 && !options.Move {
			done, status = done+c.Verified, fmt.Sprintf("%s, %s verified", phrase.Count(c.Read(), "key"), humanize.Comma(c.Verified))
		}
		progress.Set(done, total, status)
	}}
	observer.Waiting, observer.Unconfirmed = func(text string) { a.console.Notef("%s", text) }, func(text string) { a.console.Alertf("%s", text) }
	observer.Written = a.console.KeyLister()
	report, err := plan.Run(ctx, observer)
	progress.Stop()
	// With the wrong ring, half of the keys or more look like strays.
	if src.Kind == source.Twemproxy && report.Strays > report.Read()/3 {
		a.console.Warnf("%d%% of the keys are strays; make sure that the proxy runs with this very file, and see --pool-arch", 100*report.Strays/report.Read())
	}
	a.console.Result(ui.TransferResultOf(report, options, time.Since(start)))
	return a.transferError(src, report, err)
}

func (a *app) transferError(src *source.Source, report transfer.Report, err error) error {
	if conflict, ok := errors.AsType[*transfer.ConflictError](err); ok {
		return inClassic(fmt.Errorf("%w; run again with --replace or --skip-existing", conflict),
			"Source %s replied with error:\nERR Target instance replied with error: BUSYKEY Target key name already exists.\n"+
				"*** The %v; --cluster-replace overwrites it.", src.Name, conflict)
	}
	switch {
	case err != nil:
		return fmt.Errorf("%w; what was copied stays, and the same command carries on from there", err)
	case len(report.Problems) > 0:
		return errors.New("the target does not hold all that the source does; see the list of problems")
	}
	return nil
}
