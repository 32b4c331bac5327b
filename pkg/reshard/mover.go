package reshard

import (
	"context"
	"time"

	"github.com/rcm-cli/rcm/internal/move"
	"github.com/rcm-cli/rcm/internal/move/atomicmigration"
	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// DefaultMaxStall is the default of [Options.MaxStall].
const DefaultMaxStall = migrate.DefaultMaxStall

// Atomic says when to use the servers' own atomic slot migration, which Valkey 9
// and Redis 8.4 have, in place of MIGRATE.
type Atomic int

// The choices.
const (
	AtomicAuto   = Atomic(atomicmigration.Auto)   // where it can work
	AtomicAlways = Atomic(atomicmigration.Always) // and refuse to move slots where it cannot
	AtomicNever  = Atomic(atomicmigration.Never)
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
	LevelInfo    = Level(move.Info)    // what the mover is doing or waiting for
	LevelWarning = Level(move.Warning) // what it had to do without
	LevelAlert   = Level(move.Alert)   // keys need a person's attention
)

func (Carried) event() {}
func (Moved) event()   {}
func (Notice) event()  {}

// Mover carries out plans, in three steps: [Mover.Prepare] before planning, then
// [Mover.Check] and [Job.Run]. Hold [cluster.Client.Lock] throughout. A mover may be
// kept for later plans, since each Check reads the nodes' settings again.
type Mover move.Mover

// NewMover returns a mover for the client's cluster.
func NewMover(client *cluster.Client, o Options) *Mover {
	report := o.Report
	if report == nil {
		report = func(Event) {}
	}
	return (*Mover)(move.NewMover(client, move.Options{
		Migrate: migrate.Options{MaxStall: o.MaxStall, KeysPerCommand: o.KeysPerCommand, BytesPerSecond: o.BytesPerSecond, Timeout: o.Timeout},
		Atomic:  atomicmigration.Policy(o.Atomic), RescueDir: o.RescueDir,
		Replace: o.Replace, AllowBigKeys: o.AllowBigKeys, AllowEviction: o.AllowEviction,

		OnCarried: func(keys int) { report(Carried{keys}) },
		OnMoved:   func(from, to *cluster.Node, slots cluster.SlotSet) { report(Moved{from, to, slots}) },
		OnNotice:  func(level move.Level, text string) { report(Notice{Level(level), text}) },
	}))
}

// Prepare returns a snapshot to plan from, given a recent one or nil. It changes
// nothing. It waits for nodes that are loading or busy, and as [Mover.AwaitIdle]
// does. It refuses a cluster with faults other than the half-done moves that any
// plan finishes, with an *UnhealthyError of package health.
func (m *Mover) Prepare(ctx context.Context, recent *cluster.Snapshot) (*cluster.Snapshot, error) {
	return (*move.Mover)(m).Prepare(ctx, recent)
}

// AwaitIdle returns a snapshot in which nobody else is moving slots, given a
// recent one. It waits for atomic migrations, which run by themselves, and fails
// with [ErrBusy] if another tool is visibly at work.
func (m *Mover) AwaitIdle(ctx context.Context, recent *cluster.Snapshot) (*cluster.Snapshot, error) {
	return (*move.Mover)(m).AwaitIdle(ctx, recent)
}

// Room returns how many bytes of keys each master and its replicas can take in.
// Masters without a limit are left out.
func (m *Mover) Room(s *cluster.Snapshot) map[cluster.NodeID]int64 { return (*move.Mover)(m).Room(s) }
