package cli

import (
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/ui"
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

// classicError carries redis-cli's words for an error.
type classicError struct {
	error
	text string
}

func (e classicError) Unwrap() error { return e.error }

// inClassic gives err the text to print in the classic spelling.
func inClassic(err error, format string, args ...any) error {
	return classicError{err, fmt.Sprintf(format, args...)}
}

func is[Kind error](err error) bool {
	_, ok := errors.AsType[Kind](err)
	return ok
}

// outcome is the one map from errors to exit codes.
func (a *app) outcome(err error) (code int, failure *ui.Failure) {
	if err == nil {
		return exitOK, nil
	}
	code, failure = exitFailed, &ui.Failure{Code: "failed", Message: err.Error() + a.hint(err), Shown: is[shownError](err)}
	unhealthy, isUnhealthy := errors.AsType[*health.UnhealthyError](err)
	switch {
	case errors.Is(err, ui.ErrInterrupted):
		code, failure.Code = exitInterrupted, "interrupted"
	case is[usageError](err):
		code, failure.Code = exitUsage, "usage"
	case errors.Is(err, cluster.ErrLocked):
		code, failure.Code = exitLocked, "locked"
	case errors.Is(err, ui.ErrDeclined), errors.Is(err, ui.ErrNoAnswer):
		failure.Code = "declined"
	case errors.Is(err, cluster.ErrUnknownNode):
		failure.Code = "unknown-node"
	case isUnhealthy:
		failure.Code, failure.Findings = "unhealthy", ui.FindingsOf(unhealthy.Findings)
	case is[connectError](err):
		failure.Code = "unreachable"
	}

	// redis-cli keeps stderr for mistakes in the command line and failed connections.
	if classic, ok := errors.AsType[classicError](err); ok {
		failure.ClassicText = classic.text
	} else if failure.Code != "usage" && failure.Code != "unreachable" {
		failure.ClassicText = "[ERR] " + failure.Message
	}
	return code, failure
}

// hint names the flag that mends an error from a package that knows no flags.
func (a *app) hint(err error) string {
	switch {
	case errors.Is(err, cluster.ErrNeedsTLS):
		return "; add --tls, or use a rediss:// address"
	case errors.Is(err, cluster.ErrNotTLS):
		return "; leave out --tls"
	case errors.Is(err, cluster.ErrNeedsCertificate):
		return "; give one that it trusts with --cert and --key"
	case is[x509.UnknownAuthorityError](err):
		return "; name its authority with --cacert"
	case is[x509.HostnameError](err):
		return "; give a name that it has with --sni, or add --tls-chain-only"
	case errors.Is(err, cluster.ErrCredentials):
		return "; give the password with --password-file, --askpass or REDISCLI_AUTH, and the user with --user"
	case errors.Is(err, cluster.ErrLocked):
		return "; nothing was changed, so try again when it has ended"
	}
	return ""
}
