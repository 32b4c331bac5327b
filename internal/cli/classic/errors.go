package classic

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// wordedError carries redis-cli's words for an error.
type wordedError struct {
	error
	text advice.Text
}

func (e wordedError) Unwrap() error { return e.error }

func worded(err error, format string, args ...any) error {
	return wordedError{err, advice.Textf(format, args...)}
}

// Word gives a failure redis-cli's text. redis-cli keeps stderr for mistakes in the command line
// and for failed connections.
func (s *Spelling) Word(err error, failure *console.Failure) {
	contact, namesNode := errors.AsType[*cluster.CommandError](err)
	refusal, refused := errors.AsType[cluster.Refusal](err)
	explained := func(first string, more fmt.Stringer) advice.Text {
		return advice.Lines(advice.Textf("[ERR] Node %s %s", contact.Node, first), advice.Textf("*** %s", more))
	}
	switch failure.Transcript = s.ownWords(err); {
	case failure.Transcript != nil, failure.Code == "usage":
	case failure.Code == "declined":
		failure.Transcript = advice.Textf("*** %s", failure.Message)
	case failure.Code != "unreachable":
		failure.Transcript = advice.Textf("[ERR] %s", failure.Message)
	case !namesNode:
	case errors.Is(err, cluster.ErrStandalone):
		failure.Transcript = explained("is not configured as a cluster node.", advice.Of(contact.Err))
	case refused:
		failure.Transcript = explained(refusal.Error(), failure.Message)
	default:
		failure.Message = advice.Textf("Could not connect to Redis at %s", failure.Message)
	}
}

const notAMaster = "*** The specified node (%s) is not known or not a master, please retry."

// ownWords returns nil unless redis-cli has a sentence of its own for the error.
func (s *Spelling) ownWords(err error) advice.Text {
	command := s.line.command.name
	if worded, ok := errors.AsType[wordedError](err); ok {
		return worded.text
	}
	if unknown, ok := errors.AsType[ops.NameError](err); ok {
		formats := map[string]string{"add-node": "[ERR] No such master ID %s", "del-node": "[ERR] No such node ID %s", "reshard": notAMaster}
		return advice.Textf(cmp.Or(formats[command], "*** No such master node %s"), unknown.Name)
	}
	if failed, ok := errors.AsType[ops.NoBackupError](err); ok {
		return advice.Lines(advice.Textf("[ERR] %v", failed.Err), advice.Textf("[ERR] Failed to back cluster!"))
	}
	if conflict, ok := errors.AsType[*transfer.ConflictError](err); ok {
		return advice.Lines(advice.Textf("Source %s replied with error:", s.source),
			advice.Textf("ERR Target instance replied with error: BUSYKEY Target key name already exists."),
			advice.Textf("*** The %v; --cluster-replace overwrites it.", conflict))
	}
	_, unhealthy := errors.AsType[*health.UnhealthyError](err)
	switch activity := map[string]string{"reshard": "resharding", "rebalance": "rebalancing"}[command]; {
	case s.running:
	case unhealthy && activity != "":
		return advice.Textf("*** Please fix your cluster problems before %s", activity)
	case command == "del-node" && errors.Is(err, membership.ErrOwnsSlots):
		node, _ := s.snapshot.Find(s.line.arguments[1]) // the planner has found it too
		return advice.Textf("[ERR] Node %s is not empty! Reshard data away and try again.", node)
	}
	return nil
}
