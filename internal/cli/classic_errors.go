package cli

import (
	"errors"
	"fmt"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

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

// wordLikeRedisCLI adds the classic spelling's text. redis-cli keeps stderr for
// mistakes in the command line and for failed connections.
func (a *app) wordLikeRedisCLI(err error, failure *ui.Failure) {
	classic, hasOwnText := errors.AsType[classicError](err)
	contact, namesNode := errors.AsType[*cluster.CommandError](err)
	refusal, refused := errors.AsType[cluster.Refusal](err)
	switch {
	case hasOwnText:
		failure.ClassicText = classic.text
	case failure.Code == "usage":
	case failure.Code == "declined":
		failure.ClassicText = "*** " + failure.Message
	case failure.Code != "unreachable":
		failure.ClassicText = "[ERR] " + failure.Message
	case !namesNode || !a.console.Classic:
	case errors.Is(err, cluster.ErrStandalone):
		failure.ClassicText = fmt.Sprintf("[ERR] Node %s is not configured as a cluster node.\n*** %v", contact.Node, contact.Err)
	case refused:
		failure.ClassicText = fmt.Sprintf("[ERR] Node %s %v\n*** %s", contact.Node, refusal, failure.Message)
	default:
		failure.Message = "Could not connect to Redis at " + failure.Message
	}
}
