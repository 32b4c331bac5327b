package cli

import (
	"context"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/health/risk"
)

// registerRisks adds the flags for the harms that a command's steps can do.
func registerRisks(flags *pflag.FlagSet, harms ...risk.Flag) {
	usages := map[risk.Flag]string{
		risk.Eviction: "a server may evict keys",
		risk.Downtime: "clients may fail, or be unable to write",
		risk.DataLoss: "keys or writes may be lost, or deleted keys come back",
		risk.Partial:  "the copy may be incomplete",
		risk.BigKeys:  "a key may stall its server into a failover",
		risk.Unlocked: "without Pub/Sub, another rcm may run meanwhile",
	}
	inSection(flags, sectionRisks, func(section *pflag.FlagSet) {
		for _, harm := range harms {
			if flags.Lookup(string(harm)) == nil {
				section.Bool(string(harm), false, usages[harm])
			}
		}
	})
}

// acceptedBy returns the flags on a command line that accept risks.
func acceptedBy(flags *pflag.FlagSet) (accepted []risk.Flag) {
	for _, flag := range risk.Flags() {
		if given, _ := flags.GetBool(string(flag)); given { // a command may lack the flag
			accepted = append(accepted, flag)
		}
	}
	return accepted
}

// approve shows a plan and reports whether to carry it out. On a dry run the answer is no, with
// no error unless a real run would be refused.
func (a *app) approve(ctx context.Context, plan ui.View, question ui.Question, risks ...risk.Risk) (bool, error) {
	a.console.Plan(plan)
	return a.agree(ctx, question, risks...)
}

// agree is the second half of approve. A risk needs its flag, or a yes typed at a terminal.
func (a *app) agree(ctx context.Context, question ui.Question, risks ...risk.Risk) (bool, error) {
	a.console.Risks(risks, &a.consent)
	var err error
	switch open := a.consent.Unaccepted(risks); {
	case len(open) > 0 && (a.dryRun || a.yes || !a.console.HasTerminal()):
		err = &risk.Error{Risks: open}
	case len(open) > 0:
		if err = a.console.ConfirmRisks(ctx, question, open); err == nil {
			a.consent.Shown = append(a.consent.Shown, open...)
		}
	case a.dryRun:
		a.console.Notef("This was a dry run; nothing was changed.")
		return false, nil
	case !a.yes:
		err = a.console.Confirm(ctx, question)
	}
	return err == nil, err
}
