package migrate

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/rcm-cli/rcm/internal/census"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	// DefaultMaxStall is the default of [Options.MaxStall].
	DefaultMaxStall = 5 * time.Millisecond

	listingSize     = 1024
	shortestTimeout = 500 * time.Millisecond
	longestTimeout  = time.Minute
	burstsPerSecond = 10 // at least, under a rate
)

// Options tune how keys are carried. The zero value is the default.
type Options struct {
	MaxStall       time.Duration
	KeysPerCommand int
	BytesPerSecond int64
	// Timeout is MIGRATE's. By default it is short enough that a target that hangs
	// does not get its source voted down too.
	Timeout   time.Duration
	RescueDir string
	// Alert is told of keys that a person should look at.
	Alert func(message string)
	// Warn is told of what had to be done without, or otherwise.
	Warn func(message string)
	// Carried is told the number of keys after each burst.
	Carried func(keys int)
}

// Session is what the carriers of one run share. It is safe for concurrent use.
type Session struct {
	options  Options
	login    cluster.Options
	limiter  *rate.Limiter
	timeouts atomic.Int32 // each doubles the next timeout

	mu      sync.Mutex
	rescue  rescueFile
	inDoubt map[place][]string
}

type place struct {
	database int
	slot     cluster.Slot
}

// NewSession returns a session whose nodes log in to each other as client does.
func NewSession(client *cluster.Client, options Options) *Session {
	options.MaxStall = cmp.Or(options.MaxStall, DefaultMaxStall)
	s := &Session{options: options, login: client.Options(), rescue: rescueFile{dir: options.RescueDir}, inDoubt: map[place][]string{}}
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

// Carrier carries keys from one node to another.
type Carrier struct {
	*Session
	source, target  End
	route           route
	pace            pace
	slotsPerListing int
	hasExpiries     bool
	// BeforeBurst may hold each burst back, and MaxBurstBytes limits one, if they are set.
	BeforeBurst   func()
	MaxBurstBytes int64
	// BytesPerKey weighs the keys against the rate. It starts as the source's average.
	BytesPerKey int64
}

// Carrier returns a carrier, which one goroutine at a time may use.
func (s *Session) Carrier(source, target End) *Carrier {
	return &Carrier{
		Session: s, source: source, target: target, route: newRoute(source, target, s.login),
		pace: newPace(s.options.MaxStall, source.BytesPerKey()), BytesPerKey: source.BytesPerKey(), slotsPerListing: 8,
		hasExpiries: census.VolatileKeys(source.Info) > 0,
	}
}

// batch is keys of one slot.
type batch struct {
	slot cluster.Slot
	keys []string
	last bool // of those that were listed
}

// Drain carries every key of the slots, in every database. The slots must be
// open, so that the source gains no key in them and an empty listing is final.
func (c *Carrier) Drain(ctx context.Context, slots cluster.SlotSet, rule Rule) error {
	for range 2 { // the first may have had to connect
		if c.pace.perCommand == 0 {
			asked := time.Now()
			if err := c.source.Conn.Do(ctx, "CLUSTER", "MYID").Err; err != nil {
				return err
			}
			c.pace.notePing(time.Since(asked))
		}
	}
	databases, err := c.source.Databases(ctx)
	if err != nil {
		return err
	}
	for _, database := range databases {
		if err := c.drainDatabase(ctx, database, slices.Collect(slots.All()), rule); err != nil {
			return err
		}
	}
	return nil
}

func (c *Carrier) drainDatabase(ctx context.Context, database int, slots []cluster.Slot, rule Rule) error {
	if err := c.settleDoubts(ctx, database, slots, rule); err != nil {
		return err
	}
	for len(slots) > 0 {
		count := min(len(slots), c.slotsPerListing)
		queue, err := c.list(ctx, database, slots[:count])
		if err != nil {
			return err
		}
		for len(queue) > 0 {
			if queue, err = c.sendAll(ctx, database, queue, rule); err != nil {
				return err
			}
		}
		slots = slots[count:]
	}
	return nil
}

// sendAll sends the listed keys, and returns those that their slots hold besides.
func (c *Carrier) sendAll(ctx context.Context, database int, queue []batch, rule Rule) (left []batch, err error) {
	err = c.capExpiries(ctx, database, queue)
	for err == nil && len(queue) > 0 {
		var burst, more []batch
		burst, queue = c.nextBurst(queue)
		more, err = c.send(ctx, database, burst, rule)
		left = append(left, more...)
	}
	return left, err
}

// list returns the first keys of each slot. Listing stalls the source too, so the
// next one is sized by what this one finds.
func (c *Carrier) list(ctx context.Context, database int, slots []cluster.Slot) ([]batch, error) {
	listings := make([]cluster.Command, len(slots))
	for i, slot := range slots {
		listings[i] = listCommand(slot, listingSize)
	}
	replies := c.source.Conn.Database(database).Pipeline(ctx, listings...)
	var batches []batch
	found := 0
	for i, reply := range replies {
		if keys := reply.Strings(); len(keys) > 0 {
			batches, found = append(batches, batch{slot: slots[i], keys: keys}), found+len(keys)
		}
	}
	c.slotsPerListing = max(min(len(slots)*listingSize/max(found, 1), 4*c.slotsPerListing, cluster.SlotCount), 1)
	return batches, replies.Err()
}

func listCommand(slot cluster.Slot, count int) cluster.Command {
	return cluster.Command{"CLUSTER", "GETKEYSINSLOT", strconv.Itoa(int(slot)), strconv.Itoa(count)}
}

func (c *Carrier) nextBurst(queue []batch) (burst, rest []batch) {
	perCommand, perBurst := cmp.Or(c.options.KeysPerCommand, maxKeysPerBurst), maxKeysPerBurst
	if c.route.singly {
		perCommand = 1
	}
	if c.limiter != nil {
		perBurst = int(max(int64(c.limiter.Burst())/max(c.BytesPerKey, 1), 1))
	}
	if c.MaxBurstBytes > 0 {
		perBurst = int(min(max(c.MaxBurstBytes/max(c.BytesPerKey, 1), 1), int64(perBurst)))
	}
	for keys := 0; len(queue) > 0; {
		next := &queue[0]
		wanted := min(len(next.keys), perCommand)
		count := min(wanted, c.pace.room(len(burst), keys), perBurst-keys)
		// Cutting a slot in two would cost one more round trip between the nodes.
		if count < wanted && len(burst) > 0 {
			break
		}
		burst, keys = append(burst, batch{next.slot, next.keys[:count], count == len(next.keys)}), keys+count
		if next.keys = next.keys[count:]; len(next.keys) == 0 {
			queue = queue[1:]
		}
	}
	return burst, queue
}

// send runs a burst. It lists each slot again after its last batch, in the same
// pipeline, and returns the keys that are still there.
func (c *Carrier) send(ctx context.Context, database int, burst []batch, rule Rule) (more []batch, err error) {
	timeout, keys := c.timeout(len(burst)), 0
	var commands []cluster.Command
	for _, batch := range burst {
		keys += len(batch.keys)
		// Never with REPLACE: a source that hangs may run this long after it was
		// voted out, and would overwrite what clients have written since.
		commands = append(commands, c.route.command(database, timeout, batch.keys))
		if batch.last {
			commands = append(commands, listCommand(batch.slot, listingSize))
		}
	}
	if err := c.throttle(ctx, int64(keys)*c.BytesPerKey); err != nil {
		return nil, err
	}
	if c.BeforeBurst != nil {
		c.BeforeBurst()
	}
	start := time.Now()
	replies := c.patient(c.source.Conn.Database(database), timeout*time.Duration(len(burst))).Pipeline(ctx, commands...)
	took := time.Since(start)
	c.pace.noteBurst(len(burst), keys, took)

	var slots []cluster.Slot
	for _, sent := range burst {
		outcome, left := replies[0].Err, sent.keys
		if replies = replies[1:]; sent.last {
			outcome, left, replies = cmp.Or(outcome, replies[0].Err), replies[0].Strings(), replies[1:]
			if len(left) > 0 {
				more = append(more, batch{slot: sent.slot, keys: left})
			}
		}
		switch {
		case outcome == nil:
			c.options.Carried(len(sent.keys))
		case cluster.Refused(outcome, "BUSYKEY"):
			outcome = c.resolve(ctx, database, sent.keys, rule)
		case leavesDoubt(outcome):
			c.doubt(place{database, sent.slot}, sent.keys, left)
		}
		err, slots = cmp.Or(err, outcome), append(slots, sent.slot)
	}
	if cluster.Refused(err, "IOERR") {
		if took >= timeout {
			c.timeouts.Add(1)
		} else if c.settleDoubts(ctx, database, slots, rule) != nil { // at once, before clients can delete them
			return nil, err
		}
	}
	return more, err
}

func (c *Carrier) timeout(commands int) time.Duration {
	if c.options.Timeout > 0 {
		return c.options.Timeout
	}
	share := max(c.source.NodeTimeout()/2/time.Duration(commands), shortestTimeout)
	// A target that is only slow must succeed in the end.
	return min(share<<min(c.timeouts.Load()/4, 8), longestTimeout)
}

// patient allows for a MIGRATE's timeout to apply to connecting, to writing and
// to reading, each on its own.
func (c *Carrier) patient(conn cluster.Conn, timeout time.Duration) cluster.Conn {
	return conn.WithTimeout(c.login.Timeout + 3*timeout)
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
