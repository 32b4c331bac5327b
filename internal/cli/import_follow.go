package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/transfer/follow"
	"github.com/rcm-cli/rcm/internal/transfer/source"
)

// proposeFollow copies an open source into the cluster, and keeps that up to date.
func (a *app) proposeFollow(ctx context.Context, c *ops.Cluster, src *source.Source, f *importFlags) (proposal, error) {
	copying, err := c.PlanTransfer(ctx, src, *f.TransferOptions)
	if err != nil {
		return proposal{}, err
	}
	f.follow.CLI, f.follow.Attended = f.login.RedisCLI(src.Login.Options.Password != ""), a.console.Interactive() && !a.console.Yes
	following, err := copying.PlanFollow(ctx, f.follow)
	if err != nil {
		return proposal{}, err
	}
	if following.Attended {
		following.Ask = a.askCutover
	}
	review, plan := ops.Review{Risks: following.Risks}, view.FollowPlanOf(following.Plan, c.Snapshot.Entry)
	return proposal{Review: review, plan: plan, question: plan.Question(), run: func() (console.View, error) {
		done, err := following.Run(ctx)
		if errors.Is(err, console.ErrInterrupted) && following.Cutover && len(done.Reopen) == 0 && !following.Closed {
			err = fmt.Errorf("%w before the cutover; the source still takes writes", err)
		}
		return view.FollowResultOf(done), err
	}}, nil
}

// askCutover has no default answer, so that a stray Enter does not end a run that has taken hours.
func (a *app) askCutover(ctx context.Context, manual bool, status func() follow.Status) error {
	question := "Cut over now?"
	if manual {
		question = "Stop the source's writers. Have they stopped?"
	}
	for {
		a.console.Insist(console.Func(func(p *console.Page) { p.Linef("Following: %s.", view.DescribeLag(status())) }))
		answer, err := a.console.Ask(ctx, question+" Type yes, no, or Enter for the status: ")
		switch answer = strings.ToLower(strings.TrimSpace(answer)); {
		case errors.Is(err, console.ErrNoAnswer), answer == "no", answer == "n":
			return advice.Textf("declined; the source still takes writes").Err(console.ErrDeclined)
		case err != nil:
			a.console.Notef("")
			return err
		case answer == "yes", answer == "y" && !manual:
			return nil
		}
	}
}
