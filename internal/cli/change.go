package cli

import (
	"context"
	"errors"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

var errPlanOutdated = errors.New("the cluster has changed since that plan was made, so it was not carried out; run this again for a new one")

// proposal is a plan as it is put to the user, and the way to carry it out.
type proposal struct {
	// plan is nil if there is nothing to show or to ask.
	plan  ui.View
	risks []risk.Risk
	// warnings harm nobody if they are never read.
	warnings []string
	question ui.Question
	// done marks a plan that changes nothing. It is only verified, so nobody is asked.
	done bool
	run  func() error
}

// covers reports whether agreeing to p is agreeing to the later proposal too, but for its risks.
func (p proposal) covers(later proposal) bool {
	return ui.SamePlan(p.plan, later.plan) && (p.question.Required || !later.question.Required)
}

// change runs a command that changes the cluster at addr. If needs is nil, it needs all nodes.
// propose gets the cluster locked, and a context that ends if the lock is lost.
func (a *app) change(ctx context.Context, addr string, needs func(*cluster.Snapshot, *cluster.Node) bool, propose func(context.Context, *ops.Cluster) (proposal, error)) error {
	c, err := a.open(ctx, addr)
	if err != nil {
		return err
	}
	return a.carryOut(ctx, c, func() (proposal, error) {
		held, err := c.ObserveLocked(ctx, nodestate.Wait{Needs: needs, MaxWait: c.SettleTimeout})
		if err != nil {
			return proposal{}, err
		}
		return propose(held, c)
	})
}

// carryOut shows a plan, asks, and runs it. lockAndPropose is called again after any
// question, because the lock is not held while rcm waits for an answer.
func (a *app) carryOut(ctx context.Context, c *ops.Cluster, lockAndPropose func() (proposal, error)) error {
	asked := a.unlockToAsk(c)
	shown, err := lockAndPropose()
	if err != nil {
		return err
	}
	if shown.plan == nil {
		return shown.run()
	}
	a.console.Plan(shown.plan)
	for _, warning := range shown.warnings {
		a.console.Warnf("%s", warning)
	}
	if !shown.done || a.dryRun || len(shown.risks) > 0 {
		if agreed, err := a.agree(ctx, shown.question, shown.risks...); !agreed {
			return err
		}
	}
	if !asked() {
		return shown.run()
	}

	var current proposal
	a.console.Replan(func() { current, err = lockAndPropose() })
	switch {
	case err != nil:
		return err
	case !shown.covers(current), a.consent.Require(current.risks...) != nil:
		return errPlanOutdated
	}
	a.console.Replan(func() {
		a.console.Plan(current.plan)
		a.console.Risks(current.risks, &a.consent)
	})
	return current.run()
}

// unlockToAsk makes every prompt release the lock first, since nobody may ever answer. The
// function that it returns reports whether there has been a prompt since its last call.
func (a *app) unlockToAsk(c *ops.Cluster) (asked func() bool) {
	prompted := false
	a.console.BeforePrompt = func() {
		prompted = true
		c.Unlock()
	}
	return func() bool {
		defer func() { prompted = false }()
		return prompted
	}
}
