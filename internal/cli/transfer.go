package cli

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/source"
)

// transferFlags are what import and restore share.
type transferFlags struct {
	flags         *pflag.FlagSet
	replace, skip bool
	verify        bool
	match         string
	database      int
	rate          byteRate
	timeout       milliseconds
	server        string
}

func (f *transferFlags) register(flags *pflag.FlagSet) {
	f.flags = flags
	flags.BoolVar(&f.replace, "replace", false, "overwrite keys that exist with another value")
	flags.BoolVar(&f.skip, "skip-existing", false, "keep keys that exist with another value")
	flags.BoolVar(&f.verify, "verify", false, "compare both sides by content")
	flags.StringVar(&f.match, "match", "", "take only keys that match the glob `PATTERN`")
	flags.Var((*whole)(&f.database), "db", "take only database `N`")
	flags.Var(&f.rate, "rate", "limit to `BYTES` a second, such as 20MB")
	registerTransferTimeout(flags, &f.timeout)
	flags.StringVar(&f.server, "server", "", "`PATH` of the server that loads RDB and AOF files")
	registerRisks(flags, risk.DataLoss, risk.Eviction, risk.Partial)
}

func registerTransferTimeout(flags *pflag.FlagSet, timeout *milliseconds) {
	*timeout = milliseconds(time.Minute)
	flags.Var(timeout, "timeout", "wait for a silent server: `MS`, or such as 90s")
}

func (f *transferFlags) options() (transfer.Options, error) {
	options := transfer.Options{Existing: transfer.Stop, Verify: f.verify, Match: f.match, Rate: int64(f.rate), Timeout: time.Duration(f.timeout)}
	switch {
	case f.replace && f.skip:
		return options, usagef("--replace and --skip-existing exclude each other")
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
	plan, err := c.PlanTransfer(ctx, src, options)
	if err != nil {
		return err
	}
	if proceed, err := a.approveTransfer(ctx, ui.TransferPlanOf(plan.Plan, c.Snapshot.Entry), plan.Risks); !proceed {
		return err
	}
	plan.ListKeys = a.console.Classic && !a.console.Quiet
	done, err := plan.Run(ctx)
	a.console.Result(ui.TransferResultOf(done.Report, options, done.Took))
	return a.transferError(src, done.Report, err)
}

func (a *app) approveTransfer(ctx context.Context, view ui.TransferPlan, risks []risk.Risk) (bool, error) {
	for _, warning := range view.Warnings {
		a.console.Warnf("%s", warning)
	}
	if a.dryRun && view.Verify {
		a.console.Alertf("a dry run compares no keys; --verify does that after the copy")
	}
	return a.approve(ctx, view, view.Question(), risks...)
}

func (a *app) transferError(src *source.Source, report transfer.Report, err error) error {
	if conflict, ok := errors.AsType[*transfer.ConflictError](err); ok {
		return inClassic(fmt.Errorf("%w; run again with --replace or --skip-existing", conflict),
			"Source %s replied with error:\nERR Target instance replied with error: BUSYKEY Target key name already exists.\n"+
				"*** The %v; --cluster-replace overwrites it.", src.Name, conflict)
	}
	switch {
	case is[layout.HistoryError](err):
		return fmt.Errorf("%w; what was copied stays, and may be newer than what the source has now", err)
	case err != nil:
		return fmt.Errorf("%w; what was copied stays, and the same command carries on from there", err)
	case report.Mismatched:
		return errors.New("the target does not hold all that the source does; see the list of problems")
	}
	return a.consent.Require(report.Gaps()...)
}
