package migrate

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/move/arrival"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	listingSize = 1024
	// The commands for this many empty slots fit into one read of the server.
	maxSlotsPerBurst = 64
)

// Queue moves the keys of some slots in one database, a burst at a time. It lists
// keys ahead of their burst, so a slot need not be open until its burst is sent.
type Queue struct {
	*Migrator
	database      int
	slotsPerBurst int

	unlisted []cluster.Slot
	batches  []batch
}

// batch is keys of one slot.
type batch struct {
	slot      cluster.Slot
	keys      []string
	begun     bool // an earlier burst had keys of the slot
	last      bool // it ends the slot's listed keys
	anonymous bool // its MIGRATE relies on the login of an earlier one
}

// Burst is the keys that a source sends without serving its clients in between.
type Burst []batch

// NewSlots returns the slots for which this is the first burst.
func (b Burst) NewSlots() cluster.SlotSet {
	return cluster.SlotsOf(list.Map(list.Filter(b, func(batch batch) bool { return !batch.begun }), slotOf)...)
}

func slotOf(b batch) cluster.Slot { return b.slot }

// size counts the MIGRATEs and their keys.
func (b Burst) size() (commands, keys int) {
	for _, batch := range b {
		commands, keys = commands+min(len(batch.keys), 1), keys+len(batch.keys)
	}
	return commands, keys
}

// Queue returns a queue of the slots, lowest first.
func (m *Migrator) Queue(ctx context.Context, database int, slots cluster.SlotSet) (_ *Queue, err error) {
	if m.pace.toSource == 0 {
		if m.pace.toSource, err = m.Source.RoundTrip(ctx); err != nil {
			return nil, err
		}
	}
	q := &Queue{Migrator: m, database: database, slotsPerBurst: maxSlotsPerBurst, unlisted: slices.Collect(slots.All())}
	return q, m.resolveDoubts(ctx, database, q.unlisted)
}

// Done reports whether every slot has been seen to be empty.
func (q *Queue) Done() bool { return len(q.unlisted)+len(q.batches) == 0 }

// Next returns the next burst, once the rate and the target's replicas allow it.
func (q *Queue) Next(ctx context.Context) (Burst, error) {
	if len(q.batches) == 0 {
		if err := q.list(ctx); err != nil {
			return nil, err
		}
	}
	burst := q.take()
	_, keys := burst.size()
	if err := q.Limiter.Wait(ctx, int64(keys)*q.bytesPerKey); err != nil {
		return nil, err
	}
	_ = q.Replicas.Pace(q.Interrupt) // a move that has begun goes on even if the replicas fail, which their watch reports later
	return burst, nil
}

// list queues the first keys of some more slots. Listing stalls the source too, so the
// next one is sized by what this one finds.
func (q *Queue) list(ctx context.Context) error {
	slots := q.unlisted[:min(len(q.unlisted), q.slotsPerListing)]
	listings := list.Map(slots, func(slot cluster.Slot) cluster.Command { return q.listCommand(slot) })
	replies := q.Source.Conn.Database(q.database).Pipeline(ctx, listings...)
	if err := replies.Err(); err != nil {
		return err
	}
	for i, reply := range replies {
		q.batches = append(q.batches, batch{slot: slots[i], keys: reply.Strings()})
	}
	_, found := Burst(q.batches).size()
	q.slotsPerListing = max(min(len(slots)*listingSize/max(found, 1), 4*q.slotsPerListing, cluster.SlotCount), 1)
	q.unlisted = q.unlisted[len(slots):]
	return q.capExpiries(ctx, q.database, q.batches)
}

func (q *Queue) listCommand(slot cluster.Slot) cluster.Command {
	if q.holds {
		return slotstats.ListCommand(slot, maxHeldKeys)
	}
	return slotstats.ListCommand(slot, listingSize)
}

// take removes a burst from the queue: whole slots, or a part of one slot.
func (q *Queue) take() (burst Burst) {
	if q.holds {
		burst, q.batches = Burst{q.batches[0]}, q.batches[1:]
		burst[0].last = true
		return burst
	}
	perCommand, perBurst := q.keyLimits()
	for slots := 0; len(q.batches) > 0; {
		next := &q.batches[0]
		commands, keys := burst.size()
		room := min(q.pace.room(commands, keys), perBurst-keys)
		if commands == 0 && !next.begun && len(next.keys) <= perBurst && q.pace.fitsAlone(len(next.keys)) {
			room = len(next.keys)
		}
		continues := len(burst) > 0 && burst[len(burst)-1].slot == next.slot
		wanted := min(len(next.keys), perCommand)
		fits := continues && wanted <= room || !continues && len(next.keys) <= min(max(room, 0), perCommand)
		if len(burst) > 0 && (!fits || !continues && slots == q.slotsPerBurst) {
			break
		}
		count := max(min(wanted, room), 0)
		burst = append(burst, batch{slot: next.slot, keys: next.keys[:count], begun: next.begun, last: count == len(next.keys)})
		if next.keys, next.begun = next.keys[count:], true; len(next.keys) > 0 {
			continue
		}
		if q.batches, slots = q.batches[1:], slots+1; burst[0].begun || continues { // this slot has been open for long, so close it before opening more
			break
		}
	}
	return burst
}

// keyLimits returns the most keys that the options allow in one MIGRATE and in one burst.
func (q *Queue) keyLimits() (perCommand, perBurst int) {
	perCommand = cmp.Or(q.KeysPerCommand, maxKeysPerBurst)
	if q.destination.oneKeyPerCommand {
		perCommand = 1
	}
	bytes := min(q.Limiter.Burst(), q.Replicas.Budget()/8)
	return perCommand, int(min(max(bytes/max(q.bytesPerKey, 1), 1), maxKeysPerBurst))
}

