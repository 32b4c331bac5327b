// Package move carries out a plan that moves slots between masters. Package reshard is its
// public face, and has the planners.
//
// How the keys of a route travel is up to a [method.Method]. This package does the rest:
//
//   - plan.go and prepare.go: what a plan is, and what must hold before one is made
//   - check.go, risks.go and memory.go: whether a plan can work, and what it could harm
//   - methods.go: the methods, and which one each route gets
//   - run.go, progress.go and ledger.go: the loop of a run, what is left to do, and what is done
//   - attempt.go and window.go: the workers, and each window from its size to its verification
//   - epochs.go, majority.go, epoch_gate.go and claim.go: how a slot changes owner safely
//   - shards.go, resume.go and placeholder.go: failovers, and slots that were left open
//   - verify.go and confirm.go: that every node shows the new owner, and that the keys arrived
package move

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/move/atomicmigration"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Options are documented in package reshard.
type Options struct {
	MaxStall       time.Duration
	KeysPerCommand int
	BytesPerSecond int64
	Timeout        time.Duration
	Atomic         atomicmigration.Policy

	Replace, AllowBigKeys, AllowEviction bool
	RescueDir                            string

	Report func(Event)
}

// The events of a run, which package reshard documents.
type (
	Event   interface{ event() }
	Carried struct{ Keys int }
	Moved   struct {
		From, To *cluster.Node
		Slots    cluster.SlotSet
	}
	Notice struct {
		Level Level
		Text  string
	}
)

func (Carried) event() {}
func (Moved) event()   {}
func (Notice) event()  {}

// Level is how much a notice matters.
type Level int

// The levels.
const (
	Info Level = iota
	Warning
	Alert
)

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

// forgetSettings makes the next plan ask the nodes again, since CONFIG SET and MODULE LOAD
// change them at any time.
func (m *Mover) forgetSettings() {
	m.compat.Forget()
	m.mu.Lock()
	defer m.mu.Unlock()
	clear(m.settings)
}

func (m *Mover) forgetNotices() {
	m.mu.Lock()
	defer m.mu.Unlock()
	clear(m.said)
}

// notef says each thing once, until a run has ended.
func (m *Mover) notef(level Level, format string, args ...any) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if text := fmt.Sprintf(format, args...); !m.said[text] {
		m.said[text] = true
		m.options.Report(Notice{level, text})
	}
}

func (m *Mover) notifier(level Level) func(text string) {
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
		m.notef(Warning, "CONFIG GET is denied or renamed, so cluster-node-timeout, proto-max-bulk-len and tls-cluster were not checked")
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.settings[master.ID] = e.Settings
	return e, nil
}

// endpoints returns both ends of a move between two masters.
func (m *Mover) endpoints(ctx context.Context, s *cluster.Snapshot, from, to *cluster.Node) (source, target endpoint.Endpoint, err error) {
	if source, err = m.endpoint(ctx, s, from); err == nil {
		target, err = m.endpoint(ctx, s, to)
	}
	return source, target, err
}
