package cli

import (
	"crypto/x509"
	"errors"
	"fmt"
	"strings"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	exitOK          = 0
	exitFailed      = 1
	exitUsage       = 2
	exitLocked      = 3
	exitInterrupted = 130
)

// usageError is a mistake in the command line.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// shownError fails a command whose result has already said why. Its text is for
// the JSON document.
type shownError struct{ error }

func (e shownError) Unwrap() error { return e.error }

func is[Kind error](err error) bool {
	_, ok := errors.AsType[Kind](err)
	return ok
}

// outcome is the one map from errors to exit codes.
func (a *app) outcome(err error) (code int, failure *ui.Failure) {
	if err == nil {
		return exitOK, nil
	}
	code, failure = exitFailed, &ui.Failure{Code: "failed", Message: err.Error(), Shown: is[shownError](err)}
	if hint := a.hint(err); hint != "" {
		failure.Message = strings.TrimSuffix(failure.Message, ".") + hint // servers end their refusals with one
	}
	unhealthy, isUnhealthy := errors.AsType[*health.UnhealthyError](err)
	risky, isRisky := errors.AsType[*risk.Error](err)
	switch {
	case errors.Is(err, ui.ErrInterrupted):
		code, failure.Code = exitInterrupted, "interrupted"
	case is[usageError](err):
		code, failure.Code = exitUsage, "usage"
	case errors.Is(err, cluster.ErrLocked):
		code, failure.Code = exitLocked, "locked"
		if locked, ok := errors.AsType[ops.LockedError](err); ok {
			failure.Lock = ui.LockOf(locked.Holder)
		}
	case isRisky:
		failure.Code, failure.Risks = "risk", ui.RisksOf(risky.Risks, nil)
	case errors.Is(err, ui.ErrDeclined), errors.Is(err, ui.ErrNoAnswer):
		failure.Code = "declined"
	case errors.Is(err, cluster.ErrUnknownNode):
		failure.Code = "unknown-node"
	case isUnhealthy:
		failure.Code, failure.Findings = "unhealthy", ui.FindingsOf(unhealthy.Findings)
	case is[ops.ConnectError](err):
		failure.Code = "unreachable"
	}

	a.wordLikeRedisCLI(err, failure)
	return code, failure
}

// hint names the flag that mends an error from a package that knows no flags.
func (a *app) hint(err error) string {
	switch {
	case errors.Is(err, cluster.ErrNeedsTLS):
		return "; add --tls, or use a rediss:// address"
	case errors.Is(err, cluster.ErrNotTLS):
		return "; " + a.connection.login.tls.offHint()
	case errors.Is(err, cluster.ErrNeedsCertificate):
		return "; give one that it trusts with --cert and --key"
	case is[x509.UnknownAuthorityError](err):
		return "; name its authority with --cacert"
	case is[x509.HostnameError](err):
		return "; give a name that it has with --sni, or trust its private authority with --cacert and --tls-chain-only"
	case errors.Is(err, cluster.ErrCredentials):
		return "; " + a.connection.login.hint()
	case errors.Is(err, cluster.ErrLocked):
		return "; nothing was changed, so try again when it has ended"
	}
	return ""
}
