// Package classic is the spelling of redis-cli --cluster, and the only code that knows of it. A
// [Translator] turns such a line into a plain one. A [Spelling] then gives the plain command
// redis-cli's rules, questions and text, through the options and hooks that any caller could set.
package classic

import (
	"context"
	"errors"
	"strings"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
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

// requireBlank does not go on where an earlier run has stopped.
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
	for _, c := range candidates {
		if err := requireBlank(c); err != nil {
			return err
		}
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
