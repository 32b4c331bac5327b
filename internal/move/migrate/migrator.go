package migrate

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/rcm-cli/rcm/internal/move/arrival"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/move/rescue"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	// DefaultMaxStall is the default of [Options.MaxStall].
	DefaultMaxStall = 5 * time.Millisecond

	shortestTimeout = 500 * time.Millisecond
	longestTimeout  = time.Minute
	burstsPerSecond = 10 // at least, under a rate
)

// Options tune how keys are migrated. The zero value is the default.
type Options struct {
	MaxStall       time.Duration
	KeysPerCommand int
	BytesPerSecond int64
	// Timeout is MIGRATE's. The default is short enough that a target that hangs does
	// not block the source until that is failed over too.
	Timeout time.Duration
	// Rescue takes the copies that lose a conflict.
	Rescue *rescue.File
	// MeetsStrays says that the target may hold keys that no MIGRATE has brought.
	MeetsStrays bool
	// Alert reports keys that a person should look at.
	Alert func(message string)
	// Warn reports a check that was skipped, or a workaround that was used.
	Warn func(message string)
	// Carried is called with the number of keys after each burst.
	Carried func(keys int)
}

// Session is the state that the migrators of one run share. It is safe for concurrent use.
type Session struct {
	Options
	login    cluster.Options
	limiter  *rate.Limiter
	timeouts atomic.Int32 // every fourth one doubles the MIGRATE timeout

	mu      sync.Mutex
	inDoubt map[databaseSlot][]string
}

type databaseSlot struct {
	database int
	slot     cluster.Slot
}

// NewSession returns a session whose nodes log in to each other as client does.
func NewSession(client *cluster.Client, options Options) *Session {
	options.MaxStall = cmp.Or(options.MaxStall, DefaultMaxStall)
	s := &Session{Options: options, login: client.Options(), inDoubt: map[databaseSlot][]string{}}
	if options.BytesPerSecond > 0 {
		s.limiter = rate.NewLimiter(rate.Limit(options.BytesPerSecond), int(max(options.BytesPerSecond/burstsPerSecond, 1)))
	}
	return s
}

// Rule says what happens to a key that both nodes hold.
type Rule int

// The rules. A differing copy that loses is first saved to the rescue file.
const (
	// SourceWins is for a source that owns the slots, and so serves its copies.
	SourceWins Rule = iota
	// TargetWins is for stray keys, on a source that is marked as importing.
	TargetWins
)

// Migrator moves keys from one node to another.
type Migrator struct {
	*Session
	source, target  endpoint.Endpoint
	destination     destination
	loginTaken      time.Time
	loginUnproven   bool // renewed, and no MIGRATE has worked since
	pace            pace
	slotsPerListing int
	hasExpiries     bool
	pacer           *replicas.Watch
	interrupt       context.Context
	task            *method.Task    // if set, it is told of each burst that had keys
	reappeared      cluster.SlotSet // where a key in doubt has turned out to be on the target alone
	meetsStrays     bool
	// bytesPerKey converts keys to bytes for the rate limit. It starts as the source's average.
	bytesPerKey int64
}

// Migrator returns a migrator, which one goroutine at a time may use.
func (s *Session) Migrator(source, target endpoint.Endpoint) *Migrator {
	return &Migrator{
		Session: s, source: source, target: target, destination: newDestination(source, target, s.login),
		pace: newPace(s.MaxStall, source.BytesPerKey()), bytesPerKey: source.BytesPerKey(), slotsPerListing: 8,
		hasExpiries: slotstats.VolatileKeys(source.Info) > 0, meetsStrays: s.MeetsStrays,
	}
}

// PaceBy makes bursts wait for the target's replicas, until interrupt ends. A move
// that has begun continues even if the replicas fail; the pacer reports that later.
func (m *Migrator) PaceBy(interrupt context.Context, pacer *replicas.Watch) {
	m.interrupt, m.pacer = interrupt, pacer
}

// Drain moves every key of the slots, in every database but the given ones. The slots
// must be open, so that the source gains no key in them and an empty listing is final.
func (m *Migrator) Drain(ctx context.Context, slots cluster.SlotSet, rule Rule, except ...int) error {
	databases, err := m.source.Databases(ctx)
	if err != nil {
		return err
	}
	for _, database := range databases {
		if slices.Contains(except, database) {
			continue
		}
		queue, err := m.Queue(ctx, database, slots, rule)
		for err == nil && !queue.Done() {
			var burst Burst
			if burst, err = queue.Next(ctx); err == nil {
				_, err = queue.Send(ctx, burst, nil, nil)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (m *Migrator) report(ctx context.Context, burst arrival.Receipt) {
	if m.task != nil && !burst.Slots.IsZero() {
		m.task.Sent.Note(burst)
		m.task.Received.NoteBurst(ctx, m.target, burst)
	}
}

func (m *Migrator) timeout(commands int) time.Duration {
	if m.Timeout > 0 {
		return m.Timeout
	}
	share := max(m.source.NodeTimeout()/2/time.Duration(commands), shortestTimeout)
	// A target that is only slow must succeed in the end.
	return min(share<<min(m.timeouts.Load()/4, 8), longestTimeout)
}

// withMigrateTimeout extends a connection's timeout for a MIGRATE, whose own timeout applies
// separately to connecting, writing and reading.
func (m *Migrator) withMigrateTimeout(conn cluster.Conn, timeout time.Duration) cluster.Conn {
	return conn.WithTimeout(m.login.Timeout + 3*timeout)
}

func (s *Session) throttle(ctx context.Context, bytes int64) error {
	for s.limiter != nil && bytes > 0 {
		step := min(bytes, int64(s.limiter.Burst()))
		if err := s.limiter.WaitN(ctx, int(step)); err != nil {
			return err
		}
		bytes -= step
	}
	return nil
}
