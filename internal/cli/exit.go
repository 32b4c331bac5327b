package cli

import (
	"errors"
	"strings"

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

// shownError fails a command whose result has already said why. Its text is for
// the JSON document.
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
