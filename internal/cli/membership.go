package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// settleFlags are the deadlines of the commands that change nodes and roles. Those commands
// share their gates, and so their flags for risks too.
type settleFlags struct{ settle, sync seconds }

func (f *settleFlags) register(flags *pflag.FlagSet) {
	f.settle, f.sync = seconds(membership.DefaultSettleTimeout), seconds(membership.DefaultSyncTimeout)
	flags.Var(&f.settle, "settle-timeout", "wait for nodes to agree")
	flags.Var(&f.sync, "sync-timeout", "wait for a replica's full sync")
	registerRisks(flags, risk.DataLoss, risk.Downtime, risk.Eviction)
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

// copyNotes announces the users and functions that a step copies first.
func copyNotes(copies []gate.Copy) (notes []string) {
	for _, c := range copies {
		if c.Users != nil {
			notes = append(notes, fmt.Sprintf("%s lacks ACL users of %s (%s), so they are copied first%s", c.To, c.From, phrase.List(c.UserNames()), ui.SavedUsers(c)))
		}
		if c.Libraries != nil {
			notes = append(notes, fmt.Sprintf("%s lacks %s of %s, so that is copied first", c.To, phrase.Count(len(c.Libraries), "function library"), c.From))
		}
	}
	return notes
}
