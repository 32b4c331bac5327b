// Package follow keeps a cluster up to date with a live source, and cuts over to it.
//
// It learns which keys have changed and copies them again, so no command needs a special case.
// After any fault it starts a new round, which looks up the servers of both sides, subscribes to
// the source, deletes what the source lacks and copies every key.
//
// It does not replay the replication stream. That needs PSYNC, which managed services deny, and
// cannot run a command across slots, repeat an INCR whose reply was lost, or tell a reshard's
// deletions from a client's.
package follow

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/feed"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/follow/fence"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Options are the choices beyond those of the copy.
type Options struct {
	Cutover  bool
	MaxPause time.Duration
	Attended bool     // an operator is asked before each attempt to cut over
	CLI      []string // for advice: how the user would run redis-cli on the source, less the address
}

// Plan is ready to run.
type Plan struct {
	Copy *transfer.Plan
	Options
	Method     feed.Method
	Configured []cluster.Address // the servers on which keyspace notifications are to be turned on
	Own        string            // describes something that the target has and that would be overwritten or deleted
	Risks      []risk.Risk       // with those of the copy

	Pause        time.Duration // the longest that a cutover may pause writes
	Denied       error         // why the source cannot be paused and closed; the operator stops the writers then
	TakesScripts bool          // closing the source also takes EVAL and EVALSHA from its users
	// Closed means that an earlier cutover has closed the source. The target may be newer, so it is only compared.
	Closed bool

	from   *layout.Layout // as it was when the target was compared with it
	copied *nameFilter    // the keys that any round has been asked to copy
}

// Prepare inspects both sides, and changes neither.
func Prepare(ctx context.Context, copyPlan *transfer.Plan, options Options) (*Plan, error) {
	keys, _ := copyPlan.Keys()
	p := &Plan{Copy: copyPlan, Options: options, Method: feed.Tracking, Risks: copyPlan.Risks, copied: newNameFilter(keys)}
	mirror, err := copyPlan.Mirror(ctx, transfer.NewTally(transfer.Observer{}))
	if err != nil {
		return nil, err
	}
	p.from = mirror.From
	if err := p.prepareCutover(ctx, mirror.From); err != nil || p.Closed {
		return p, err
	}
	choices, err := p.chooseFeeds(ctx, mirror.From)
	if err != nil {
		return nil, err
	}
	for i, choice := range choices {
		if choice.Method == feed.Notifications {
			p.Method = choice.Method
		}
		if choice.Wanted != "" {
			p.Configured = append(p.Configured, mirror.From.Servers[i].Address())
		}
	}
	if p.Own, err = p.findOwn(ctx, mirror); p.Own != "" {
		p.Risks = append(p.Risks, transfer.OwnData("the cluster has "+p.Own))
	}
	return p, err
}

func (p *Plan) timeout() time.Duration { return p.Copy.Options.Timeout }

func (p *Plan) chooseFeeds(ctx context.Context, from *layout.Layout) ([]feed.Choice, error) {
	return list.MapAtOnce(from.Servers, func(s layout.Server) (feed.Choice, error) { return feed.Choose(ctx, s.Conn, p.timeout()) })
}

func (p *Plan) prepareCutover(ctx context.Context, from *layout.Layout) error {
	f, risks, err := p.prepareFence(ctx, from)
	if err != nil {
		return err
	}
	p.TakesScripts, p.Risks = f.TakesScripts, slices.Concat(p.Risks, risks)
	switch closed, all := f.Closed, len(from.Servers); {
	case closed == all:
		p.Closed = true
		return nil
	case closed > 0:
		return advice.Errorf("an earlier cutover has closed %d of the source's %d servers to writes. %s", closed, all, p.startOverAdvice(f))
	case !p.Cutover:
		return nil
	}
	if p.Denied = f.Denied; p.Denied == nil {
		p.Pause, err = p.longestPause(from)
	}
	return err
}

func (p *Plan) startOverAdvice(f *fence.Fence) advice.Text {
	return advice.Textf("If clients already write to the cluster, another import would undo their writes. If they do not, reopen the source and run this again: %s",
		p.spell(f.ReopenCommands()...))
}

// longestPause stays well under the time after which a Sentinel fails over a paused master:
// its hello is a write, and blocks the link that carries its PING.
func (p *Plan) longestPause(from *layout.Layout) (time.Duration, error) {
	switch {
	case from.Unwatchable != nil:
		return 0, finalError{fmt.Errorf("a long pause makes Sentinels fail a master over, and %w", from.Unwatchable)}
	case from.FailoverAfter == 0 || p.Copy.Source.Kind == source.Cluster: // a pause does not stop the cluster bus
		return p.MaxPause, nil
	}
	return min(p.MaxPause, from.FailoverAfter/2), nil
}

