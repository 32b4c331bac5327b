// Package classic is the spelling of redis-cli --cluster, and the only code that knows of it. A
// [Translator] turns such a line into a plain one. A [Spelling] then gives the plain command
// redis-cli's rules, questions and text, through the options and hooks that any caller could set.
package classic

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Spelling makes one run behave as redis-cli would.
type Spelling struct {
	line       *Line
	console    *console.Console
	connection *connect.Flags

	snapshot   *cluster.Snapshot // the latest that was reported
	source     string            // of an import
	running    bool              // the checks are over, and a task has begun
	fewMasters bool              // the user has agreed to fewer than three
	badAnswers int
}

// Apply changes the console, the connection and the operations' options.
func Apply(line *Line, c *console.Console, connection *connect.Flags, o *ops.Options) *Spelling {
	s := &Spelling{line: line, console: c, connection: connection}
	c.Dialect = console.Dialect{
		Note: ">>> ", Warning: "*** ", Risk: "*** ", Transcript: true, Render: s.render, Confirm: s.confirm,
		Flags: strings.NewReplacer("--use-empty-masters", flagPrefix+"use-empty-masters", "--fix-with", flagPrefix+"fix-with"),
	}
	connection.LenientTLS = true
	connection.RequirePort = true // -p is ignored, so the default could be another cluster's port

	o.Create.Admit, o.Add.Admit, o.Transfer.Admit = s.admitServers, s.admitNewcomer, s.admitSource
	o.Create.AllowLockedOut, o.Add.AllowLockedOut = true, true
	o.Create.AnyPlacement, o.Create.ReportResult = true, true
	o.Check.NoAudit, o.Check.MoveIsFault = true, true
	o.Fix.CoverBlank = true
	o.Rebalance.WeighOwnersOnly = true
	o.Reshard.Ask, o.Reshard.CapCount = s.askReshard, true
	o.Transfer.Written, o.Transfer.HealthyTarget = s.listKeys, true
	return s
}

// Begin is called once the flags are known.
func (s *Spelling) Begin() {
	if s.line.ignored > 0 {
		s.console.Warnf("Ignoring %s after the options, as redis-cli does.", phrase.Count(s.line.ignored, "argument"))
	}
}

// requireBlank refuses, as redis-cli does, even a server that an earlier run has left half joined.
func requireBlank(c membership.Candidate) error {
	switch {
	case c.Err != nil:
		return ops.ConnectError{Err: c.Err}
	case c.Leftovers() != nil:
		return worded(c.Leftovers(), "[ERR] Node %s is not empty. Either the node already knows other nodes "+
			"(check with CLUSTER NODES) or contains some key in database 0.", c.Given)
	}
	return nil
}

// admitServers treats fewer than three masters as the servers' own tool does: redis-cli refuses
// them, and valkey-cli has asked since 8.1.
func (s *Spelling) admitServers(ctx context.Context, candidates []membership.Candidate, replicas int) error {
	if err := list.Try(candidates, requireBlank); err != nil {
		return err
	}
	switch needed := 3 * (replicas + 1); {
	case len(candidates) >= needed:
		return nil
	case !compat.CLIAllowsFewMasters.On(candidates[0].Node):
		return wordedError{errors.New("the nodes make fewer than 3 masters"), advice.Lines(
			advice.Textf("*** ERROR: Invalid configuration for cluster creation."),
			advice.Textf("*** Redis Cluster requires at least 3 master nodes."),
			advice.Textf("*** This is not possible with %d nodes and %d replicas per node.", len(candidates), replicas),
			advice.Textf("*** At least %d nodes are required. 'rcm create' accepts fewer.", needed))}
	case s.fewMasters || s.console.Yes || s.console.DryRun:
		return nil
	}
	s.fewMasters = true
	return s.readYes(ctx, "Valkey cluster requires at least 3 primary nodes for automatic failover. Are you sure? (type 'yes' to accept): ")
}

// admitNewcomer also counts a new master's functions as data.
func (s *Spelling) admitNewcomer(join membership.JoinState, asReplica bool) error {
	err := requireBlank(join.Candidate)
	if err == nil && !asReplica && len(join.Functions.Code) > 0 {
		err = worded(membership.ErrHasFunctions, ">>> New node already contains functions and can not be added to the cluster. Use FUNCTION FLUSH and try again.")
	}
	if err != nil && join.IsSwapped() {
		s.console.Warnf("%s", join.SwapAdvice())
	}
	return err
}

// admitSource refuses a cluster, which an import would empty: redis-cli moves keys by default.
func (s *Spelling) admitSource(src *source.Source) error {
	s.source = src.Name
	if src.Kind == source.Cluster {
		return worded(errors.New("the source is a cluster node"), "[ERR] The source node should not be a cluster node.")
	}
	return nil
}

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
