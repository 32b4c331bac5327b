// Package classic is the spelling of redis-cli --cluster, and the only code that knows of it. A
// [Translator] turns such a line into a plain one. A [Spelling] then gives the plain command
// redis-cli's rules, questions and text, through the options and hooks that any caller could set.
package classic

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/repair"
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
	o.Rebalance.WeighOwnersOnly, o.Rebalance.AnySlots = true, true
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

// admitServers treats fewer than three masters as each tool does: redis-cli refuses, and valkey-cli asks since 8.1.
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
	if err == nil && !asReplica && len(join.Facts.Libraries) > 0 {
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

type wordedError struct {
	error
	text advice.Text
}

func (e wordedError) Unwrap() error { return e.error }

func worded(err error, format string, args ...any) error {
	return wordedError{err, advice.Textf(format, args...)}
}

// Word gives a failure redis-cli's text. Only usage errors and failed connections go to stderr there.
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

// maxBadAnswers ends the questions, which redis-cli would repeat for as long as there is input.
const maxBadAnswers = 10

// confirm asks redis-cli's questions about a plan. It has none for most.
func (s *Spelling) confirm(ctx context.Context, plan console.View) error {
	switch plan := plan.(type) {
	case view.CreatePlan:
		return s.readYes(ctx, "Can I set the above configuration? (type 'yes' to accept): ")
	case *view.MovePlan:
		return s.readYes(ctx, "Do you want to proceed with the proposed reshard plan (yes/no)? ")
	case view.FixPlan: // once for each kind of uncovered slot
		for holders, way := range []string{"covering with a random node", "covering with those nodes", "moving keys into a single node"} {
			if !slices.ContainsFunc(plan.Steps, func(step view.FixStep) bool { return step.Action == repair.Cover && step.Holders == holders }) {
				continue
			}
			if err := s.readYes(ctx, "Fix these slots by "+way+"? (type 'yes' to accept): "); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *Spelling) readYes(ctx context.Context, prompt string) error {
	answer, err := s.console.ReadLine(ctx, prompt)
	switch {
	case errors.Is(err, console.ErrNoAnswer):
		return fmt.Errorf("%w, so nothing was changed; pass --cluster-yes (for fix, --yes) to agree in advance", err)
	case err == nil && !strings.EqualFold(answer, "yes") && !strings.HasPrefix(answer, "yes"):
		return console.ErrDeclined
	}
	return err
}

func (s *Spelling) ask(ctx context.Context, prompt string, use func(answer string) bool) error {
	const flags = "pass --cluster-slots, --cluster-to and --cluster-from"
	for ; s.badAnswers < maxBadAnswers; s.badAnswers++ {
		answer, err := s.console.ReadLine(ctx, prompt)
		if errors.Is(err, console.ErrNoAnswer) {
			return fmt.Errorf("%w, so nothing was changed; %s", err, flags)
		}
		if err != nil || use(answer) {
			return err
		}
	}
	return fmt.Errorf("%d answers were of no use, so nothing was changed; %s", maxBadAnswers, flags)
}

// askReshard reads from stdin, terminal or not, what the flags leave open.
func (s *Spelling) askReshard(ctx context.Context, snapshot *cluster.Snapshot, o *ops.ReshardOptions) (err error) {
	if o.Slots.IsZero() && o.Count == 0 {
		err = s.ask(ctx, "How many slots do you want to move (from 1 to 16384)? ", func(answer string) bool {
			o.Count, _ = strconv.Atoi(wholeNumber(answer)) // anything else is 0
			return o.Count >= 1 && o.Count <= cluster.SlotCount
		})
	}
	if err == nil && o.To == "" {
		err = s.ask(ctx, "What is the receiving node ID? ", func(answer string) bool {
			o.To = answer
			return s.findMaster(snapshot, answer) != nil
		})
	}
	if err != nil || o.From != nil || !o.Slots.IsZero() {
		return err
	}
	target, err := ops.FindMaster(snapshot, o.To)
	if err == nil {
		o.From, err = s.askSources(ctx, snapshot, target)
	}
	return err
}

func (s *Spelling) askSources(ctx context.Context, snapshot *cluster.Snapshot, target *cluster.Node) (sources []string, err error) {
	s.say("Please enter all the source node IDs.",
		"  Type 'all' to use all the nodes as source nodes for the hash slots.",
		"  Type 'done' once you entered all the source nodes IDs.")
	for done := false; !done && err == nil; {
		err = s.ask(ctx, fmt.Sprintf("Source node #%d: ", len(sources)+1), func(answer string) bool {
			if done = answer == "done" || answer == ops.AllSources; done {
				if answer == ops.AllSources {
					sources = []string{answer}
				}
				return true
			}
			source := s.findMaster(snapshot, answer)
			if source == target {
				s.console.Warnf("It is not possible to use the target node as source node.")
			}
			isNew := source != nil && source != target && !slices.Contains(sources, string(source.ID))
			if isNew {
				sources = append(sources, string(source.ID))
			}
			return isNew
		})
	}
	if err == nil && sources == nil {
		err = worded(errors.New("no source was given"), "*** No source nodes given, operation aborted.")
	}
	return sources, err
}

func (s *Spelling) findMaster(snapshot *cluster.Snapshot, answer string) *cluster.Node {
	node, err := ops.FindMaster(snapshot, answer)
	if err != nil {
		s.say(fmt.Sprintf(notAMaster, answer))
	}
	return node
}
