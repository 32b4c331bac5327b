// Package move carries out a plan that moves slots between masters. Package reshard is its
// public face, and has the planners.
//
// How the keys of a route travel is up to a [method.Method]. This package does the rest:
//
//   - plan.go and mover.go: what a plan is, and what must hold before one is made
//   - check.go and memory.go: whether a plan can work, and what it could harm
//   - methods.go: the methods, and which one each route gets
//   - run.go and progress.go: the loop of a run, what is done, and what is left to do
//   - attempt.go: the workers, and each window from its size to its verification
//   - epochs.go and claim.go: how a slot changes owner safely
//   - failover.go: failovers, and what a failed or killed run has left
//   - verify.go: that every node shows the new owner, and that the keys arrived
package move

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/move/atomicmigration"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Options are documented in package reshard.
type Options struct {
	MaxStall       time.Duration
	KeysPerCommand int
	BytesPerSecond int64
	Timeout        time.Duration
	Atomic         atomicmigration.Policy
	Migrate        bool

	Replace, AllowBigKeys, AllowEviction, AllowDataLoss bool
	RescueDir                                           string

	Report func(Event)
}

// Event is one of [Carried], [Moved] and [Notice].
type Event interface{ event() }

// Carried says that more keys have reached their target.
type Carried struct{ Keys int }

// Moved says that a target now owns more slots.
type Moved struct {
	From, To *cluster.Node
	Slots    cluster.SlotSet
}

// Notice is something that a person may want to know.
type Notice struct {
	Level advice.Level
	Text  string
}

func (Carried) event() {}
func (Moved) event()   {}
func (Notice) event()  {}

// Mover checks plans, one after another.
type Mover struct {
	client  *cluster.Client
	options Options
	compat  *compat.Checker

	mu       sync.Mutex // also held while an event is reported
	said     map[string]bool
	settings map[cluster.NodeID]cluster.Info
}

// NewMover returns a mover for the client's cluster.
func NewMover(client *cluster.Client, options Options) *Mover {
	if options.Report == nil {
		options.Report = func(Event) {}
	}
	return &Mover{client: client, options: options, compat: compat.NewChecker(client), said: map[string]bool{}, settings: map[cluster.NodeID]cluster.Info{}}
}

func (m *Mover) forgetNotices() {
	m.mu.Lock()
	defer m.mu.Unlock()
	clear(m.said)
}

// notef says each thing once, until a run has ended.
func (m *Mover) notef(level advice.Level, format string, args ...any) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if text := fmt.Sprintf(format, args...); !m.said[text] {
		m.said[text] = true
		m.options.Report(Notice{level, text})
	}
}

func (m *Mover) notifier(level advice.Level) func(text string) {
	return func(text string) { m.notef(level, "%s", text) }
}