// Sent is the outcome of a burst.
type Sent struct {
	// Emptied are the slots in which the source was then seen to hold no key.
	Emptied cluster.SlotSet
	// Keys is how many were sent without an error.
	Keys int
	// Before and After are the replies to the caller's commands.
	Before, After cluster.Replies
}

// Send runs a burst in one pipeline, between the commands before and after. It lists
// each slot again after its last batch, and queues the keys that are still there. If a
// command of before fails, the slots may be closed, so no key is sent a second time.
func (q *Queue) Send(ctx context.Context, burst Burst, before, after []cluster.Command) (Sent, error) {
	burst = q.withLoginOnOneKey(burst)
	migrates, keys := burst.size()
	timeout, commands := q.timeout(max(migrates, 1)), slices.Clone(before)
	for _, batch := range burst {
		if len(batch.keys) > 0 {
			to := q.destination
			if batch.anonymous {
				to.login = nil
			}
			// Never with REPLACE: a source that hangs may run this long after it was failed
			// over, and would overwrite what clients have written since.
			commands = append(commands, to.command(q.database, timeout, batch.keys))
		}
		if batch.last {
			commands = append(commands, q.listCommand(batch.slot))
		}
	}
	all := slices.Concat(commands, after)
	if q.Sent != nil {
		all = append(all, cluster.Command{"INFO", "replication"})
	}
	start := time.Now()
	// A burst that is held ends with its slot's listing, which is final only within the pause.
	writes := max(len(commands)-1, 0)
	replies := q.write(ctx, q.withMigrateTimeout(q.Source.Conn.Database(q.database), timeout*time.Duration(migrates)), all[:writes], all[writes:]...)
	took := time.Since(start)
	if migrates > 0 {
		q.pace.noteBurst(migrates, keys, took)
	}

	sent := Sent{Before: replies[:len(before)], After: replies[len(commands):][:len(after)]}
	results, receipt := burst.results(replies[len(before):]), arrival.Receipt{Database: q.database}
	if q.Sent != nil {
		receipt.Source = pipeline.Info(replies[len(replies)-1])
	}
	for _, r := range results {
		receipt.Add(r.keys, r.migrated)
	}
	q.report(ctx, receipt)
	err := q.settle(ctx, results, took >= timeout, &sent)
	if compat.Is(err, compat.MigrateIO) {
		if took >= timeout {
			q.timeouts.Add(1)
		} else if sent.Before.Err() == nil { // resend the keys at once, before clients can delete them
			_ = q.resolveDoubts(ctx, q.database, list.Map(burst, slotOf)) // the retry does the rest
		}
	}
	return sent, err
}

// result is a batch with the replies to its MIGRATE and its listing. One that was not sent is empty.
type result struct {
	batch
	migrated, listing cluster.Reply
}

// results takes the replies from the burst's first command on.
func (b Burst) results(replies cluster.Replies) []result {
	results := make([]result, len(b))
	for i, batch := range b {
		if results[i].batch = batch; len(batch.keys) > 0 {
			results[i].migrated, replies = replies[0], replies[1:]
		}
		if batch.last {
			results[i].listing, replies = replies[0], replies[1:]
		}
	}
	return results
}

// settle deals with each batch that failed, and queues the keys that are still on the source.
func (q *Queue) settle(ctx context.Context, results []result, hung bool, sent *Sent) (err error) {
	var emptied []cluster.Slot
	var more []batch
	var refused Burst
	var refusal error
	loggedIn := false
	for _, b := range results {
		loggedIn = loggedIn || !b.anonymous && b.migrated.Text() == "OK"
		outcome, left, listed := cmp.Or(b.migrated.Err, b.listing.Err), b.keys, b.listing.Err == nil
		if b.last && listed {
			left = b.listing.Strings()
		}
		switch {
		case outcome == nil:
			sent.Keys += len(b.keys)
		case len(b.keys) > 0 && !b.anonymous && compat.Is(outcome, compat.LoginRefused) && listed:
			refused, refusal, outcome = append(refused, b.batch), outcome, nil
		case b.anonymous && !loggedIn && isNotLoggedIn(outcome) && listed:
			outcome = nil // nothing has moved, and the slot's listing queues the keys again
		case leavesDoubt(outcome, hung):
			q.markInDoubt(databaseSlot{q.database, b.slot}, b.keys, left)
		case !compat.Is(outcome, compat.KeyExists) || sent.Before.Err() != nil:
		case hung && !q.HasStrays: // the target's copies are from the first try
			q.markInDoubt(databaseSlot{q.database, b.slot}, b.keys, left)
			outcome = q.resolveDoubts(ctx, q.database, []cluster.Slot{b.slot})
		default:
			outcome = q.resolveConflicts(ctx, q.database, b.keys)
		}
		switch err = cmp.Or(err, outcome); {
		case outcome != nil || !b.last:
		case len(left) == 0:
			emptied = append(emptied, b.slot)
		default:
			more = append(more, batch{slot: b.slot, keys: left, begun: true})
		}
	}
	if q.loginUnproven = q.loginUnproven && !loggedIn; refusal != nil {
		err = cmp.Or(err, q.recoverLogin(ctx, refused, refusal, sent.Before.Err() == nil))
	}
	q.Carried(sent.Keys)
	sent.Emptied, q.batches = cluster.SlotsOf(emptied...), slices.Insert(q.batches, 0, more...)
	if err != nil {
		return err
	}
	return q.capExpiries(ctx, q.database, more)
}
