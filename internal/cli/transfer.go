package cli

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/source"
)

const defaultTransferTimeout = time.Minute

// transferFlags are what import and restore share.
type transferFlags struct {
	*ops.TransferOptions
	replace, skip bool
	database      int
	server        string
}

func (f *transferFlags) register(flags *pflag.FlagSet) {
	f.Timeout = defaultTransferTimeout
	flags.BoolVar(&f.replace, "replace", false, "overwrite keys that exist with another value")
	flags.BoolVar(&f.skip, "skip-existing", false, "keep keys that exist with another value")
	flags.BoolVar(&f.Verify, "verify", false, "compare both sides by content")
	flags.StringVar(&f.Match, "match", "", "take only keys that match the glob `PATTERN`")
	flags.Var(usage.Whole(&f.database), "db", "take only database `N`")
	flags.Var(usage.ByteRate(&f.Rate), "rate", "limit to `BYTES` a second, such as 20MB")
	flags.Var(usage.Milliseconds(&f.Timeout), "timeout", "wait for a silent server: `MS`, or such as 90s")
	flags.StringVar(&f.server, "server", "", "`PATH` of the server that loads RDB and AOF files")
	registerRisks(flags, risk.DataLoss, risk.Eviction, risk.Partial)
}

// finish sets the options that no flag sets by itself.
func (f *transferFlags) finish(flags *pflag.FlagSet) {
	switch f.Existing = transfer.Stop; {
	case f.replace:
		f.Existing = transfer.Replace
	case f.skip:
		f.Existing = transfer.Skip
	}
	if flags.Changed("db") {
		f.Database = &f.database
	}
}

// transfer takes keys from an open source into the cluster.
func (a *app) transfer(ctx context.Context, c *ops.Cluster, src *source.Source, o ops.TransferOptions) error {
	return a.change(ctx, noLock, func() (proposal, error) {
		copying, err := c.PlanTransfer(ctx, src, o)
		if err != nil {
			return proposal{}, err
		}
		review, plan := ops.Review{Risks: copying.Risks}, view.TransferPlanOf(copying.Plan, c.Snapshot.Entry)
		return proposal{Review: review, plan: plan, question: plan.Verb() + " these keys?", run: func() (view.View, error) {
			start := time.Now()
			report, err := copying.Run(ctx)
			return view.TransferResultOf(report, o.Options, time.Since(start)), a.transferError(report, err)
		}}, nil
	})
}

func (a *app) transferError(report transfer.Report, err error) error {
	switch conflict, isConflict := errors.AsType[*transfer.ConflictError](err); {
	case isConflict:
		return fmt.Errorf("%w; run again with --replace or --skip-existing", conflict)
	case is[layout.HistoryError](err):
		return fmt.Errorf("%w; what was copied stays, and may be newer than what the source has now", err)
	case err != nil:
		return fmt.Errorf("%w; what was copied stays, and the same command carries on from there", err)
	case report.Mismatched:
		return errors.New("the target does not hold all that the source does; see the list of problems")
	}
	return a.consent.Require(report.Gaps()...)
}
