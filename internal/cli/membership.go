package cli

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/membership"
	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/ui"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// settleFlags are the deadlines of the commands that change nodes and roles.
type settleFlags struct{ settle, sync seconds }

func (f *settleFlags) register(flags *pflag.FlagSet) {
	f.settle, f.sync = seconds(membership.DefaultSettleTimeout), seconds(membership.DefaultSyncTimeout)
	flags.Var(&f.settle, "settle-timeout", "wait for nodes to agree")
	flags.Var(&f.sync, "sync-timeout", "wait for a replica's full sync")
}

func (f settleFlags) wait() nodestate.Wait { return nodestate.Wait{Patience: time.Duration(f.settle)} }

func (a *app) operator(client *cluster.Client, f settleFlags) membership.Operator {
	return membership.Operator{Client: client, SettleTimeout: time.Duration(f.settle), SyncTimeout: time.Duration(f.sync), PreferIPv6: a.connection.ipv6}
}

// operate runs a change, and shows its steps and its waits.
func (a *app) operate(o membership.Operator, change func(membership.Operator) error) error {
	progress := a.console.StartProgress()
	defer progress.Stop()
	o.Report = func(event membership.Event) {
		switch event := event.(type) {
		case membership.Waiting:
			// Nodes get ready all at once, so there is no time left to estimate.
			progress.Set(0, 0, fmt.Sprintf("Waiting for %s: %d of %d ready", event.For, event.Ready, event.Nodes))
		case membership.Delay:
			a.console.Notef("Waiting %v first: %s may have won an election lately, and cannot safely stand again yet.", event.For, event.Node)
		case membership.Warning:
			a.console.Warnf("%s", event)
		case membership.Step:
			if a.console.Classic {
				a.console.Show(ui.MembershipStep(event).Classic())
			} else {
				a.console.Notef("%s", ui.MembershipStep(event))
			}
		}
	}
	return change(o)
}

// approveChange is approve with warnings between the plan and the question. A
// plan that changes nothing is only verified, so nobody is asked.
func (a *app) approveChange(ctx context.Context, plan ui.View, changes bool, question ui.Question, warnings []string) (bool, error) {
	a.console.Plan(plan)
	for _, warning := range warnings {
		a.console.Warnf("%s", warning)
	}
	if !changes && !a.dryRun {
		return true, nil
	}
	return a.consent(ctx, question)
}

// pendingMove is slots that move as part of a change to the nodes. It may be nil.
type pendingMove struct {
	moving  *moving
	checked *checkedMove
}

func (p *pendingMove) any() bool { return p != nil && p.checked.plan.Len() > 0 }

// run checks the agreed plan against the cluster as it now is, and carries it out.
func (p *pendingMove) run(ctx context.Context) (*ui.MoveResult, error) {
	if !p.any() {
		return nil, nil
	}
	m := p.moving
	snapshot, err := m.client.Observe(ctx)
	if err == nil {
		m.snapshot, err = m.mover.Prepare(ctx, snapshot)
	}
	if err == nil {
		p.checked, err = m.check(ctx, p.checked.plan)
	}
	if err != nil {
		return nil, resumable(err)
	}
	m.console.Notef("Moving %s.", phrase.Count(p.checked.plan.Len(), "slot"))
	result, err := m.run(ctx, p.checked)
	return &result, resumable(err)
}

func lockedOutWarning(replicas ...*cluster.Node) string {
	return fmt.Sprintf("masterauth is not set on %s, so nothing is replicated there until it is", phrase.List(replicas))
}

// resumable adds that a command which stopped half-way can simply be repeated.
func resumable(err error) error {
	if is[*membership.UnsettledError](err) {
		return fmt.Errorf("%w\nWhen that is mended, the same command finishes the job.", err) //nolint:revive,staticcheck // the last line of a report
	}
	if errors.Is(err, ui.ErrInterrupted) {
		return fmt.Errorf("%w; the same command finishes the job", err)
	}
	return err
}

// refuseLikeRedisCLI turns down any candidate that is not blank. The plain
// spelling goes on where an earlier run stopped, but scripts rely on this refusal.
func refuseLikeRedisCLI(candidates ...membership.Candidate) error {
	for _, c := range candidates {
		switch {
		case c.Err != nil:
			return connectError{c.Err}
		case c.Leftovers() != nil:
			return inClassic(c.Leftovers(), "[ERR] Node %s is not empty. Either the node already knows other nodes "+
				"(check with CLUSTER NODES) or contains some key in database 0.", c.Given)
		}
	}
	return nil
}