// endpoint reads a master's settings the first time that it is met.
func (m *Mover) endpoint(ctx context.Context, s *cluster.Snapshot, master *cluster.Node) (endpoint.Endpoint, error) {
	e := endpoint.Of(m.client, s, master)
	m.mu.Lock()
	settings, known := m.settings[master.ID]
	m.mu.Unlock()
	if e.Settings = settings; known {
		return e, nil
	}
	read, err := endpoint.Read(ctx, m.client, master)
	if err != nil {
		return e, err
	}
	if e.Settings = read.Settings; len(e.Settings) == 0 {
		m.notef(advice.Warning, "CONFIG GET is denied or renamed, so cluster-node-timeout, proto-max-bulk-len and tls-cluster were not checked")
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.settings[master.ID] = e.Settings
	return e, nil
}

func (m *Mover) endpoints(ctx context.Context, s *cluster.Snapshot, from, to *cluster.Node) (source, target endpoint.Endpoint, err error) {
	if source, err = m.endpoint(ctx, s, from); err == nil {
		target, err = m.endpoint(ctx, s, to)
	}
	return source, target, err
}

const (
	// A node still runs what a tool sent it just before it died.
	inFlightTime = 100 * time.Millisecond
	// A tool that sends no SETSLOT or MIGRATE for this long is taken to have stopped.
	watchTime = 1500 * time.Millisecond
	// Views lag behind a move that has just ended, and longer without broadcasts.
	agreeTime, slowAgreeTime = 3 * time.Second, 10 * time.Second
)

// Prepare returns a snapshot to plan from, given a recent one or nil. It refuses a cluster
// with faults other than half-done moves.
func (m *Mover) Prepare(ctx context.Context, recent *cluster.Snapshot) (*cluster.Snapshot, error) {
	wait := nodestate.Wait{Note: m.notifier(advice.Info)}
	recent, err := wait.Observe(ctx, m.client, recent)
	if err != nil {
		return nil, err
	}
	if err := wait.Require(recent); err != nil {
		return recent, err
	}
	s, err := m.AwaitIdle(ctx, recent)
	if err != nil {
		return nil, err
	}
	maxWait := agreeTime
	if !list.Every(s.Reachable(), compat.BroadcastsClaims.On) {
		maxWait = slowAgreeTime
	}
	var obstacles []health.Finding
	if err := (poll.Schedule{Interval: 50 * time.Millisecond, Timeout: maxWait}).Retry(ctx, func(time.Duration) (_ bool, err error) {
		if obstacles != nil {
			if s, err = m.client.Observe(ctx); err != nil {
				return false, err
			}
		}
		obstacles = obstaclesIn(s)
		return len(obstacles) > 0 && len(health.Errors(obstacles, health.Disagreement, health.MultipleOwners)) == 0, nil
	}); err != nil {
		return nil, err
	}
	if len(obstacles) > 0 {
		return s, &health.UnhealthyError{Findings: obstacles}
	}
	return s, nil
}

func obstaclesIn(s *cluster.Snapshot) []health.Finding {
	unfinished := slotsOf(Unfinished(s))
	return slices.DeleteFunc(health.Errors(health.Check(s)), func(f health.Finding) bool {
		return f.Code != health.UnreachableOwner && !f.Slots.IsZero() && f.Slots.Minus(unfinished).IsZero()
	})
}

// AwaitIdle waits for atomic migrations, and fails with [ErrBusy] if another tool is at work.
func (m *Mover) AwaitIdle(ctx context.Context, recent *cluster.Snapshot) (*cluster.Snapshot, error) {
	waited, err := m.awaitJobs(ctx, recent)
	if err != nil {
		return nil, err
	}
	s, err := m.client.Observe(ctx)
	if err != nil {
		return nil, err
	}
	// Between two slots a tool has none open, but then owners change.
	keptSlots := func(n *cluster.Node) bool { return recent.Node(n.ID) == nil || recent.Node(n.ID).Slots.Equal(n.Slots) }
	if health.Open(s).IsZero() && health.Open(recent).IsZero() && (waited || list.Every(s.LiveMasters(), keptSlots)) {
		return s, nil
	}
	if err := poll.Sleep(ctx, inFlightTime); err != nil {
		return nil, err
	}
	_, before, err := m.activity(ctx)
	for deadline := time.Now().Add(watchTime); err == nil && time.Now().Before(deadline); {
		var now map[cluster.NodeID]string
		if err = poll.Sleep(ctx, watchTime/6); err == nil {
			s, now, err = m.activity(ctx)
		}
		for id, signs := range now {
			if earlier, seen := before[id]; seen && signs != earlier {
				return nil, fmt.Errorf("%w on %s, so nothing was changed; try again when it has ended", ErrBusy, s.Node(id))
			}
		}
	}
	return s, err
}

// activity returns, for each master that answers, a text that changes whenever a
// tool takes a step there.
func (m *Mover) activity(ctx context.Context) (*cluster.Snapshot, map[cluster.NodeID]string, error) {
	s, err := m.client.Observe(ctx)
	if err != nil {
		return nil, nil, err
	}
	masters, signs := s.LiveMasters(), map[cluster.NodeID]string{}
	for i, counts := range cluster.AskAll(masters, func(n *cluster.Node) cluster.Reply { return m.client.Conn(n).Do(ctx, "INFO", "commandstats") }) {
		if counts.Err != nil && !cluster.Unavailable(counts.Err) {
			continue
		}
		// Markers also change by gossip, so they count only where SETSLOT has no counter.
		signs[masters[i].ID] = ""
		if counts.Err != nil || !compat.SubcommandStats.On(masters[i]) {
			signs[masters[i].ID] = masters[i].View.Open().String()
		}
		for line := range strings.Lines(counts.Text()) {
			if strings.HasPrefix(line, "cmdstat_migrate:") || strings.HasPrefix(line, "cmdstat_cluster|setslot:") {
				signs[masters[i].ID] += line
			}
		}
	}
	return s, signs, nil
}

func (m *Mover) awaitJobs(ctx context.Context, s *cluster.Snapshot) (found bool, err error) {
	err = poll.Schedule{Interval: 50 * time.Millisecond}.Retry(ctx, func(waited time.Duration) (bool, error) {
		jobs, err := atomicmigration.Active(ctx, m.client, s)
		for _, job := range jobs {
			if found = true; job.State == atomicmigration.Retrying || waited > atomicmigration.Timeout {
				return false, fmt.Errorf("%w: the atomic migration of %s is stuck (%s); cancel it on %s with %s", ErrBusy, phrase.Slots(job.Slots),
					strings.TrimSuffix(job.Stage+": "+job.Message, ": "), health.NameOf(s, job.Driver()), strings.Join(job.CancelCommand(), " "))
			}
			m.notef(advice.Info, "Waiting for the atomic migration of %s that is under way.", phrase.Slots(job.Slots))
		}
		return len(jobs) > 0, err
	})
	return found, err
}