func (p *Plan) spell(commands ...fence.Command) (text advice.Text) {
	for i, command := range commands {
		server := command.Server.Address()
		address := []string{"-h", server.Host, "-p", strconv.Itoa(server.Port)}
		if server.Port == 0 {
			address = []string{"-s", server.Host}
		}
		if i > 0 {
			text = append(text, advice.Part{Prose: "; "})
		}
		text = append(text, advice.Part{Command: advice.Command{Program: p.CLI[0], Args: slices.Concat(p.CLI[1:], address, command.Words)}})
	}
	return text
}

// The risks that the source takes writes after a cutover.
const (
	sourceStaysOpen  risk.Code = "source-stays-open"
	replicaStaysOpen risk.Code = "replica-stays-open"
)

func (p *Plan) prepareFence(ctx context.Context, from *layout.Layout) (f *fence.Fence, risks []risk.Risk, err error) {
	if f, err = fence.Prepare(ctx, from.Servers, p.timeout()); err != nil || !p.Cutover {
		return f, nil, err
	}
	if s, found := list.Find(from.Servers, func(s layout.Server) bool { return s.Info["master_host"] != "" }); found {
		master := cluster.Address{Host: s.Info["master_host"], Port: int(s.Info.Int("master_port"))}
		return nil, nil, finalError{fmt.Errorf("%s is a replica, and a cutover has to stop the writes on its master; import from %s", s.Address(), master)}
	}
	if f.Denied == nil {
		err = f.AddReplicas(ctx, from)
	} else if !p.Attended { // an operator would be asked to stop the writers
		risks = append(risks, risk.Risk{
			Code: sourceStaysOpen, Flag: risk.WritersStopped, Remedy: "stop the writers, and confirm that at a terminal",
			Message: fmt.Sprintf("rcm cannot pause and close the source (%v), and an idle application looks like one that has stopped, "+
				"so later writes would be lost", f.Denied),
		})
	}
	for _, replica := range slices.SortedFunc(maps.Keys(f.Open), cluster.Address.Compare) {
		remedy := "let rcm reach it with the source's login, or take it out of the source for good"
		if nodestate.IsMisnamed(f.Open[replica]) {
			remedy = "give a name that its certificate has with --from-sni"
		}
		risks = append(risks, risk.Risk{
			Code: replicaStaysOpen, Flag: risk.DataLoss, Subject: replica.String(), Remedy: remedy,
			Message: fmt.Sprintf("a replica of the source cannot be closed (%v), so after a failover it would take writes that the cluster never gets", f.Open[replica]),
		})
	}
	return f, risks, err
}

// Report is what a run did, whether or not it ended as planned.
type Report struct {
	transfer.Report
	Changes  int64  // the names that the source has reported
	Rescans  int64  // how often every key had to be looked at again
	Repaired int64  // the keys that a verification found to differ, and copied again
	Unequal  string // why the two sides are not known to be equal; empty if they are
	Partial  bool   // some of the source's keys are left out

	CutOver bool
	Pause   time.Duration    // how long the cutover held up writes
	Reopen  []advice.Command // these let the source take writes again, if it is closed
}

// Phase is what a run is mainly busy with.
type Phase int

// The phases.
const (
	Following Phase = iota
	Copying
	Comparing
)

// Status is how far behind the target is.
type Status struct {
	Phase   Phase
	Scanned int64 // keys, in this phase
	Backlog int   // keys
	Age     time.Duration
	Pause   time.Duration // how long a cutover would pause writes now
}

// Observer is told what happens, by several goroutines.
type Observer struct {
	Status func(Status)
	Notice func(advice.Level, advice.Text)
	// Ask returns nil once the operator agrees to cut over. If manual, that also means that the
	// writers have stopped. Its error ends the run. Only an attended plan calls it.
	Ask func(ctx context.Context, manual bool) error
}

func (o Observer) note(text string)  { o.Notice(advice.Info, advice.Text{{Prose: text}}) }
func (o Observer) warn(text string)  { o.Notice(advice.Warning, advice.Text{{Prose: text}}) }
func (o Observer) alert(text string) { o.Notice(advice.Alert, advice.Text{{Prose: text}}) }
