package cli

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	exitOK          = 0
	exitFailed      = 1
	exitUsage       = 2
	exitLocked      = 3
	exitInterrupted = 130
)

// shownError fails a command whose result has already said why. Only the JSON document has its text.
type shownError struct{ error }

func (e shownError) Unwrap() error { return e.error }

func is[Kind error](err error) bool {
	_, ok := errors.AsType[Kind](err)
	return ok
}

// outcome is the one map from errors to exit codes.
func (a *app) outcome(err error) (code int, failure *console.Failure) {
	if err == nil {
		return exitOK, nil
	}
	code, failure = exitFailed, &console.Failure{Code: "failed", Message: advice.Of(err), Shown: is[shownError](err)}
	if hint := a.hint(err); hint != "" {
		last := &failure.Message[len(failure.Message)-1]
		last.Prose = strings.TrimSuffix(last.Prose, ".") // servers end their refusals with one
		failure.Message = advice.Textf("%s; %s", failure.Message, hint)
	}
	unhealthy, isUnhealthy := errors.AsType[*health.UnhealthyError](err)
	risky, isRisky := errors.AsType[*risk.Error](err)
	switch {
	case errors.Is(err, console.ErrInterrupted):
		code, failure.Code = exitInterrupted, "interrupted"
	case isUsage(err):
		code, failure.Code = exitUsage, "usage"
	case errors.Is(err, cluster.ErrLocked):
		code, failure.Code = exitLocked, "locked"
		if locked, ok := errors.AsType[ops.LockedError](err); ok {
			failure.Lock = view.LockOf(locked.Holder)
		}
	case isRisky:
		failure.Code, failure.Risks = "risk", console.RisksOf(risky.Risks, nil)
	case errors.Is(err, console.ErrDeclined), errors.Is(err, console.ErrNoAnswer):
		failure.Code = "declined"
	case errors.Is(err, cluster.ErrUnknownNode):
		failure.Code = "unknown-node"
	case isUnhealthy:
		failure.Code, failure.Findings = "unhealthy", view.FindingsOf(unhealthy.Findings)
	case is[ops.ConnectError](err):
		failure.Code = "unreachable"
	}
	if a.classic != nil {
		a.classic.Word(err, failure)
	}
	return code, failure
}

func isUsage(err error) bool { return is[usage.Error](err) || is[ops.OptionError](err) }

// importSource tells the servers of an import's source, which have their own login, from the cluster's.
type importSource struct {
	login  *connect.Login
	target *cluster.Snapshot
}

type sourceError struct{ error }

func (e sourceError) Error() string { return "cannot read the source: " + e.error.Error() }
func (e sourceError) Unwrap() error { return e.error }

func (a *app) loginFor(address string) *connect.Login {
	if a.source != nil && !slices.ContainsFunc(a.source.target.Nodes, func(n *cluster.Node) bool { return n.String() == address }) {
		return a.source.login
	}
	return &a.connection.Login
}

// hint names the flag that mends an error from a package that knows no flags, or returns "".
func (a *app) hint(err error) string {
	contact, namesNode := errors.AsType[*cluster.CommandError](err)
	switch {
	case errors.Is(err, cluster.ErrLocked):
		return "nothing was changed, so try again when it has ended"
	case is[sourceError](err):
		return a.source.login.Hint(err)
	case namesNode:
		return a.loginFor(contact.Node.String()).Hint(err)
	}
	return a.connection.Login.Hint(err)
}

func (a *app) complete(command advice.Command) advice.Command {
	address, _, _ := strings.Cut(cmp.Or(command.Cluster, command.Newcomer), ",")
	if address == "" {
		return command
	}
	command = a.connection.Complete(a.loginFor(address), command)
	advised, _, _ := a.command.Root().Find(strings.Fields(command.Name)) // rcm advises only its own commands
	zones := a.command.Flags().Lookup("zone")
	// --zone may name a NEW that has not joined, which another command would refuse.
	if zones != nil && zones.Changed && advised.Flags().Lookup("zone") != nil && !slices.Contains(usage.ArgumentNames(a.command), "NEW") {
		command.Args = append(command.Args, "--zone", zones.Value.String())
	}
	return command
}
