package reshard

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// DefaultMaxStall is the default of [Options.MaxStall].
const DefaultMaxStall = migrate.DefaultMaxStall

// Atomic says when to use the servers' own atomic slot migration, which Valkey 9
// and Redis 8.4 have, in place of MIGRATE.
type Atomic int

// The choices.
const (
	AtomicAuto   Atomic = iota // where it can work
	AtomicAlways               // and refuse to move slots where it cannot
	AtomicNever
)

// Options tune a [Mover]. The zero value suits a cluster in production.
type Options struct {
	// MaxStall is how long a source may keep its clients waiting at a time, beyond
	// the round trip to the target.
	MaxStall time.Duration
	// KeysPerCommand caps the keys in one MIGRATE, if it is above 0.
	KeysPerCommand int
	// BytesPerSecond limits all sources together, if it is above 0. Only MIGRATE
	// can be paced.
	BytesPerSecond int64
	// Timeout is MIGRATE's. The default follows from cluster-node-timeout.
	Timeout time.Duration
	Atomic  Atomic

	// Replace moves a slot in which the target has stray keys. Where both nodes
	// hold a key, the source's copy wins.
	Replace bool
	// AllowBigKeys moves keys that could stall their nodes into a failover.
	AllowBigKeys bool
	// AllowEviction fills a target that makes room by evicting keys.
	AllowEviction bool
	// RescueDir is where copies that lose are saved. The default is the working
	// directory, or else the temporary one.
	RescueDir string

	// Report is told of each event, one at a time. It must not block for long.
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
	Level Level
	Text  string
}

// Level is how much a [Notice] matters.
type Level int

// The levels.
const (
	LevelInfo    Level = iota // what the mover is doing or waiting for
	LevelWarning              // what it had to do without
	LevelAlert                // keys need a person's attention
)

func (Carried) event() {}
func (Moved) event()   {}
func (Notice) event()  {}

// Mover carries out plans, in three steps: [Mover.Prepare] before planning, then
// [Mover.Check] and [Job.Run]. Hold [cluster.Client.Lock] throughout. A mover may be
// kept for later plans, since each Check reads the nodes' settings again.
type Mover struct {
	client  *cluster.Client
	options Options
	compat  *compat.Checker

	mu       sync.Mutex
	said     map[string]bool
	settings map[cluster.NodeID]cluster.Info
}

// NewMover returns a mover for the client's cluster.
func NewMover(client *cluster.Client, options Options) *Mover {
	return &Mover{client: client, options: options, compat: compat.NewChecker(client), said: map[string]bool{}, settings: map[cluster.NodeID]cluster.Info{}}
}

func (m *Mover) report(event Event) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if notice, ok := event.(Notice); ok {
		if m.said[notice.Text] {
			return
		}
		m.said[notice.Text] = true
	}
	if m.options.Report != nil {
		m.options.Report(event)
	}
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
	m.report(Notice{level, fmt.Sprintf(format, args...)})
}

// endpoint reads a node's settings the first time that it is met.
func (m *Mover) endpoint(ctx context.Context, node *cluster.Node) (migrate.Endpoint, error) {
	m.mu.Lock()
	settings, known := m.settings[node.ID]
	m.mu.Unlock()
	if known {
		return migrate.Endpoint{Node: node, Conn: m.client.Conn(node), Settings: settings}, nil
	}
	endpoint, err := migrate.NewEndpoint(ctx, m.client, node)
	if err != nil {
		return endpoint, err
	}
	if len(endpoint.Settings) == 0 {
		m.notef(LevelWarning, "CONFIG GET is denied or renamed, so cluster-node-timeout, proto-max-bulk-len and tls-cluster were not checked")
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.settings[node.ID] = endpoint.Settings
	return endpoint, nil
}

// endpoints returns both ends of a move between two nodes.
func (m *Mover) endpoints(ctx context.Context, from, to *cluster.Node) (source, target migrate.Endpoint, err error) {
	if source, err = m.endpoint(ctx, from); err == nil {
		target, err = m.endpoint(ctx, to)
	}
	return source, target, err
}
