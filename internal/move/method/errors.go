package method

import (
	"errors"
	"fmt"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// retryableError hides its cause, which would otherwise decide what happens next.
type retryableError struct{ error }

func (e retryableError) Text() advice.Text { return advice.Of(e.error) }

// Retry marks a state of the cluster that should end by itself.
func Retry(err error) error { return retryableError{err} }

// Retryf is [Retry] for a new error.
func Retryf(format string, args ...any) error { return Retry(fmt.Errorf(format, args...)) }

type fatalError struct{ error }

func (e fatalError) Unwrap() error { return e.error }

// Fatal marks an error that is not retried, whatever its cause.
func Fatal(err error) error { return fatalError{err} }

// IsRetryable reports whether it makes sense to read the cluster and try again.
func IsRetryable(err error) bool {
	if _, ok := errors.AsType[fatalError](err); ok {
		return false
	}
	if refusal, ok := errors.AsType[*nodestate.WriteRefusal](err); ok {
		return refusal.Transient()
	}
	_, waiting := errors.AsType[retryableError](err)
	return waiting || errors.Is(err, replicas.ErrDemoted) || cluster.Transient(err) || compat.Is(err,
		// A node has begun to refuse writes. The next step closes what it can, and names the cause.
		compat.SaveFailed, compat.OutOfMemory,
		// A failover has changed roles or dropped markers.
		compat.RolesChanged, compat.ReadOnly, compat.Moved, compat.Ask,
		// A node has not heard of its peer yet, or cannot reach it.
		compat.UnknownNode, compat.MigrateConnect,
		// An atomic migration is still winding down.
		compat.InProgress, compat.MigrationEnding)
}
