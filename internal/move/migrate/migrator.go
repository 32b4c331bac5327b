package migrate

import (
	"context"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/move/arrival"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/move/rescue"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	// DefaultMaxStall is the default of [Options.MaxStall].
	DefaultMaxStall = 5 * time.Millisecond

	shortestTimeout = 500 * time.Millisecond
	longestTimeout  = time.Minute
)

// Options tune how keys are migrated. The zero value is the default.
type Options struct {
	MaxStall       time.Duration
	KeysPerCommand int
	Limiter        *poll.Limiter
	AllowBigKeys   bool
	// Timeout is MIGRATE's. The default is short enough that a target that hangs does
	// not block the source until that is failed over too.
	Timeout time.Duration
	// Rescue takes the copies that lose a conflict.
	Rescue *rescue.File
	// Alert reports keys that a person should look at.
	Alert func(message string)
	// Warn reports a check that was skipped, or a workaround that was used.
	Warn func(message string)
	// Carried is called with the number of keys after each burst.
	Carried func(keys int)
}

type databaseSlot struct {
	database int
	slot     cluster.Slot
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
	*Method
	method.Task
	rule            Rule
	destination     destination
	loginTaken      time.Time
	loginUnproven   bool // renewed, and no MIGRATE has worked since
	pace            pace
	slotsPerListing int
	hasExpiries     bool
	suspects        cluster.SlotSet // see suspect
	holds           bool            // the source's writes, while a slot is open: see publish.go
	heldSince       time.Time       // zero if they are not held now
	// bytesPerKey converts keys to bytes for the rate limit. It starts as the source's average.
	bytesPerKey int64
}

// Migrator returns a migrator, which one goroutine at a time may use. Its bursts wait for the
// task's Replicas until its Interrupt ends, and are recorded if it has Sent and Received.
func (m *Method) Migrator(task method.Task, rule Rule) *Migrator {
	source := task.Source
	return &Migrator{
		Method: m, Task: task, rule: rule, destination: newDestination(source, task.Target, m.login),
		pace: newPace(m.MaxStall, source.BytesPerKey()), bytesPerKey: source.BytesPerKey(), slotsPerListing: 8,
		hasExpiries: slotstats.VolatileKeys(source.Info) > 0,
	}
}

// Drain moves every key of the slots, in every database but the given ones. The slots
// must be open, so that the source gains no key in them and an empty listing is final.
func (m *Migrator) Drain(ctx context.Context, slots cluster.SlotSet, except ...int) error {
	databases, err := m.Source.Databases(ctx)
	if err != nil {
		return err
	}
	return list.Try(list.Filter(databases, func(database int) bool { return !slices.Contains(except, database) }), func(database int) error {
		queue, err := m.Queue(ctx, database, slots)
		for err == nil && !queue.Done() {
			var burst Burst
			if burst, err = queue.Next(ctx); err == nil {
				_, err = queue.Send(ctx, burst, nil, nil)
			}
		}
		return err
	})
}

func (m *Migrator) report(ctx context.Context, burst arrival.Receipt) {
	if m.Sent != nil && !burst.Slots.IsZero() {
		m.Sent.Note(burst)
		m.Received.NoteBurst(ctx, m.Target, burst)
	}
}

func (m *Migrator) timeout(commands int) time.Duration {
	if m.Timeout > 0 {
		return m.Timeout
	}
	share := max(m.Source.NodeTimeout()/2/time.Duration(commands), shortestTimeout)
	// A target that is only slow must succeed in the end.
	return min(share<<min(m.timeouts.Load()/4, 8), longestTimeout)
}

// withMigrateTimeout extends a connection's timeout for a MIGRATE, whose own timeout applies
// separately to connecting, writing and reading.
func (m *Migrator) withMigrateTimeout(conn cluster.Conn, timeout time.Duration) cluster.Conn {
	return conn.WithTimeout(m.login.Timeout + 3*timeout)
}

const (
	// If the target hangs, each MIGRATE of a burst blocks the source for its own
	// timeout, and all of them together must stay below the failure timeout.
	maxCommandsPerBurst = 6
	maxKeysPerBurst     = 4096
	// Jitter alone must not shrink a burst below fewKeys or fewBytes, so a burst that
	// small may take leeway times its budget.
	fewKeys, fewBytes, leeway = 16, 32 << 10, 3
	// A burst that moves a whole slot may take this many times the maximum stall.
	wholeSlotLeeway = 2

	// Keys that take longer than this call for a probe: see pace.
	slowKey, slowByte = 40 * time.Microsecond, 20 * time.Nanosecond
	probeEvery        = 8

	// Bursts to one target take turns. It loads one at a time, and a source that waits for it serves
	// nobody and keeps its slot open. With two, one source writes its keys while the target loads another's.
	burstsAtOnce, wholeTurn = 2, 1 << 10
)

