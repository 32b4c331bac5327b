package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/advice"
)

var errPlanOutdated = errors.New("the cluster has changed since that plan was made, so it was not carried out; run this again for a new one")

// proposal is a plan as it is put to the user, and the way to carry it out.
type proposal struct {
	ops.Review
	// plan is nil if there is nothing to show or to ask.
	plan     view.View
	question string
	// needsYes asks even without a terminal.
	needsYes bool
	// routine shows and asks nothing, unless there is a risk or it is a dry run.
	routine bool
	// refusal ends the command once the plan has been shown.
	refusal error
	// run returns the result to show, even with an error, or nil if there is none or it has shown it ahead of warnings.
	run func() (view.View, error)
}

// covers reports whether a yes to p also holds for the later proposal. Risks are compared separately.
func (p proposal) covers(later proposal) bool {
	return view.SamePlan(p.plan, later.plan) && (p.needsYes || !later.needsYes)
}

func (a *app) changing(propose func(ctx context.Context, c *ops.Cluster, args []string) (proposal, error)) runE {
	return a.onCluster(func(ctx context.Context, c *ops.Cluster, args []string) error {
		return a.change(ctx, c.Unlock, func() (proposal, error) { return propose(ctx, c, args) })
	})
}

func noLock() (replan bool) { return false }

// change is how every command changes something: it shows the plan, refuses its risks or asks,
// runs it and shows the result. A question may stay open for ever, so it first releases the lock.
// propose is then called again, and its new plan runs only if the answer covers it.
func (a *app) change(ctx context.Context, unlock func() (replan bool), propose func() (proposal, error)) error {
	unlocked := false
	a.console.BeforePrompt = func() { unlocked = unlock() || unlocked }
	p, err := propose()
	if err == nil {
		err = a.reviewed.require(p.plan)
	}
	if err == nil {
		err = a.approve(ctx, p)
	}
	if err != nil || a.console.DryRun {
		return err
	}
	if unlocked {
		if p, err = a.proposeAgain(p, propose); err != nil {
			return err
		}
	}
	result, err := p.run()
	if result != nil {
		a.console.Result(result)
	}
	return err
}

// approve returns nil if the plan may run. A risk needs its flag, or a yes typed at a terminal.
func (a *app) approve(ctx context.Context, p proposal) error {
	c := a.console
	if p.plan == nil || p.routine && p.refusal == nil && len(p.Risks) == 0 && !c.DryRun {
		return nil
	}
	c.Plan(p.plan)
	for _, warning := range p.Warnings {
		c.Warnf("%s", warning)
	}
	c.Risks(p.Risks, &a.consent)
	switch open := a.consent.Unaccepted(p.Risks); {
	case p.refusal != nil:
		return errors.Join(a.consent.Require(open...), p.refusal)
	case len(open) > 0 && (c.DryRun || c.Yes || !c.HasTerminal()):
		return &risk.Error{Risks: open}
	case len(open) > 0:
		if err := c.ConfirmRisks(ctx, p.question, open); err != nil {
			return err
		}
		a.consent.Shown = append(a.consent.Shown, open...)
	case c.DryRun:
		c.Notef("This was a dry run; nothing was changed.")
	case !c.Yes && !p.Harmless:
		return c.Confirm(ctx, console.Question{Text: p.question, Required: p.needsYes})
	}
	return nil
}

func (a *app) proposeAgain(shown proposal, propose func() (proposal, error)) (current proposal, err error) {
	a.console.Replan(func() {
		switch current, err = propose(); {
		case err != nil:
		case !shown.covers(current), a.consent.Require(current.Risks...) != nil:
			err = errPlanOutdated
		default:
			a.console.Plan(current.plan)
			a.console.Risks(current.Risks, &a.consent)
		}
	})
	return current, err
}

func resumable(err error) error {
	switch {
	case errors.Is(err, membership.ErrUnsettled):
		return andThen(err, "When that is mended, the same command finishes the job.")
	case errors.Is(err, console.ErrInterrupted):
		return fmt.Errorf("%w; the same command finishes the job", err)
	}
	return err
}

func andThen(err error, line string) error {
	return advice.Lines(advice.Of(err), advice.Textf("%s", line)).Err(err)
}

func ifDone(result view.View, err error) (view.View, error) {
	if err != nil {
		return nil, resumable(err)
	}
	return result, nil
}