// pace sizes bursts by time. A source serves nobody while it runs one.
//
// A burst is taken to cost a fixed time for each MIGRATE, mostly the round trip
// between the nodes, and a time for each further key. The first MIGRATE's fixed
// time is free, since no choice avoids it.
//
// A slow link or a busy target looks just like slow keys, but calls for larger
// bursts and not smaller ones. A burst of one key, the probe, tells them apart.
type pace struct {
	maxStall, slow time.Duration
	few            int

	toSource   time.Duration // rcm's own round trip, during which nobody waits
	perCommand time.Duration
	perKey     time.Duration
	recent     [2]time.Duration // the time for a key in the last two bursts
	ceiling    int              // on keys, so that bursts grow step by step
	sinceProbe int
}

func newPace(maxStall time.Duration, bytesPerKey int64) pace {
	slow := slowKey + time.Duration(bytesPerKey)*slowByte
	few := int(min(max(fewBytes/max(bytesPerKey, 1), 1), fewKeys))
	return pace{maxStall: maxStall, slow: slow, few: few, perKey: slow / 2, recent: [2]time.Duration{slow / 2, slow / 2}, ceiling: 8 * few}
}

// room returns how many keys one more MIGRATE may add to a burst.
func (p *pace) room(commands, keys int) int {
	if isProbe := p.perCommand == 0 || p.perKey > p.slow && p.sinceProbe >= probeEvery; isProbe || commands == maxCommandsPerBurst {
		return max(1-commands, 0)
	}
	// Keys get only a part of the time, since their cost varies from burst to burst.
	left := min(p.budget()-time.Duration(commands)*p.perCommand, p.budget()/2) - time.Duration(keys)*p.perKey
	room := int(left / p.perKey)
	if commands == 0 {
		room = max(room, min(int(leeway*left/p.perKey), p.few), 1)
	}
	return min(room, p.ceiling-keys)
}

// fitsAlone reports whether a slot should go in one burst even if it exceeds room. A
// half-moved slot makes clients' commands fail, whereas a long burst only delays them.
// A single slow burst is ignored, since it was most likely a big key or a stalled node.
func (p *pace) fitsAlone(keys int) bool {
	return p.perCommand > 0 && keys <= p.ceiling && time.Duration(keys)*min(p.recent[0], p.recent[1]) <= wholeSlotLeeway*p.maxStall
}

// budget returns how long a burst may take. Where all links are slow, it adds the two round trips
// that a burst and its claim cost. Without that allowance each MIGRATE would be a burst of its own.
func (p *pace) budget() time.Duration {
	return p.maxStall + 2*min(p.toSource, p.perCommand, p.maxStall)
}

func (p *pace) noteBurst(commands, keys int, took time.Duration) {
	stall := max(took-p.toSource, time.Microsecond)
	each := stall / time.Duration(commands)
	if p.perCommand == 0 || each < p.perCommand {
		p.perCommand = max(each, 1)
	}
	if keys == commands {
		p.perCommand += (each - p.perCommand) / 2
		// One key per MIGRATE shows no cost per key, so the estimate decays until larger bursts are tried again.
		p.perKey, p.sinceProbe = max(min(p.perKey-p.perKey/8, each), 1), 0
		return
	}
	perKey := max((stall-time.Duration(commands)*p.perCommand)/time.Duration(keys-commands), 1)
	p.recent = [2]time.Duration{p.recent[1], perKey}
	if perKey > p.perKey { // quick to slow down, slow to speed up
		p.perKey += (perKey - p.perKey + 1) / 2
	} else {
		p.perKey -= (p.perKey - perKey) / 4
	}
	p.ceiling = min(max(p.ceiling, 2*keys), maxKeysPerBurst)
	p.sinceProbe++
}

// shareOfTurn returns what a burst takes of its target's turns. On a slow link it mostly waits for
// the network, so it takes only a part of one. With alone, it takes them all.
func (p *pace) shareOfTurn(alone bool) int64 {
	if alone {
		return burstsAtOnce * wholeTurn
	}
	return max(wholeTurn/int64(1+p.toSource/time.Millisecond), 1)
}
